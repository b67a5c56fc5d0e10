// The jobs that run in this process. `run` is on every job's path, so it does little.
import { AsyncLocalStorage } from 'node:async_hooks'
import { ignore, stayAlive, steadyNow } from '../../base/time.js'
import type { RunningJob } from '../../fleet/registry.js'
import type { Job, JobFacts, Jobs, RunView } from '../../queues/job.js'
import { Chain } from './chain.js'
import type { FollowedRun } from './checkpoint.js'
import { Endings } from './endings.js'
import type { Keeping, KeptRuns } from './kept-runs.js'
import { Paces } from './paces.js'
import {
  describe,
  type EndedRun,
  movedAt,
  mustFinish,
  type Outcome,
  Run,
  type RunCheckpoint,
  runsOnce,
  stopsByItself,
} from './run.js'

/** None of these can change how a job ends. What one throws is logged, and the others are still called. */
export interface JobListeners {
  /** Called once, before the first job starts. */
  beforeFirst(): void
  /** Called once an ending is decided. */
  observers: ((run: EndedRun) => void)[]
  /** A promise from it delays the job's result, so that its queue fetches no next job meanwhile. */
  checkMemory(run: EndedRun): Promise<unknown> | undefined
  /** A job has started or ended while the process takes none. */
  onQuietActivity(): void
  onError(what: string, error: unknown): void
}

export class RunningJobs implements Jobs {
  finished = 0
  lastFinishedAt = 0
  /** Since the process was told to stop. */
  handedBack = 0
  /** Those that it gave up on, and that their queue did not take back. */
  refused = 0
  /** Jobs that have timed out, and whose code has not ended. */
  hung = 0
  /** Set while the process takes no jobs, so that those with a checkpoint stop. */
  quiet: 'for memory' | 'for another reason' | undefined
  /** Set for a moment by a leak watch, which finds the app's variables from the function that runs a job. */
  onWork: ((job: JobFacts, work: object) => void) | undefined
  readonly paces = new Paces()
  readonly #runs = new Chain<Run>()
  readonly #endings: Endings
  #requests = 0
  #hasStarted = false
  #context: AsyncLocalStorage<Run> | undefined

  constructor(
    private readonly listeners: JobListeners,
    keeping: Keeping,
  ) {
    this.#endings = new Endings({ finish: this.#finish, keeping, onError: listeners.onError })
  }

  get kept(): Pick<KeptRuns, 'size' | 'needOwnAdapter'> {
    return this.#endings.kept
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

  run<Result>(job: Job, work: (run: RunView) => Result | Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (!this.#hasStarted) {
        this.#hasStarted = true
        this.#tell(this.listeners.beforeFirst, undefined)
      }
      const run = new Run(job, resolve, reject)
      this.#runs.add(run)
      if (job.isRequest) this.#requests++
      else if (this.quiet) this.#tell(this.listeners.onQuietActivity, undefined)
      this.onWork?.(job, work)
      let result: Promise<Result>
      try {
        result = Promise.resolve(this.#context ? this.#context.run(run, work, run) : work(run))
      } catch (error) {
        result = Promise.reject(error)
      }
      result.then(
        (value) => this.#endings.returned(run, value),
        (error) => this.#endings.threw(run, error),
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
    return this.runs.some(runsOnce)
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
    const run = this.runs.find(({ job }) => job.checkpoints?.isFor(given))
    const support = run?.job.checkpoints
    if (!run || !support) return undefined
    run.checkpoints = [...(run.checkpoints ?? []), checkpoint]
    return {
      mustStop: (isEarly) =>
        this.quiet !== undefined &&
        !(isEarly && this.quiet === 'for memory') &&
        (run.isAborted || support.canStop !== false),
      startedAt: run.startedAt,
      canGoBack: async () => support.canGoBack?.() ?? true,
      isCut: () => run.isAborted,
      handBack: (stop) => this.#endings.stopped(run, stop),
      onProgress: () => support.onProgress?.(),
      onError: this.listeners.onError,
    }
  }

  /** We cannot know why a job throws from now on, so it is handed back. */
  noteStopSignal(): void {
    this.#endings.stopSignal.hasCome = true
  }

  get hasHadStopSignal(): boolean {
    return this.#endings.stopSignal.hasCome
  }

  noteRestartForMemory(): void {
    this.#endings.isForMemory = true
  }

  noteDeveloperStop(): void {
    this.#endings.isUncounted = true
  }

  async timeOut(run: Run, error: Error): Promise<void> {
    this.hung++
    await this.#endings.timeOut(run, error)
    this.hung--
  }

  /** Hands back a job whose code has not started. False if it must start after all. */
  async turnAway(job: Job): Promise<boolean> {
    const run = this.runs.find((one) => one.job === job)
    return !run || this.#endings.turnAway(run)
  }

  abortAll(): void {
    for (const run of this.runs) if (!runsOnce(run) && !run.fate) this.#endings.abort(run)
  }

  /** Some job has a way to hear of its abort, and may be cleaning up. */
  get hasAborted(): boolean {
    return this.runs.some(({ isAborted, job, checkpoints }) => isAborted && (job.signal || checkpoints))
  }

  /** The shutdown goes on without them. Newest first, so that the oldest ends up at the head of its queue. */
  async giveUp(): Promise<void> {
    await Promise.all(this.runs.reverse().map((run) => this.#endings.giveUp(run)))
  }

  /** For the last act: ends those that are kept, and waits for the endings that are under way. */
  async release(): Promise<void> {
    await Promise.all([this.#endings.kept.release(), ...this.runs.map(({ ending }) => ending)])
  }

  readonly #finish = <Value>(
    run: Run,
    outcome: Outcome | undefined,
    settle: (value: Value) => void,
    value: Value,
  ): void => {
    const { observers, checkMemory, onQuietActivity } = this.listeners
    const { job, why } = run
    if (!this.#runs.has(run)) return settle(value)
    this.#runs.delete(run)
    if (job.isRequest) this.#requests--
    else if (this.quiet) this.#tell(onQuietActivity, undefined)
    if (run.cannotGoBack && run.fate === 'gave up on it') this.refused++
    if (!outcome) return settle(value)

    run.outcome = outcome
    run.endedAt = steadyNow()
    const hasFinished = outcome !== 'handed_back'
    if (hasFinished) this.finished++
    else if (!why?.hasCrashed && (run.code !== 'stopped' || run.isAborted)) this.handedBack++
    if (hasFinished && !job.isRequest) this.lastFinishedAt = run.endedAt
    if (outcome === 'completed' && !job.isRequest) this.paces.note(job.name, run.endedAt - run.startedAt)
    for (const observer of observers) this.#tell(observer, run)
    const held = hasFinished ? this.#tell(checkMemory, run) : undefined
    if (!held) return settle(value)
    // The process must not end while we hold a result back.
    void held
      .catch(ignore)
      .finally(stayAlive())
      .then(() => settle(value))
  }

  #tell<News, Result>(listener: (news: News) => Result, news: News): Result | undefined {
    try {
      return listener(news)
    } catch (error) {
      this.listeners.onError('record a job', error)
      return undefined
    }
  }
}
