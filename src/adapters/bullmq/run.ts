import { commandFor } from '../../base/text.js'
import { steadyNow, tryWithin } from '../../base/time.js'
import type { GuardForAdapters } from '../../core/jobs/attached.js'
import { LET_GO } from '../../core/jobs/ending.js'
import type {
  Checkpoints,
  Job as GuardedJob,
  Interruption,
  Library,
  QueueEndings,
  RunView,
  Signal,
} from '../../core/jobs/job.js'
import { alreadyMoved, backsOffForGood, isControlFlow, isDiscarded, type Job, type Worker } from './internals.js'
import type { Interruptions } from './interruptions.js'
import { type Notes, noteFailure } from './notes.js'
import { applyBackoff } from './retries.js'
import type { WayBack } from './way-back.js'

/** By a signal, or by Node's abort when it is out of memory. Any other exit is the processor's own choice. */
const SANDBOX_CRASHED = /^Unexpected exit code: (134 |\S+ signal: SIG)/
const NOTE_MS = 1000

export interface Shared {
  worker: Worker
  guard: GuardForAdapters
  interruptions: Interruptions
  wayBack: WayBack
  countsKills(): boolean
  runsOnce: boolean
  isOnRedis: boolean
}

/** It is each of its own capabilities, so that a job costs one small object. */
export class BullMQRun implements GuardedJob, Signal, QueueEndings, Checkpoints, Library {
  wasHeard = false
  #record: ((result: unknown) => void) | undefined
  #isBack = false
  #isLetGo = false
  /** For BullMQ to record, while it still waits. */
  #failure: Error | undefined

  constructor(
    private readonly shared: Shared,
    private readonly job: Job,
    private readonly token: string,
    /** BullMQ gives one to a processor that has a third parameter, and to every sandbox. */
    private readonly hasSignal: boolean,
    /** Set for a job that has run before. */
    private readonly notes: Notes | undefined,
  ) {}

  /** Settles with what BullMQ is to record. */
  run(work: () => Promise<unknown>): Promise<unknown> {
    return new Promise((record) => {
      this.#record = record
      this.shared.guard.run(this, this, work)
    })
  }

  resolve(value: unknown, run: RunView): void {
    this.#record?.(this.#hasLostLock(run)?.then(() => value) ?? value)
  }

  reject(error: unknown, run: RunView): void {
    this.#record?.(this.#beforeFailure(this.#failure ?? error, run))
  }

  get name(): string {
    return this.job.name
  }

  get id(): string {
    return this.job.id ?? ''
  }

  get queue(): string {
    return this.shared.worker.name
  }

  get addedAt(): number | undefined {
    return this.job.attemptsStarted > 1 ? undefined : this.job.timestamp + (this.job.opts?.delay ?? 0)
  }

  get hasAttemptsLeft(): boolean {
    return this.job.attemptsMade + 1 < (this.job.opts.attempts ?? 0)
  }

  get whereErrorIs(): string {
    return this.shared.isOnRedis ? `See ${commandFor('interrupted', this)}.` : "The error is in the job's log."
  }

  get runsOnce(): boolean {
    return this.shared.runsOnce
  }

  get mustFinish(): boolean {
    return this.notes?.wasCut === true || this.#isLastStart
  }

  meaningOf(error: unknown): ReturnType<NonNullable<GuardedJob['meaningOf']>> {
    const { worker, countsKills } = this.shared
    if (isControlFlow(error)) return 'postponed itself'
    if (isDiscarded(this.job)) return 'refused a retry'
    return countsKills() && worker.childPool && SANDBOX_CRASHED.test((error as Error).message) ? 'crashed' : undefined
  }

  get signal(): Signal {
    return this
  }

  abort(reason?: Error): void {
    this.wasHeard = this.hasSignal
    this.shared.worker.cancelJob?.(this.id, reason?.message ?? 'the process is shutting down')
  }

  get endings(): QueueEndings {
    return this
  }

  async handBack(why: Interruption): Promise<boolean> {
    const { job, token } = this
    const { interruptions, wayBack, isOnRedis } = this.shared
    if ((why.hasFailed || why.hasCrashed) && this.#isLastStart) return false
    if (why.hasFailed && (await backsOffForGood(job, why.error))) return false
    const note = (): Promise<unknown> => interruptions.noteHandBack(job, token, why)
    await wayBack.handBack(job, token, why, isOnRedis ? note : undefined)
    this.#isBack = true
    return true
  }

  async fail(error: Error): Promise<void> {
    const { job, token, shared } = this
    this.#failure = error
    if (!this.#isLetGo) return
    applyBackoff(job)
    await shared.wayBack.fail(job, token, error)
    shared.worker.emit('failed', job, error, 'active')
  }

  renew(): Promise<unknown> {
    return this.shared.wayBack.renew(this.job, this.token)
  }

  get checkpoints(): Checkpoints {
    return this
  }

  isFor(given: object): boolean {
    return given === this.job
  }

  /** On Postgres we cannot take a start back. */
  get canStop(): boolean {
    return this.shared.isOnRedis || !this.#isLastStart
  }

  async onProgress(): Promise<void> {
    if (this.notes?.runs.length) await this.shared.interruptions.noteProgress(this.job, this.token, this.notes)
  }

  get #isLastStart(): boolean {
    return this.job.attemptsStarted >= (this.shared.worker.opts.maxStartedAttempts || Number.POSITIVE_INFINITY)
  }

  async #beforeFailure(error: unknown, run: RunView): Promise<never> {
    const { job, token, shared } = this
    if (error === LET_GO) {
      this.#isLetGo = true
      if (!this.#isBack) void this.#hasLostLock(run)
      throw alreadyMoved()
    }
    // A job that has moved itself has given up its lock.
    if (isControlFlow(error) || (await this.#hasLostLock(run))) throw error
    applyBackoff(job)
    await tryWithin(NOTE_MS, () => noteFailure(shared.worker, job, token))
    throw error
  }

  /** A run that was shorter than its lock pays nothing. */
  #hasLostLock({ startedAt, endedAt }: RunView): Promise<boolean | undefined> | undefined {
    const { job, token, shared } = this
    if ((endedAt || steadyNow()) - startedAt < shared.worker.opts.lockDuration || job.finishedOn) return undefined
    return tryWithin(NOTE_MS, () => shared.interruptions.hasLostLock(job, token))
  }
}
