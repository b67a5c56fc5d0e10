// The jobs that run in this process. `run` is on every job's path, so it does little.
import { AsyncLocalStorage } from 'node:async_hooks'
import { within } from '../../base/time.js'
import type { RunningJob } from '../../fleet/registry.js'
import {
  type GuardedJob,
  type Interruption,
  isErrorOf,
  type JobRunner,
  type RunCheckpoint,
  type Stop,
  stopBehind,
} from '../../queues/adapter.js'
import { Chain } from './chain.js'
import type { FollowedRun } from './checkpoint.js'
import { Paces } from './paces.js'
import { canHandBack, describe, movedAt, mustFinish, type Run, stopsByItself } from './run.js'
import { StopSignal } from './stop-signal.js'

/** For a job that has timed out to clean up, before its retry can start. */
const ABORT_MS = 1000

export interface JobListeners {
  /** Called once, before the first job starts. */
  beforeFirst(): void
  /** A promise from it holds the job's result back, so that its queue fetches no next job meanwhile. */
  afterEach(name: string, now: number): Promise<unknown> | undefined
  /** A job failed in a shutdown, and went back to its queue. */
  onFailureHandedBack(job: RunningJob, error: unknown): void
  /** A job stopped at its checkpoint, and went back to its queue. */
  onStopped(job: RunningJob): void
  onError(what: string, error: unknown): void
}

export class RunningJobs implements JobRunner {
  finished = 0
  handedBack = 0
  lastFinishedAt = 0
  /** The process takes no jobs, so those with a checkpoint stop. */
  isQuiet = false
  /** Jobs that have timed out, and whose code has not ended. */
  hung = 0
  readonly paces = new Paces()
  readonly #runs = new Chain<Run>()
  readonly #signal = new StopSignal()
  #isForMemory = false
  #requests = 0
  #hasStarted = false
  #context: AsyncLocalStorage<Run> | undefined

  constructor(private readonly listeners: JobListeners) {}

  /** Oldest first. */
  get runs(): Run[] {
    return [...this.#runs]
  }

  /** Jobs and requests. */
  get busy(): number {
    return this.#runs.size
  }

  get busyWithJobs(): number {
    return this.#runs.size - this.#requests
  }

  run<Result>(job: GuardedJob, work: () => Result | Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (!this.#hasStarted) {
        this.#hasStarted = true
        this.listeners.beforeFirst()
      }
      const run: Run = {
        job,
        startedAt: Date.now(),
        reject,
        isAborted: false,
        hasEnded: false,
        handingBack: undefined,
        before: undefined,
        after: undefined,
      }
      this.#runs.add(run)
      if (job.isRequest) this.#requests++
      let result: Result | Promise<Result>
      try {
        result = this.#context ? this.#context.run(run, work) : work()
      } catch (error) {
        result = Promise.reject(error)
      }
      Promise.resolve(result).then(
        (value) => this.#succeed(run, resolve, value),
        (error) => this.#fail(run, error).catch(reject),
      )
    })
  }

  /** When the oldest job started, or now. Requests do not count, and a job with a checkpoint counts from its last save. */
  get since(): number {
    let since = Date.now()
    for (const run of this.#runs) {
      if (run.job.isRequest) continue
      if (!stopsByItself(run)) return Math.min(since, run.startedAt)
      since = Math.min(since, movedAt(run))
    }
    return since
  }

  get hasOneThatMustFinish(): boolean {
    return this.runs.some(mustFinish)
  }

  names(): string[] {
    return Array.from(this.#runs, (run) => run.job.name)
  }

  /** Oldest first. */
  list(most = Number.POSITIVE_INFINITY): RunningJob[] {
    return this.runs.slice(0, most).map(describe)
  }

  /** Makes `current` work. It slows every promise in the process, so it is off until asked for. */
  trackCurrent(): void {
    this.#context ??= new AsyncLocalStorage()
  }

  /** The job whose code is running at this instant. */
  current(): RunningJob | undefined {
    const run = this.#context?.getStore()
    return run && this.#runs.has(run) ? describe(run) : undefined
  }

  /** Ties a checkpoint to the run of the job that the app was given. */
  follow(given: object, checkpoint: RunCheckpoint): FollowedRun | undefined {
    const run = this.runs.find(({ job }) => job.isFor?.(given))
    if (!run) return undefined
    const { job } = run
    job.checkpoints = [...(job.checkpoints ?? []), checkpoint]
    return {
      mustStop: () => this.isQuiet && (run.isAborted || job.canStop !== false),
      isCut: () => run.isAborted,
      handBack: (stop) => void this.#stop(run, stop),
      onProgress: () => job.onProgress?.(),
      onError: this.listeners.onError,
    }
  }

  /** We cannot know why a job throws from now on, so it is handed back. */
  noteStopSignal(): void {
    this.#signal.hasCome = true
  }

  /** A job that is handed back from now on is not cut for memory again. */
  noteRestartForMemory(): void {
    this.#isForMemory = true
  }

  abortAll(): void {
    for (const run of this.runs) this.#abort(run)
  }

  /** Aborts the job and fails it, using an attempt. Resolves if its code ever ends. */
  async timeOut(run: Run, error: Error): Promise<void> {
    const ended = new Promise<void>((end) => {
      run.onLateEnd = end
    })
    this.hung++
    run.job.onTimeOut?.()
    this.#abort(run, error)
    await Promise.all([within(ABORT_MS, ended), endCheckpoints(run.job)])
    this.#overrule(run, error)
    await ended
    this.hung--
  }

  #abort(run: Run, reason?: Error): void {
    run.isAborted = run.job.abort !== undefined || run.job.checkpoints !== undefined
    try {
      run.job.abort?.(reason)
    } catch (error) {
      this.listeners.onError('abort a job', error)
    }
  }

  get hasAborted(): boolean {
    return this.runs.some((run) => run.isAborted)
  }

  /** Newest first, so that the oldest ends up at the head of its queue. */
  async handBackAll(): Promise<void> {
    await Promise.all(
      this.runs.reverse().map((run) => canHandBack(run.job) && !run.onLateEnd && this.#handBack(run, {})),
    )
  }

  #succeed<Value>(run: Run, resolve: (value: Value) => void, value: Value): void {
    run.hasEnded = true
    if (run.onLateEnd) run.onLateEnd()
    else if (run.handingBack) void run.handingBack.then((isBack) => isBack || this.#end(run, resolve, value))
    else if (run.job.checkpoints) void this.#succeedWithCheckpoint(run, resolve, value)
    else this.#end(run, resolve, value, true)
  }

  /** Code that has swallowed the stop and returned has not done the rest of its items. */
  async #succeedWithCheckpoint<Value>(run: Run, resolve: (value: Value) => void, value: Value): Promise<void> {
    const stop = stopBehind(run.job)
    if (stop) return this.#stop(run, stop)
    for (const checkpoint of run.job.checkpoints ?? []) void checkpoint.end(true)
    this.#end(run, resolve, value, true)
  }

  async #stop(run: Run, stop: Stop, error: unknown = stop): Promise<void> {
    if (await this.#handBack(run, { isAtCheckpoint: true, isLost: stop.isLost })) return
    this.#overrule(run, error instanceof Error ? error : stop)
  }

  /** The job fails, whatever its code has told its library. */
  #overrule(run: Run, error: Error): void {
    const { job, reject } = run
    const fail = async (): Promise<void> => {
      await job.fail?.(error).catch((cause) => this.listeners.onError(`fail the job ${job.id ?? job.name}`, cause))
      await job.beforeFailure?.(error)
      throw error
    }
    this.#end(run, () => void fail().catch(reject), undefined)
  }

  async #fail(run: Run, error: unknown): Promise<void> {
    const { job, reject } = run
    run.hasEnded = true
    if (run.onLateEnd) return run.onLateEnd()
    const stop = stopBehind(job, error)
    if (stop) return this.#stop(run, stop, error)
    const hasFailed = !run.isAborted
    // A retry starts at the last save.
    if (job.checkpoints) await endCheckpoints(job)
    const isOrdinary = canHandBack(job) && !isErrorOf(error, /^UnrecoverableError$/) && !job.isFinal?.(error)
    const isInterrupted = isOrdinary && (!hasFailed || (await this.#signal.comesWith(error)))
    if (await (isInterrupted ? this.#handBack(run, { error, hasFailed }) : run.handingBack)) return
    this.#end(run, job.beforeFailure ? () => void job.beforeFailure?.(error).catch(reject) : reject, error)
  }

  #end<Value>(run: Run, settle: (value: Value) => void, value: Value, hasSucceeded = false): void {
    if (!this.#runs.has(run)) return
    this.#runs.delete(run)
    this.finished++
    const now = Date.now()
    if (run.job.isRequest) this.#requests--
    else this.lastFinishedAt = now
    if (hasSucceeded && !run.job.isRequest) this.paces.note(run.job.name, now - run.startedAt)
    let held: Promise<unknown> | undefined
    try {
      held = this.listeners.afterEach(run.job.name, now)
    } catch (error) {
      this.listeners.onError('check memory', error)
    }
    const noting = hasSucceeded ? run.job.beforeSuccess?.(now) : undefined
    if (held || noting) void Promise.all([held, noting]).then(() => settle(value))
    else settle(value)
  }

  #handBack(run: Run, why: Interruption): Promise<boolean> {
    const { job } = run
    run.handingBack ??= (async () => {
      const isLost = (job.checkpoints && !(await endCheckpoints(job))) || why.isLost
      const isForMemory = this.#isForMemory && !why.isAtCheckpoint
      try {
        if (!job.interrupt) await job.handBack?.()
        else if (!(await job.interrupt({ ...why, isForMemory, isLost }))) return false
      } catch (error) {
        this.listeners.onError(`hand back the job ${job.id ?? job.name}, so it is left to its library`, error)
        return false
      }
      this.#runs.delete(run)
      if (!why.isAtCheckpoint) this.handedBack++
      else if (!isLost) this.listeners.onStopped(describe(run))
      if (why.hasFailed) this.listeners.onFailureHandedBack(describe(run), why.error)
      if (job.handedBackError) run.reject(job.handedBackError())
      return true
    })()
    return run.handingBack
  }
}

/** False if a job is no longer ours. */
async function endCheckpoints({ checkpoints = [] }: GuardedJob): Promise<boolean> {
  return !(await Promise.all(checkpoints.map((checkpoint) => checkpoint.end()))).includes(false)
}
