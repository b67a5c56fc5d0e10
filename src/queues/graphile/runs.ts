// A run lasts from `job:start` to the event that tells its result. From 0.17 nothing waits for that to be recorded.
import { ignore, until } from '../../base/time.js'
import { type GuardedJob, type JobRunner, stopBehind } from '../adapter.js'
import { InFlight } from '../gate.js'
import { traceOf, wasInterruptedForMemory } from '../traces.js'
import type { Job, Worker } from './internals.js'
import type { Table } from './table.js'

const SHUT_DOWN = 'The process shut down while this job ran, and its maxAttempts of 1 allows no second run'
const LOOK_MS = 20
const FAILURE_RECORDED_MS = 1500
const LONGEST_RECORDING_MS = 20_000
/** Results are recorded in order, so the last few stand for the rest. */
const KEPT = 1000

interface Run {
  /** As it was fetched. */
  job: Job
  guarded: GuardedJob
  isBack: boolean
  /** What Graphile would record is dropped, and the guard says what becomes of the job. */
  isOverruled?: boolean
  end(error?: unknown): Promise<void>
}

export class Runs {
  readonly #runs = new Map<Job, Run>()
  readonly #ending = new InFlight(() => this.pool.afterEnd())
  /** Not running, and not yet seen unlocked. */
  #unconfirmed: Job[] = []
  readonly #confirming = new InFlight()

  constructor(
    private readonly table: Table,
    private readonly jobs: JobRunner,
    private readonly pool: { afterEnd(): void; abandon(worker: Worker): void },
  ) {}

  /** The guard has not yet done with a job that has ended. */
  get isEnding(): boolean {
    return this.#ending.count > 0
  }

  start(worker: Worker, live: Job): void {
    if (this.#runs.has(live)) return
    const job = { ...live }
    const wasInterrupted = wasInterruptedForMemory([job.last_error])
    let hasEnded = false
    const guarded: GuardedJob = {
      name: job.task_identifier,
      id: job.id,
      queue: job.task_identifier,
      addedAt: job.attempts > 1 ? undefined : Number(job.run_at),
      hasAttemptsLeft: job.attempts < job.max_attempts,
      mustFinish: wasInterrupted,
      runsOnce: job.max_attempts === 1,
      // Left as it is, the job and its named queue would stay locked for hours.
      abandon: async () => guarded.fail?.(new Error(SHUT_DOWN)),
      handedBackError: () => new Error('handed back'),
      isFor: (given) => given === live,
      canGoBack: async () => !(await this.table.isUsedUp(job)),
      onTimeOut: () => Object.assign(run, { isOverruled: true }),
      fail: async (error) => {
        run.isBack = true
        // In this order, since a pool that is shutting down closes its database once its workers are free.
        await this.table.fail(job, error.message).finally(() => hasEnded || this.pool.abandon(worker))
      },
      interrupt: async (why) => {
        if (why.isLost) return Object.assign(run, { isBack: true }).isBack
        // The record of a batch's failure drops the entries that succeeded, so it goes first.
        if (hasEnded && !run.isOverruled) await this.#unlocked([job], FAILURE_RECORDED_MS)
        const trace = traceOf({ ...why, isForMemory: why.isForMemory || wasInterrupted })
        run.isBack = await this.table.handBack(job, trace, why.error !== undefined)
        if (run.isBack && !hasEnded) this.pool.abandon(worker)
        return run.isBack
      },
    }
    const run: Run = { job, guarded, isBack: false, end: async () => {} }
    const work = (): Promise<void> =>
      new Promise((resolve, reject) => {
        run.end = (error) => {
          hasEnded = true
          error ? reject(error) : resolve()
          return released
        }
      })
    const released: Promise<void> = this.jobs.run(guarded, work).catch(ignore)
    this.#runs.set(live, run)
  }

  end(live: Job, error?: unknown): void {
    const run = this.#runs.get(live)
    if (!run) return
    this.#runs.delete(live)
    run.isOverruled ||= run.isBack || stopBehind(run.guarded, error) !== undefined
    // A success deletes the job whoever has it locked, and it may be running elsewhere by now.
    if (run.isOverruled) Object.assign(live, { id: '-1', job_queue_id: null })
    else this.expectUnlocked([run.job])
    void this.#ending.add(run.end(error))
  }

  expectUnlocked(jobs: Job[]): void {
    this.#unconfirmed.push(...jobs)
    if (this.#unconfirmed.length > 2 * KEPT) this.#unconfirmed = this.#unconfirmed.slice(-KEPT)
  }

  /** It asks the database, so it is for a process that has stopped fetching. */
  readonly isSettled = (): boolean => {
    if (this.#unconfirmed.length > 0)
      void this.#confirming.add(this.#unlocked(this.#unconfirmed.splice(0), LONGEST_RECORDING_MS))
    return this.#confirming.count + this.#ending.count === 0
  }

  async #unlocked(jobs: Job[], timeoutMs: number): Promise<void> {
    const isRunning = ({ id }: Job): boolean => [...this.#runs.values()].some((run) => run.job.id === id)
    let left = jobs
    const areUnlocked = async (): Promise<boolean> => {
      left = (await this.table.locked(left)).filter((job) => !isRunning(job))
      return left.length === 0
    }
    // It throws once the app has closed its pool, and then nothing more can be recorded.
    await until(areUnlocked, { timeoutMs, everyMs: LOOK_MS }).catch(ignore)
  }
}
