// The jobs that run in this process. `run` is on every job's path, so it does little.
import { AsyncLocalStorage } from 'node:async_hooks'
import { Chain } from '../../base/chain.js'
import { ignore, stayAlive, steadyNow } from '../../base/time.js'
import type { RunningJob } from '../fleet/registry.js'
import { Admission } from './admission.js'
import { EndedCounts, type EndedListeners, type RunOutcome } from './ended.js'
import { Endings, type Keeping, type KeptRuns } from './endings.js'
import type { Job, JobFacts, Jobs, Library, RunView } from './job.js'
import { type FollowedRun, mustFinish, Run, type RunCheckpoint, type RunFacts, runsOnce, stopsByItself } from './run.js'

/** None of these can change how a job ends. What one throws is logged, and the others are still called. */
export interface JobListeners extends EndedListeners {
  /** Called once, before the first job starts. */
  beforeFirst(): void
  onHandBack(run: Run): void
  /** A promise from it delays the job's result, so that its queue fetches no next job meanwhile. */
  checkMemory(run: Run): Promise<unknown> | undefined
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
  readonly admission: Admission
  readonly #ended: EndedCounts
  #onWork: ((job: JobFacts, work: object) => void) | undefined
  readonly #runs = new Chain<Run>()
  readonly #endings: Endings
  #requests = 0
  #hasStarted = false
  #context: AsyncLocalStorage<Run> | undefined

  constructor(
    private readonly listeners: JobListeners,
    keeping: Keeping,
  ) {
    this.admission = new Admission(listeners.onError)
    this.#ended = new EndedCounts(listeners)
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

  run(job: Job, library: Library, work: () => unknown): void {
    const run = this.#add(job, library, work)
    let result: Promise<unknown>
    try {
      result = Promise.resolve(this.#context ? this.#context.run(run, work) : work())
    } catch (error) {
      result = Promise.reject(error)
    }
    result.then(
      (value) => run.returned(value),
      (error) => run.threw(error),
    )
  }

  begin(job: Job, library: Library, start: (run: RunView) => void): void {
    const run = this.#add(job, library, start)
    try {
      if (this.#context) this.#context.run(run, start, run)
      else start(run)
    } catch (error) {
      run.threw(error)
    }
  }

  #add(job: Job, library: Library, work: object): Run {
    if (!this.#hasStarted) {
      this.#hasStarted = true
      this.#tell(this.listeners.beforeFirst, undefined)
    }
    const run = new Run(job, library, this.#endings)
    this.#runs.add(run)
    if (job.isRequest) this.#requests++
    else {
      this.admission.noteStart(run)
      if (this.quiet) this.#tell(this.listeners.onQuietActivity, undefined)
    }
    this.#onWork?.(job, work)
    return run
  }

  /** Tells the features at once of the runs that have ended. */
  tellEnded(): void {
    this.#ended.tell()
  }

  /** Gathers, by queue, the functions that run the jobs from now on. They lead to the app's variables. */
  sampleWork(): { functions: Map<string | undefined, object>; stop(): void } {
    const functions = new Map<string | undefined, object>()
    const onWork = ({ queue }: JobFacts, work: object): void => void functions.set(queue, work)
    this.#onWork = onWork
    const stop = (): void => {
      if (this.#onWork === onWork) this.#onWork = undefined
    }
    return { functions, stop }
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
      since = Math.min(since, stopsByItself(run) ? run.movedAt : run.startedAt)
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
    return this.runs.slice(0, most).map((run) => run.describe())
  }

  /** Makes `current` work. It slows every promise in the process, so it is off until asked for. */
  trackCurrent(): void {
    this.#context ??= new AsyncLocalStorage()
  }

  /** The job whose code is running at this instant. */
  current(): RunningJob | undefined {
    const run = this.#context?.getStore()
    return run && this.#runs.has(run) ? run.describe() : undefined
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

  /** Aborts the job and fails it. Resolves if its code ever ends. */
  async timeOut(run: RunFacts, error: Error): Promise<void> {
    this.hung++
    await this.#endings.timeOut(run as Run, error)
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

  readonly #finish = (run: Run, outcome: RunOutcome | undefined, how?: keyof Library, value?: unknown): void => {
    const held = this.#runs.has(run) ? this.#remove(run, outcome) : undefined
    if (!how) return
    if (!held) return run.tellLibrary(how, value)
    // The process must not end while we hold a result back.
    void held
      .catch(ignore)
      .finally(stayAlive())
      .then(() => run.tellLibrary(how, value))
  }

  /** A promise from it is the memory check's. */
  #remove(run: Run, outcome: RunOutcome | undefined): Promise<unknown> | undefined {
    const { job, why } = run
    this.#runs.delete(run)
    if (outcome) run.endedAt = steadyNow()
    if (job.isRequest) this.#requests--
    else {
      this.admission.noteEnd(run)
      if (this.quiet) this.#tell(this.listeners.onQuietActivity, undefined)
    }
    if (run.cannotGoBack && run.fate === 'gave up on it') this.refused++
    if (!outcome) return undefined
    try {
      this.#ended.note(job, outcome, run.startedAt, run.endedAt)
      // The app may shut its monitoring down next.
      if (this.quiet) this.#ended.tell()
    } catch (error) {
      this.listeners.onError('record a job', error)
    }
    if (outcome === 'handed_back') {
      if (!why?.hasCrashed && (run.code !== 'stopped' || run.isAborted)) this.handedBack++
      return void this.#tell(this.listeners.onHandBack, run)
    }
    this.finished++
    if (!job.isRequest) this.lastFinishedAt = run.endedAt
    return this.#tell(this.listeners.checkMemory, run)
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
