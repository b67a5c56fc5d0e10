// Gathers the facts of a run, asks the table in queues/ending.ts how it ends, and carries that out.
import { orNothing } from '../../base/or-nothing.js'
import { ignore, within } from '../../base/time.js'
import { type Code, type Ending, endingOf, type Guard, type Rerun } from '../../queues/ending.js'
import { type Interruption, LET_GO } from '../../queues/job.js'
import { isErrorOf } from '../../queues/shapes.js'
import { type Keeping, KeptRuns } from './kept-runs.js'
import { type Outcome, type Run, runsOnce, type Stop } from './run.js'
import { StopSignal } from './stop-signal.js'

/** For a job that has timed out to clean up. */
const ABORT_MS = 1000
const DONE = Promise.resolve()
const NOT_TAKEN_BACK = {
  stopped:
    'heroku-jobs: the job stopped at its checkpoint, and its queue did not take it back. A retry goes on from there.',
  aborted: 'heroku-jobs: the job was aborted in a shutdown, and its queue did not take it back.',
  abandoned: 'heroku-jobs: the process shut down while this job ran, and the job could not go back to its queue.',
}

interface Needs {
  /** Counts the run as over, once, and then settles it. With no outcome it is not counted. */
  finish<Value>(run: Run, outcome: Outcome | undefined, settle: (value: Value) => void, value: Value): void
  keeping: Keeping
  onError(what: string, error: unknown): void
}

export class Endings {
  readonly stopSignal = new StopSignal()
  readonly kept: KeptRuns
  /** A job that is handed back from now on is not interrupted for memory again. */
  isForMemory = false
  /** A job that is handed back from now on was stopped by a developer, through no fault of its own. */
  isUncounted = false

  constructor(private readonly needs: Needs) {
    this.kept = new KeptRuns(needs.keeping, (run) => this.end(run))
  }

  returned(run: Run, value: unknown): void {
    // Code that has swallowed the stop has not done the rest of its items.
    const stop = run.checkpoints && run.stopBehind()
    if (stop) this.stopped(run, stop)
    else this.#codeEnded(run, 'returned', value)
  }

  async threw(run: Run, error: unknown): Promise<void> {
    const stop = orNothing(() => run.stopBehind(error))
    if (stop) return this.stopped(run, stop, error)
    const isFinal = isErrorOf(error, /^UnrecoverableError$/)
    const code = isFinal ? 'refused a retry' : (orNothing(() => run.job.meaningOf?.(error)) ?? 'threw')
    Object.assign(run, { code, result: error })
    const mayBeForSignal = !run.fate && (code === 'threw' || code === 'crashed') && rerunOf(run) === 'may run again'
    // A sandbox that dies of the process's own signal has not crashed.
    this.#codeEnded(run, mayBeForSignal && (await this.stopSignal.comesWith(error)) ? 'threw' : code, error)
  }

  /** At a checkpoint. Its code has ended, or waits in `save` for good. */
  stopped(run: Run, stop: Stop, error: unknown = stop): void {
    if (stop.isLost) run.fate ??= 'lost it'
    this.#codeEnded(run, 'stopped', error === stop ? new Error(NOT_TAKEN_BACK.stopped) : error)
  }

  abort(run: Run, reason?: Error): void {
    run.isAborted = true
    try {
      run.job.signal?.abort(reason)
    } catch (error) {
      this.needs.onError('abort a job', error)
    }
  }

  /** Aborts the job and fails it, using an attempt. Resolves if its code ever ends. */
  async timeOut(run: Run, error: Error): Promise<void> {
    const ended = new Promise<void>((end) => {
      run.onCodeEnd = end
    })
    run.fate = 'timed it out'
    run.timeout = error
    this.abort(run, error)
    await within(ABORT_MS, ended)
    await this.#failTimedOut(run)
    await ended
  }

  /** The shutdown goes on without this run. */
  async giveUp(run: Run): Promise<void> {
    if (run.fate === 'timed it out') return this.#failTimedOut(run)
    if (run.fate || run.ending || !run.job.endings) return run.ending
    run.fate = 'gave up on it'
    await this.#keep(run)
  }

  /** For a run whose code has not started. False if its queue does not take it back, so that it must start. */
  async turnAway(run: Run): Promise<boolean> {
    run.fate ??= 'is quiet'
    run.code = 'never started'
    await this.end(run)
    if (!run.ending) run.code = 'still runs'
    return run.ending !== undefined
  }

  /** It counts as failed now. But its queue hears of that later, if it would start a retry beside the code. */
  async #failTimedOut(run: Run): Promise<void> {
    const { hasAttemptsLeft, endings } = run.job
    if (this.kept.has(run)) return
    if (run.code !== 'still runs' || run.ending || !hasAttemptsLeft || !endings?.fail) return this.end(run)
    await this.#keep(run)
    this.needs.finish(run, 'failed', ignore, undefined)
  }

  /** The job stays ours until `end`. Its library stops waiting for it now, unless its adapter is the app's own. */
  async #keep(run: Run): Promise<void> {
    this.kept.add(run)
    if (run.job.endings?.keepsLibraryWaiting) return
    // The cursor is stored while the app's connections are open. Its next save then stops the code.
    if (run.checkpoints) await endCheckpoints(run)
    run.reject(LET_GO)
  }

  /** Ends the run as things stand. It never rejects. */
  end(run: Run): Promise<void> {
    if (run.ending) return run.ending
    const ending = this.#decide(run)
    if (ending === 'none yet') return DONE
    if (ending === 'complete') {
      run.ending = DONE
      for (const checkpoint of run.checkpoints ?? []) void checkpoint.end(true)
      this.needs.finish(run, 'completed', run.resolve, run.result as never)
    } else run.ending = this.#carryOut(run, ending).then(() => this.kept.delete(run))
    return run.ending
  }

  #codeEnded(run: Run, code: Code, result: unknown): void {
    run.code = code
    run.result = result
    run.onCodeEnd?.()
    void this.end(run)
  }

  #decide(run: Run): Ending {
    return endingOf(run.code, this.#guardOf(run), rerunOf(run))
  }

  #guardOf({ fate, job }: Run): Guard {
    return fate ?? (job.signal?.wasHeard ? 'aborted it' : this.stopSignal.hasCome ? 'is stopping' : 'did nothing')
  }

  async #carryOut(run: Run, decided: Ending): Promise<void> {
    const { finish } = this.needs
    const { endings } = run.job
    // The next run starts at the last save.
    const isLost = run.checkpoints !== undefined && !(await endCheckpoints(run))
    const ending = isLost && decided === 'hand back' ? endingOf(run.code, 'lost it', rerunOf(run)) : decided
    if (ending === 'hand back') return this.#handBack(run)
    if (ending === 'postpone') return finish(run, 'postponed', run.reject, run.result)
    if (ending !== 'fail') {
      if (ending === 'abandon')
        await this.#try(run, 'fail', () => endings?.abandon?.(new Error(NOT_TAKEN_BACK.abandoned)))
      return finish(run, undefined, run.reject, LET_GO)
    }
    const ours = failureOfOurs(run)
    if (!ours || !endings?.fail) return finish(run, 'failed', run.reject, ours ?? run.result)
    await this.#try(run, 'fail', () => endings.fail?.(ours))
    finish(run, 'failed', run.reject, LET_GO)
  }

  async #handBack(run: Run): Promise<void> {
    const { code, result, job } = run
    const hasThrown = run.fate === undefined && (code === 'threw' || code === 'crashed')
    const why: Interruption = {
      error: hasThrown ? result : undefined,
      hasFailed: hasThrown && code === 'threw' && !job.signal?.wasHeard,
      hasCrashed: hasThrown && code === 'crashed',
      isForMemory: this.isForMemory && code !== 'stopped',
      isUncounted: this.isUncounted || code === 'stopped',
    }
    const handBack = async (): Promise<boolean | undefined> => job.endings?.handBack(why)
    // The app may be closing its connection at this very moment.
    const triesAgain = run.fate === 'gave up on it' && !job.endings?.keepsLibraryWaiting
    if (await this.#try(run, 'hand back', () => (triesAgain ? handBack().catch(handBack) : handBack()))) {
      run.why = why
      return this.needs.finish(run, 'handed_back', run.reject, LET_GO)
    }
    run.cannotGoBack = true
    run.ending = undefined
    if (job.endings?.keepsLibraryWaiting) run.fate = undefined
    return this.end(run)
  }

  async #try<Result>({ job }: Run, verb: string, act: () => Promise<Result> | undefined): Promise<Result | undefined> {
    try {
      return await act()
    } catch (error) {
      this.needs.onError(`${verb} the job ${job.id ?? job.name}, so it is left to its library`, error)
      return undefined
    }
  }
}

function rerunOf(run: Run): Rerun {
  if (run.cannotGoBack || !run.job.endings) return 'cannot go back'
  return runsOnce(run) ? 'must not run twice' : 'may run again'
}

/** Undefined where the library can record the code's own error. */
function failureOfOurs({ timeout, code, result }: Run): Error | undefined {
  if (timeout) return timeout
  if (code === 'returned') return new Error(NOT_TAKEN_BACK.aborted)
  if (code !== 'stopped') return undefined
  return orNothing(() => (result instanceof Error ? result : undefined)) ?? new Error(NOT_TAKEN_BACK.stopped)
}

/** False if a job is no longer ours. */
async function endCheckpoints({ checkpoints = [] }: Run): Promise<boolean> {
  return !(await Promise.all(checkpoints.map((checkpoint) => checkpoint.end().catch(ignore)))).includes(false)
}
