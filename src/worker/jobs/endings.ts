// How a run ends: with its own result, back in its queue, or failed by us.
import { within } from '../../base/time.js'
import type { RunningJob } from '../../fleet/registry.js'
import { type GuardedJob, type Interruption, isErrorOf, type Stop, stopBehind } from '../../queues/adapter.js'
import { canHandBack, describe, type Run } from './run.js'
import { StopSignal } from './stop-signal.js'

/** For a job that has timed out to clean up, before its retry can start. */
const ABORT_MS = 1000
const NOT_TAKEN_BACK =
  'heroku-jobs: the job stopped at its checkpoint, and its queue did not take it back. A retry goes on from there.'

export interface EndingListeners {
  onHandedBack(job: GuardedJob): void
  /** A job failed in a shutdown, and went back to its queue. */
  onFailureHandedBack(job: RunningJob, error: unknown): void
  /** A job stopped at its checkpoint, and went back to its queue. */
  onStopped(job: RunningJob): void
  onError(what: string, error: unknown): void
}

interface Needs extends EndingListeners {
  /** Counts the run as finished, and then settles it. Only the first call for a run does so. */
  finish<Value>(run: Run, settle: (value: Value) => void, value: Value, hasSucceeded?: boolean): void
  /** For a run that has no result. */
  drop(run: Run): void
}

export class Endings {
  /** Not counting stops at a checkpoint. */
  handedBack = 0
  stopped = 0
  /** Jobs that have timed out, and whose code has not ended. */
  hung = 0
  readonly #signal = new StopSignal()
  #isForMemory = false
  #isUncounted = false

  constructor(private readonly needs: Needs) {}

  /** We cannot know why a job throws from now on, so it is handed back. */
  noteStopSignal(): void {
    this.#signal.hasCome = true
  }

  /** A job that is handed back from now on is not interrupted for memory again. */
  noteRestartForMemory(): void {
    this.#isForMemory = true
  }

  /** A job that is handed back from now on was stopped by a developer, through no fault of its own. */
  noteDeveloperStop(): void {
    this.#isUncounted = true
  }

  /** Aborts the job and fails it, using an attempt. Resolves if its code ever ends. */
  async timeOut(run: Run, error: Error): Promise<void> {
    const ended = new Promise<void>((end) => {
      run.onLateEnd = end
    })
    this.hung++
    run.job.onTimeOut?.()
    this.abort(run, error)
    await Promise.all([within(ABORT_MS, ended), endCheckpoints(run.job)])
    this.#overrule(run, error)
    await ended
    this.hung--
  }

  abort(run: Run, reason?: Error): void {
    run.isAborted = run.job.abort !== undefined || run.job.checkpoints !== undefined
    try {
      run.job.abort?.(reason)
    } catch (error) {
      this.needs.onError('abort a job', error)
    }
  }

  succeed<Value>(run: Run, resolve: (value: Value) => void, value: Value): void {
    run.hasEnded = true
    if (run.onLateEnd) run.onLateEnd()
    else if (run.handingBack) void run.handingBack.then((isBack) => isBack || this.needs.finish(run, resolve, value))
    else if (run.isAborted && run.job.abort && run.job.hasSignal !== false) void this.stopShort(run)
    else if (run.job.checkpoints) void this.#succeedWithCheckpoint(run, resolve, value)
    else this.needs.finish(run, resolve, value, true)
  }

  /** Code that returns after our abort may have left its work undone. */
  async stopShort(run: Run): Promise<void> {
    if (canHandBack(run.job) && (await this.handBack(run, {}))) return
    this.#overrule(run, new Error('heroku-jobs aborted this job in a shutdown, and its queue did not take it back.'))
  }

  /** Code that has swallowed the stop and returned has not done the rest of its items. */
  async #succeedWithCheckpoint<Value>(run: Run, resolve: (value: Value) => void, value: Value): Promise<void> {
    const stop = stopBehind(run.job)
    if (stop) return this.stop(run, stop)
    for (const checkpoint of run.job.checkpoints ?? []) void checkpoint.end(true)
    this.needs.finish(run, resolve, value, true)
  }

  async stop(run: Run, stop: Stop, error: unknown = stop): Promise<void> {
    if (await this.handBack(run, { isAtCheckpoint: true, isLost: stop.isLost })) return
    const isOwn = error instanceof Error && (error !== stop || stop.isLost)
    this.#overrule(run, isOwn ? error : new Error(NOT_TAKEN_BACK))
  }

  /** The job fails, whatever its code has told its library. */
  #overrule(run: Run, error: Error): void {
    const { job, reject } = run
    run.outcome = 'failed'
    const fail = async (): Promise<void> => {
      await job.fail?.(error).catch((cause) => this.needs.onError(`fail the job ${job.id ?? job.name}`, cause))
      await job.beforeFailure?.(error)
      throw error
    }
    this.needs.finish(run, () => void fail().catch(reject), undefined)
  }

  async fail(run: Run, error: unknown): Promise<void> {
    const { job, reject } = run
    run.hasEnded = true
    if (run.onLateEnd) return run.onLateEnd()
    const stop = stopBehind(job, error)
    if (stop) return this.stop(run, stop, error)
    const hasFailed = !run.isAborted
    // A retry starts at the last save.
    if (job.checkpoints) await endCheckpoints(job)
    const isOrdinary = canHandBack(job) && !isErrorOf(error, /^UnrecoverableError$/) && !job.isFinal?.(error)
    const isInterrupted = isOrdinary && (!hasFailed || (await this.#signal.comesWith(error)))
    if (await (isInterrupted ? this.handBack(run, { error, hasFailed }) : run.handingBack)) return
    run.outcome = job.isPostponedBy?.(error) ? 'postponed' : 'failed'
    this.needs.finish(run, job.beforeFailure ? () => void job.beforeFailure?.(error).catch(reject) : reject, error)
  }

  /** The job's result is dropped from now on, so that the app's own shutdown can finish. */
  async abandon(run: Run): Promise<void> {
    const { job } = run
    if (!job.abandon || run.handingBack) return
    run.handingBack = Promise.resolve(true)
    await job.abandon().catch((error) => this.needs.onError(`fail the job ${job.id ?? job.name}`, error))
    this.needs.drop(run)
    if (job.handedBackError) run.reject(job.handedBackError())
  }

  handBack(run: Run, why: Interruption): Promise<boolean> {
    const { job } = run
    run.handingBack ??= (async () => {
      const isLost = (job.checkpoints && !(await endCheckpoints(job))) || why.isLost
      const isForMemory = this.#isForMemory && !why.isAtCheckpoint
      try {
        if (!job.interrupt) await job.handBack?.()
        else if (!(await job.interrupt({ ...why, isForMemory, isLost, isUncounted: this.#isUncounted }))) return false
      } catch (error) {
        this.needs.onError(`hand back the job ${job.id ?? job.name}, so it is left to its library`, error)
        return false
      }
      this.needs.drop(run)
      if (!isLost) this.needs.onHandedBack(job)
      if (!isLost) this[why.isAtCheckpoint ? 'stopped' : 'handedBack']++
      if (!isLost && why.isAtCheckpoint) this.needs.onStopped(describe(run))
      if (why.hasFailed) this.needs.onFailureHandedBack(describe(run), why.error)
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
