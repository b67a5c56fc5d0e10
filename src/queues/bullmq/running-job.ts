import { ignore, steadyNow, tryWithin } from '../../base/time.js'
import type { GuardedJob, GuardForAdapters, Interruption } from '../adapter.js'
import { errorTextOf } from '../traces.js'
import { alreadyMoved, backsOffForGood, isControlFlow, isDiscarded, type Job, type Worker } from './internals.js'
import type { Interruptions } from './interruptions.js'
import { type Notes, noteFailure } from './notes.js'
import { handBackWithLog } from './on-postgres.js'
import { retryDelayMs, usesPreset } from './retries.js'

/** By a signal, or by Node's abort when it is out of memory. Any other exit is the processor's own choice. */
const SANDBOX_CRASHED = /^Unexpected exit code: (134 |\S+ signal: SIG)/
const NOTE_MS = 1000

interface Shared {
  worker: Worker
  guard: GuardForAdapters
  interruptions: Interruptions
  countsKills(): boolean
  runsOnce: boolean
  isOnRedis: boolean
}

/** A class, so that a job costs one small object and no closures. */
export class RunningJob implements GuardedJob {
  readonly #startedAt = steadyNow()

  constructor(
    private readonly shared: Shared,
    private readonly job: Job,
    private readonly token: string,
    readonly hasSignal: boolean,
    /** Set for a job that has run before. */
    private readonly notes: Notes | undefined,
  ) {}

  get name(): string {
    return this.job.name
  }

  get id(): string {
    return this.job.id ?? ''
  }

  get queue(): string {
    return this.shared.worker.name
  }

  abort(reason?: Error): void {
    this.shared.worker.cancelJob?.(this.id, reason?.message ?? 'the process is shutting down')
  }

  get mustFinish(): boolean {
    return this.notes?.wasCut === true || this.#isLastStart
  }

  get runsOnce(): boolean {
    return this.shared.runsOnce
  }

  get #isLastStart(): boolean {
    return this.job.attemptsStarted >= (this.shared.worker.opts.maxStartedAttempts || Number.POSITIVE_INFINITY)
  }

  isFinal(error: unknown): boolean {
    return isControlFlow(error) || isDiscarded(this.job)
  }

  isPostponedBy(error: unknown): boolean {
    return isControlFlow(error)
  }

  get addedAt(): number | undefined {
    return this.job.attemptsStarted > 1 ? undefined : this.job.timestamp + (this.job.opts?.delay ?? 0)
  }

  get hasAttemptsLeft(): boolean {
    return this.job.attemptsMade + 1 < (this.job.opts.attempts ?? 0)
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

  async interrupt(why: Interruption): Promise<boolean> {
    // BullMQ itself records nothing without the lock.
    if (why.isLost) return false
    if (why.hasFailed && (this.#isLastStart || (await backsOffForGood(this.job, why.error)))) return false
    if (why.isAtCheckpoint || why.isUncounted)
      return this.shared.interruptions.putBack(this.job, this.token).then(() => true)
    const run = { ended: 'handed back', error: why.hasFailed ? errorTextOf(why) : undefined } as const
    const { worker, interruptions, isOnRedis } = this.shared
    if (isOnRedis) await interruptions.handBack(this.job, this.token, run, why.isForMemory)
    else await handBackWithLog(worker, this.job, this.token, why)
    return true
  }

  /** BullMQ records nothing after `handedBackError`, and fails the job once its lock has run out. */
  async abandon(): Promise<void> {}

  handedBackError(): Error {
    return alreadyMoved()
  }

  beforeSuccess(now: number): Promise<void> | undefined {
    return this.#noteEnd(this.#hasOutlastedLock(now))?.then(ignore)
  }

  async beforeFailure(error: unknown): Promise<never> {
    const { job } = this
    const { worker, guard, interruptions, countsKills } = this.shared
    if (countsKills() && worker.childPool && !this.#isLastStart && SANDBOX_CRASHED.test((error as Error)?.message)) {
      const run = { ended: 'crashed', error: errorTextOf({ error }) } as const
      await interruptions.handBack(job, this.token, run).catch((cause) => {
        guard.onError('hand back a job', cause)
        throw error
      })
      throw this.handedBackError()
    }
    // A job that has moved itself has given up its lock.
    const isMoved = isControlFlow(error)
    if ((await this.#noteEnd(!isMoved && this.#hasOutlastedLock(steadyNow()))) === false || isMoved) throw error
    // Only this copy of the options changes.
    if (usesPreset(job.opts.backoff)) job.opts.backoff = { type: 'fixed', delay: retryDelayMs(job.attemptsMade) }
    await tryWithin(NOTE_MS, () => noteFailure(worker, job, this.token))
    throw error
  }

  #hasOutlastedLock(now: number): boolean {
    return now - this.#startedAt >= this.shared.worker.opts.lockDuration && !this.job.finishedOn
  }

  /** A short first run has nothing to note, and pays nothing. */
  #noteEnd(mayHaveLostLock: boolean): Promise<boolean | undefined> | undefined {
    if (!mayHaveLostLock && !this.notes?.runs.length) return undefined
    return tryWithin(NOTE_MS, () =>
      this.shared.interruptions.noteEnd(this.job, this.token, this.notes, mayHaveLostLock),
    )
  }
}
