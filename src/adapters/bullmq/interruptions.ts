// A run that a kill or a hand-back interrupted uses no attempt. Too many of them in a row set the job aside.
import { count } from '../../base/text.js'
import type { GuardForAdapters, InterruptedRun } from '../../core/jobs/attached.js'
import { endingOf, type GuardDid } from '../../core/jobs/ending.js'
import type { Interruption } from '../../core/jobs/job.js'
import { errorTextOf } from '../traces.js'
import { alreadyMoved, clientOf, hasScheduler, type Job, unrecoverable, type Worker } from './internals.js'
import {
  hasFailedUnrecorded,
  NOTES,
  type Notes,
  queueAddressOf,
  readField,
  readLostLock,
  SET_ASIDE,
  uncountStart,
  writeLostLock,
  writeNotes,
} from './notes.js'
import type { WayBack } from './way-back.js'

const MOST_RUNS_KEPT = 100
/** A job that cannot have its last try now comes back after this long. */
const TRY_LATER_MS = 1000

/** Costs no Redis call, so an ordinary job pays nothing. */
export function mayBeInterrupted(job: Job): boolean {
  return job.stalledCounter > 0 || job.attemptsStarted > job.attemptsMade + 1
}

/** That clears the interruptions before it. It was not handed back, and has not stalled, or a retry has reset the job. */
function hasEndedByItself(notes: Notes | undefined, { stalledCounter = 0, attemptsStarted }: Job): boolean {
  if (!notes?.started) return false
  return notes.stalls === stalledCounter || attemptsStarted <= (notes.started.nth ?? 0)
}

export class Interruptions {
  /** `stallsAllowed` is the app's own `maxStalledCount`. */
  constructor(
    private readonly worker: Worker,
    private readonly guard: GuardForAdapters,
    private readonly wayBack: WayBack,
    private readonly isQuiet: () => boolean,
    private readonly stallsAllowed: number,
  ) {}

  /** Runs the job, runs it alone, or sets it aside. */
  async admit(job: Job, token: string, run: (notes: Notes) => Promise<unknown>): Promise<unknown> {
    const { wasSetAside, parkedUntil, stillRuns, waitsSince = Date.now(), ...notes } = await this.#read(job)
    const { runs } = notes
    if (wasSetAside) this.guard.onRetried({ queue: await queueAddressOf(this.worker), id: job.id ?? '' })
    if (parkedUntil && Date.now() >= parkedUntil) {
      await this.#write(job, token, { runs: [], stalls: notes.stalls })
      throw unrecoverable('Interrupted too often, and not retried')
    }
    const most = this.#mostRuns(job, runs)
    // Another job may have caused the kill, so a job is never set aside for one before it has had its last try.
    const last = runs.at(-1)
    const hasRunOut = runs.length >= most && (most === 1 || last?.alone || last?.isLastTry || last?.ended !== 'killed')
    const isSetAside = hasRunOut || (await this.#losesItsLock(job, runs, stillRuns))
    let isLastTry = runs.length >= most - 1 && runs.some((earlier) => earlier.ended === 'killed')
    if ((isSetAside || isLastTry) && this.guard.isDryRun()) {
      const what = `${isSetAside ? 'be set aside' : 'run alone'} after ${count(runs.length, 'interrupted run')}`
      this.guard.onDryRun({ queue: this.worker.name, id: job.id ?? '', name: job.name }, what)
      isLastTry = false
    } else if (isSetAside) return this.#refuse(job, token, notes, 'counted too many interruptions')

    if (isLastTry) await this.#write(job, token, { ...notes, waiting: true, waitsSince })
    const waitedMs = Date.now() - waitsSince
    const lastTry = isLastTry
      ? await this.guard.beginLastTry({ name: job.name, id: job.id ?? '' }, waitedMs)
      : undefined
    if (lastTry === 'later') return this.#refuse(job, token, { ...notes, waitsSince }, 'cannot run it alone yet')
    try {
      const started = {
        dyno: this.guard.dyno(),
        alone: lastTry?.isAlone ?? false,
        process: this.guard.processId(),
        nth: job.attemptsStarted,
      }
      await this.#write(job, token, { ...notes, started: isLastTry ? { ...started, isLastTry } : started })
      return await (isLastTry || !this.isQuiet() ? run(notes) : this.#refuse(job, token, notes, 'is quiet'))
    } finally {
      lastTry?.end()
    }
  }

  /** Just before the job goes back. */
  async noteHandBack(job: Job, token: string, why: Interruption): Promise<void> {
    const { runs, stalls, wasCut } = await this.#read(job, mayBeInterrupted(job))
    const run: InterruptedRun = {
      ended: why.hasCrashed ? 'crashed' : 'handed back',
      error: why.hasCrashed || why.hasFailed ? errorTextOf(why) : undefined,
      at: Date.now(),
      dyno: this.guard.dyno(),
    }
    await this.#write(job, token, { runs: [...runs, run], stalls, wasCut: wasCut || why.isForMemory || undefined })
  }

  /** A job that has got further is not one that cannot. `notes` are its run's own copy. */
  async noteProgress(job: Job, token: string, notes: Notes): Promise<void> {
    notes.runs = []
    const stored = await readField(this.worker, job.id ?? '', NOTES)
    if (stored) await this.#write(job, token, { ...stored, runs: [] })
  }

  /** If so, that is noted and reported. */
  async hasLostLock(job: Job, token: string): Promise<boolean> {
    const { id = '', name, stalledCounter: stall = 0 } = job
    const client = await clientOf(this.worker)
    if (!client || (await client.get(this.worker.toKey(`${id}:lock`))) === token) return false
    await writeLostLock(this.worker, job, stall, { dyno: this.guard.dyno() }).catch((error) =>
      this.guard.onError('note a lost lock', error),
    )
    const queue = await queueAddressOf(this.worker)
    this.guard.onLostLock({ queue, id, name }, { stall, lockMs: this.worker.opts.lockDuration })
    return true
  }

  /** With no guard, a job gets a run for each stall that is allowed, and for each attempt where it fails. */
  #mostRuns(job: Job, runs: InterruptedRun[]): number {
    const hasFailed = runs.some(({ ended, error }) => ended === 'handed back' && error !== undefined)
    const attemptsLeft = hasFailed ? (job.opts.attempts ?? 0) - job.attemptsMade : 0
    return this.guard.maxInterruptions(job.name, Math.max(this.stallsAllowed + 1, attemptsLeft))
  }

  /** Such runs go to their end, so there are no more of them than BullMQ alone allows. It spares a scheduler's jobs. */
  async #losesItsLock(job: Job, runs: InterruptedRun[], stillRuns: boolean | undefined): Promise<boolean> {
    // While the last run is still blocked, so may be those before it that seem killed.
    const lost = runs.filter(({ ended }) => ended === 'lost lock' || (stillRuns && ended === 'killed'))
    return lost.length > this.stallsAllowed && !(await hasScheduler(this.worker, job))
  }

  /** The notes, with a run for each stall since they were written. `isAdmitted` if this run has written them. */
  async #read(job: Job, isAdmitted = false): Promise<Notes & { stillRuns?: boolean }> {
    const id = job.id ?? ''
    const stored = await readField(this.worker, id, NOTES).catch(() => undefined)
    const { waiting, waitsSince, wasCut, wasSetAside, parkedUntil } = stored ?? {}
    const stalls = job.stalledCounter ?? 0
    const hasEnded = !isAdmitted && hasEndedByItself(stored, job)
    const { runs = [], started } = (!hasEnded && stored) || {}
    const known = runs.length
    const { dyno, alone, isLastTry } = started ?? {}
    for (let stall = (stored?.stalls ?? 0) + (waiting ? 1 : 0); stall < stalls; stall++)
      runs.push({ ended: 'killed', at: Date.now(), stall, dyno, alone, isLastTry })
    for (const run of runs) {
      if (run.ended !== 'killed' || run.stall === undefined) continue
      const lost = await readLostLock(this.worker, job, run.stall).catch(() => undefined)
      if (lost) Object.assign(run, { ended: 'lost lock', dyno: lost.dyno })
    }
    const last = runs[known]
    const wasNotKilled = async ({ stall }: InterruptedRun): Promise<boolean> =>
      (await hasFailedUnrecorded(this.worker, job, stall)) ||
      (!!started?.process && this.guard.isAlive(started.process))
    const stillRuns = last?.ended === 'killed' && (await wasNotKilled(last))
    if (stillRuns) last.ended = 'lost lock'
    return { runs, stalls, waitsSince, wasCut, wasSetAside, parkedUntil, stillRuns }
  }

  /** Losing a note costs a poison job one more run. It must not fail the job. */
  async #write(job: Job, token: string, notes: Notes): Promise<void> {
    const most = this.#mostRuns(job, notes.runs)
    const runs = notes.runs.slice(-Math.max(MOST_RUNS_KEPT, Number.isFinite(most) ? most : 0))
    await writeNotes(this.worker, job, token, { ...notes, runs }).catch((error) =>
      this.guard.onError('note an interruption', error),
    )
  }

  /** Ends a job that has been fetched, before its code starts. */
  async #refuse(job: Job, token: string, notes: Notes, why: GuardDid): Promise<never> {
    const ending = endingOf('never started', why, 'may run again')
    if (ending === 'set aside') return this.#setAside(job, token, notes)
    await this.#write(job, token, notes)
    if (ending === 'postpone' && !this.wayBack.staysActive(job)) {
      await uncountStart(this.worker, job, token)
      await job.moveToDelayed(Date.now() + TRY_LATER_MS, token)
    } else await this.wayBack.putBack(job, token)
    throw alreadyMoved()
  }

  /** To BullMQ this is a failure, so a parent in a flow gets what the job's options ask for. */
  async #setAside(job: Job, token: string, { runs, stalls, wasCut }: Notes): Promise<never> {
    const { id = '', name, data, timestamp: createdAt } = job
    const [queue, options] = [await queueAddressOf(this.worker), { ...job.opts }]
    const hasCopy = await this.guard.onSetAside({
      queue,
      id,
      name,
      data,
      options,
      createdAt,
      setAsideAt: Date.now(),
      runs,
    })
    // The count starts again, so a retry by any tool gets its full number of runs.
    await this.#write(job, token, { runs: [], stalls, wasCut, wasSetAside: true })
    // With no copy it is kept whatever its options say, unless that would block its id or leave its parent waiting.
    if (!hasCopy && job.opts.jobId === undefined && !job.parentKey) job.opts.removeOnFail = false
    const error = runs.findLast((run) => run.error)?.error
    const lost = runs.some(({ ended }) => ended === 'lost lock') ? '. It stalled, having lost its lock' : ''
    const reason = `${SET_ASIDE} after ${count(runs.length, 'interrupted run')}${lost}${error ? `. The last error: ${error}` : ''}`
    throw unrecoverable(reason)
  }
}
