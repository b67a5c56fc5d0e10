// Gathers the facts of a run, asks the table in ending.ts how it ends, and carries that out.

import { isErrorOf } from '../../base/shapes.js'
import { orNothing, textOf } from '../../base/text.js'
import { ignore, nextTurn, sleep, untilStayingAlive, within } from '../../base/time.js'
import type { RunOutcome } from './ended.js'
import { type Code, type Ending, endingOf, type GuardDid, LET_GO, type Rerun } from './ending.js'
import type { Interruption, Library } from './job.js'
import { type Run, runsOnce, type Stop } from './run.js'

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
  /** Counts the run as over, once, and then tells its library. With no outcome it is not counted. */
  finish(run: Run, outcome: RunOutcome | undefined, how?: keyof Library, value?: unknown): void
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
    this.needs.finish(run, 'failed')
  }

  /** The job stays ours until `end`. Its library stops waiting for it now, unless its adapter is the app's own. */
  async #keep(run: Run): Promise<void> {
    this.kept.add(run)
    if (run.job.endings?.keepsLibraryWaiting) return
    // The cursor is stored while the app's connections are open. Its next save then stops the code.
    if (run.checkpoints) await endCheckpoints(run)
    run.tellLibrary('reject', LET_GO)
  }

  /** Ends the run as things stand. It never rejects. */
  end(run: Run): Promise<void> {
    if (run.ending) return run.ending
    const ending = this.#decide(run)
    if (ending === 'none yet') return DONE
    if (ending === 'complete') {
      run.ending = DONE
      if (run.checkpoints) for (const checkpoint of run.checkpoints) void checkpoint.end(true)
      this.needs.finish(run, 'completed', 'resolve', run.result)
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

  #guardOf({ fate, job }: Run): GuardDid {
    return fate ?? (job.signal?.wasHeard ? 'aborted it' : this.stopSignal.hasCome ? 'is stopping' : 'did nothing')
  }

  async #carryOut(run: Run, decided: Ending): Promise<void> {
    const { finish } = this.needs
    const { endings } = run.job
    // The next run starts at the last save.
    const isLost = run.checkpoints !== undefined && !(await endCheckpoints(run))
    const ending = isLost && decided === 'hand back' ? endingOf(run.code, 'lost it', rerunOf(run)) : decided
    if (ending === 'hand back') return this.#handBack(run)
    if (ending === 'postpone') return finish(run, 'postponed', 'reject', run.result)
    if (ending !== 'fail') {
      if (ending === 'abandon')
        await this.#try(run, 'fail', () => endings?.abandon?.(new Error(NOT_TAKEN_BACK.abandoned)))
      return finish(run, undefined, 'reject', LET_GO)
    }
    const ours = failureOfOurs(run)
    if (!ours || !endings?.fail) return finish(run, 'failed', 'reject', ours ?? run.result)
    await this.#try(run, 'fail', () => endings.fail?.(ours))
    finish(run, 'failed', 'reject', LET_GO)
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
      return this.needs.finish(run, 'handed_back', 'reject', LET_GO)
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

// Runs that we wait for no longer, and whose code has not stopped. Each job stays ours, so that no other run of it
// starts, until that code ends or the process does. None of this keeps the process alive.

const SHORTEST_RENEWAL_MS = 100
/** A client that has lost its server keeps the process alive for 2 s more, and must leave it a moment to end. */
const AFTER_FAILURE_MS = 3000

export interface Keeping {
  lockSlackMs(): number
  /** There is now one, or none. */
  onChange(isAnyKept: boolean): void
}

export class KeptRuns {
  readonly #runs = new Set<Run>()

  constructor(
    private readonly needs: Keeping,
    private readonly end: (run: Run) => Promise<void>,
  ) {}

  get size(): number {
    return this.#runs.size
  }

  /** One of them goes back through the app's own adapter. */
  get needOwnAdapter(): boolean {
    return [...this.#runs].some(({ job }) => job.endings?.keepsLibraryWaiting)
  }

  has(run: Run): boolean {
    return this.#runs.has(run)
  }

  add(run: Run): void {
    if (this.#runs.add(run).size === 1) this.needs.onChange(true)
    void this.#renew(run, Math.max(SHORTEST_RENEWAL_MS, this.needs.lockSlackMs() / 4))
  }

  delete(run: Run): void {
    if (this.#runs.delete(run) && this.size === 0) this.needs.onChange(false)
  }

  /** Only for the process's last moment. In the order in which they were added. */
  async release(): Promise<void> {
    await Promise.all([...this.#runs].map(this.end))
  }

  async #renew(run: Run, everyMs: number): Promise<void> {
    const { endings } = run.job
    while (endings?.renew && this.has(run)) {
      await sleep(everyMs)
      if (!run.ending) await endings.renew().catch(() => sleep(AFTER_FAILURE_MS))
    }
  }
}

// Heroku signals every process of a dyno, so a job can fail of its child's death just before our own signal comes.

/** For an error that names the signal. */
const LIKELY_MS = 1000
/** Any other error waits too, but in one short spell now and then, so that a queue of failing jobs is not slowed. */
const SPELL = { lastsMs: 250, everyMs: 5000 }

export class StopSignal {
  hasCome = false
  #spellAt = Number.NEGATIVE_INFINITY

  /** True if it has come, or comes in a moment. */
  async comesWith(error: unknown): Promise<boolean> {
    if (this.hasCome) return true
    const now = performance.now()
    if (now - this.#spellAt >= SPELL.everyMs) this.#spellAt = now
    const timeoutMs = namesSignal(error) ? LIKELY_MS : this.#spellAt + SPELL.lastsMs - now
    // Node delivers a signal after the pipes that closed with it.
    await nextTurn()
    await nextTurn()
    return untilStayingAlive(() => this.hasCome, { timeoutMs })
  }
}

function namesSignal(error: unknown): boolean {
  try {
    const { signal, code, killed } = error as { signal?: unknown; code?: unknown; killed?: unknown }
    // `killed` is Node's word for a child that the app itself has signalled, as on a timeout.
    if (killed === true) return false
    return code === 143 || /SIG(TERM|INT)|\bcode:? 143\b/.test(`${String(signal)} ${textOf(error)}`)
  } catch {
    return false
  }
}
