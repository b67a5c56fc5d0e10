// The jobs that run in this process. `run` is on every job's path, so it does little.
import { AsyncLocalStorage } from 'node:async_hooks'
import { stayAlive, steadyNow } from '../../base/time.js'
import type { RunningJob } from '../../fleet/registry.js'
import type { GuardedJob, JobRunner, RunCheckpoint } from '../../queues/adapter.js'
import { Chain } from './chain.js'
import type { FollowedRun } from './checkpoint.js'
import { type EndingListeners, Endings } from './endings.js'
import { Paces } from './paces.js'
import { canHandBack, describe, movedAt, mustFinish, type Outcome, type Run, stopsByItself } from './run.js'

export interface JobListeners extends EndingListeners {
  /** Called once, before the first job starts. */
  beforeFirst(): void
  /** A promise from it holds the job's result back, so that its queue fetches no next job meanwhile. */
  afterEach(job: GuardedJob, now: number, tookMs: number, outcome: Outcome): Promise<unknown> | undefined
  /** A job has started or ended while the process takes none. */
  onQuietActivity(): void
}

export class RunningJobs implements JobRunner {
  finished = 0
  lastFinishedAt = 0
  /** Set while the process takes no jobs, so that those with a checkpoint stop. */
  quiet: 'for memory' | 'for another reason' | undefined
  /** Set for a moment by a leak watch, which finds the app's variables from the function that runs a job. */
  onWork: ((job: GuardedJob, work: object) => void) | undefined
  readonly paces = new Paces()
  readonly #runs = new Chain<Run>()
  readonly #endings: Endings
  #requests = 0
  #hasStarted = false
  #context: AsyncLocalStorage<Run> | undefined

  constructor(private readonly listeners: JobListeners) {
    this.#endings = new Endings({ ...listeners, finish: this.#end, drop: (run) => this.#drop(run) })
  }

  get handedBack(): number {
    return this.#endings.handedBack
  }

  /** At a checkpoint. */
  get stopped(): number {
    return this.#endings.stopped
  }

  get hung(): number {
    return this.#endings.hung
  }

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
        startedAt: steadyNow(),
        reject,
        isAborted: false,
        outcome: 'completed',
        hasEnded: false,
        handingBack: undefined,
        before: undefined,
        after: undefined,
      }
      this.#runs.add(run)
      if (job.isRequest) this.#requests++
      else if (this.quiet) this.listeners.onQuietActivity()
      this.onWork?.(job, work)
      let result: Result | Promise<Result>
      try {
        result = this.#context ? this.#context.run(run, work) : work()
      } catch (error) {
        result = Promise.reject(error)
      }
      Promise.resolve(result).then(
        (value) => this.#endings.succeed(run, resolve, value),
        (error) => this.#endings.fail(run, error).catch(reject),
      )
    })
  }

  /** The date at which the oldest job started, for the record that siblings read. */
  get since(): number {
    return Date.now() - this.oldestMs
  }

  /** The oldest job's age, or 0. Requests do not count, and a job with a checkpoint counts from its last save. */
  get oldestMs(): number {
    let since = steadyNow()
    for (const run of this.#runs) {
      if (run.job.isRequest) continue
      since = Math.min(since, stopsByItself(run) ? movedAt(run) : run.startedAt)
      if (!stopsByItself(run)) break
    }
    return steadyNow() - since
  }

  get hasOneThatMustFinish(): boolean {
    return this.runs.some(mustFinish)
  }

  get hasOneThatRunsOnce(): boolean {
    return this.runs.some(({ job }) => job.runsOnce)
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
      mustStop: (isEarly) =>
        this.quiet !== undefined &&
        !(isEarly && this.quiet === 'for memory') &&
        (run.isAborted || job.canStop !== false),
      startedAt: run.startedAt,
      canGoBack: async () => job.canGoBack?.() ?? true,
      isCut: () => run.isAborted,
      handBack: (stop) => void this.#endings.stop(run, stop),
      onProgress: () => job.onProgress?.(),
      onError: this.listeners.onError,
    }
  }

  noteStopSignal(): void {
    this.#endings.noteStopSignal()
  }

  noteRestartForMemory(): void {
    this.#endings.noteRestartForMemory()
  }

  noteDeveloperStop(): void {
    this.#endings.noteDeveloperStop()
  }

  timeOut(run: Run, error: Error): Promise<void> {
    return this.#endings.timeOut(run, error)
  }

  abortAll(): void {
    for (const run of this.runs) if (!run.job.runsOnce) this.#endings.abort(run)
  }

  get hasAborted(): boolean {
    return this.runs.some((run) => run.isAborted)
  }

  /** Newest first, so that the oldest ends up at the head of its queue. */
  async handBackAll(): Promise<void> {
    await Promise.all(
      this.runs.reverse().map((run) => canHandBack(run.job) && !run.onLateEnd && this.#endings.handBack(run, {})),
    )
  }

  async abandonThoseThatRunOnce(): Promise<void> {
    await Promise.all(this.runs.map((run) => run.job.runsOnce && !run.onLateEnd && this.#endings.abandon(run)))
  }

  #drop(run: Run): void {
    this.#runs.delete(run)
    if (this.quiet && !run.job.isRequest) this.listeners.onQuietActivity()
  }

  readonly #end = <Value>(run: Run, settle: (value: Value) => void, value: Value, hasSucceeded = false): void => {
    if (!this.#runs.has(run)) return
    this.#drop(run)
    this.finished++
    const now = steadyNow()
    if (run.job.isRequest) this.#requests--
    else this.lastFinishedAt = now
    if (hasSucceeded && !run.job.isRequest) this.paces.note(run.job.name, now - run.startedAt)
    let held: Promise<unknown> | undefined
    try {
      held = this.listeners.afterEach(run.job, now, now - run.startedAt, run.outcome)
    } catch (error) {
      this.listeners.onError('check memory', error)
    }
    const noting = hasSucceeded ? run.job.beforeSuccess?.(now) : undefined
    // The process must not end while we hold a result back.
    if (held || noting)
      void Promise.all([held, noting])
        .finally(stayAlive())
        .then(() => settle(value))
    else settle(value)
  }
}
