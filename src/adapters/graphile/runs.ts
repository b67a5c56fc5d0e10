// A run lasts from `job:start` to the event that tells its result. From 0.17 nothing waits for that to be recorded.
import { ignore, until } from '../../base/time.js'
import type { Job as GuardedJob, Jobs, Signal } from '../../core/jobs/job.js'
import { HeldResult, InFlight } from '../flow.js'
import { traceOf, wasInterruptedForMemory } from '../traces.js'
import type { PoolAbort } from './abort.js'
import type { Job, Worker } from './internals.js'
import type { JobTable } from './table.js'

const LOOK_MS = 20
const FAILURE_RECORDED_MS = 1500
const LONGEST_RECORDING_MS = 20_000
/** Results are recorded in order, so the last few stand for the rest. */
const KEPT = 1000

interface Run {
  /** As it was fetched. */
  job: Job
  held: HeldResult
  /** Graphile is recording its result. */
  isRecorded: boolean
  /** Its library no longer waits for it. */
  isLetGo: boolean
}

interface Needs {
  table: JobTable
  jobs: Jobs
  abort: PoolAbort
  isShuttingDown(): boolean
  afterEnd(): void
  /** Graphile's shutdown must not wait for this worker's task. */
  abandon(worker: Worker): void
}

/** One job's view of its pool's signal. */
class PoolSignal implements Signal {
  constructor(
    private readonly needs: Needs,
    private readonly usesBefore: number,
    private readonly hasOneThatRunsOnce: () => boolean,
  ) {}

  /** It would reach every job of the pool. */
  abort(reason?: Error): void {
    if (!reason && !this.hasOneThatRunsOnce()) this.needs.abort.fire()
  }

  get wasHeard(): boolean {
    const { abort, isShuttingDown } = this.needs
    return abort.uses > this.usesBefore && isShuttingDown() && abort.hasFired
  }
}

export class Runs {
  readonly #runs = new Map<Job, Run>()
  readonly #ending = new InFlight(() => this.needs.afterEnd())
  /** Not running, and not yet seen unlocked. */
  #unconfirmed: Job[] = []
  readonly #confirming = new InFlight()

  constructor(private readonly needs: Needs) {}

  /** The guard has not yet done with a job that has ended. */
  get isEnding(): boolean {
    return this.#ending.count > 0
  }

  /** `isEarlier` is for a job that began before we came, and may have taken the signal unseen. */
  start(worker: Worker, live: Job, isEarlier = false): void {
    if (this.#runs.has(live)) return
    const job = { ...live }
    const onVerdict = (stands: boolean): void => {
      run.isLetGo = !stands
      if (!stands && this.#runs.has(live)) this.needs.abandon(worker)
    }
    const held = new HeldResult(
      this.needs.jobs,
      this.#describe(job, live, isEarlier, () => run),
      undefined,
      onVerdict,
    )
    const run: Run = { job, held, isRecorded: false, isLetGo: false }
    this.#runs.set(live, run)
  }

  #describe(job: Job, live: Job, isEarlier: boolean, run: () => Run): GuardedJob {
    const { table, abort } = this.needs
    const wasInterrupted = wasInterruptedForMemory([job.last_error])
    const usesBefore = isEarlier ? -1 : abort.uses
    // Left as it is, the job and its named queue would stay locked for hours.
    const fail = ({ message }: Error): Promise<void> => table.fail(job, message)
    return {
      name: job.task_identifier,
      id: job.id,
      queue: job.task_identifier,
      addedAt: job.attempts > 1 ? undefined : Number(job.run_at),
      hasAttemptsLeft: job.attempts < job.max_attempts,
      whereErrorIs: "The error is in the job's last_error.",
      runsOnce: runsOnce(job),
      mustFinish: wasInterrupted,
      signal: new PoolSignal(this.needs, usesBefore, this.#hasOneThatRunsOnce),
      checkpoints: { isFor: (given) => given === live, canGoBack: async () => !(await table.isUsedUp(job)) },
      endings: {
        handBack: async (why) => {
          const { isRecorded } = run()
          // The record of a batch's failure drops the entries that succeeded, so it goes first.
          if (isRecorded) await this.#unlocked([job], FAILURE_RECORDED_MS)
          return table.handBack(job, traceOf({ ...why, isForMemory: why.isForMemory || wasInterrupted }), isRecorded)
        },
        fail,
        abandon: fail,
      },
    }
  }

  readonly #hasOneThatRunsOnce = (): boolean => [...this.#runs.keys()].some(runsOnce)

  /** Graphile records the result straight after this. False if that will not count. */
  end(live: Job, result: { error: unknown } | undefined): boolean {
    const run = this.#runs.get(live)
    if (!run) return true
    this.#runs.delete(live)
    const { held } = run
    // A success deletes the job whoever has it locked, and it may be running elsewhere by now.
    if (run.isLetGo || held.isOverruled(result ? 'threw' : 'returned', result?.error))
      Object.assign(live, { id: '-1', job_queue_id: null })
    else run.isRecorded = true
    if (run.isRecorded) this.expectUnlocked([run.job])
    if (result) held.threw(result.error)
    else held.returned()
    if (held.hasStood === undefined) void this.#ending.add(held.stands)
    return run.isRecorded
  }

  /** Graphile could not even read what the job threw, and ends its worker. The job stays locked, as with no guard. */
  noteBroken(live: Job | null, error: unknown): void {
    if (!live) return
    const { id } = this.#runs.get(live)?.job ?? live
    this.end(live, { error })
    this.#unconfirmed = this.#unconfirmed.filter((job) => job.id !== id)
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
      left = (await this.needs.table.locked(left)).filter((job) => !isRunning(job))
      return left.length === 0
    }
    await until(areUnlocked, { timeoutMs, everyMs: LOOK_MS }).catch(ignore)
  }
}

function runsOnce(job: Job): boolean {
  return job.max_attempts === 1
}
