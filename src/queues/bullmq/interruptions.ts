// A run that a kill or a hand-back cut short uses no attempt. Too many of them set the job aside.
import { count } from '../../base/text.js'
import { type InterruptedRun, KEPT_INTERRUPTED_MS } from '../../fleet/interrupted.js'
import type { GuardForAdapters } from '../adapter.js'
import { type Job, moveToHead, namedError, type Worker } from './internals.js'
import { addressOf, type Notes, readField, SET_ASIDE, writeField } from './notes.js'

const NOTES = 'heroku-jobs:v1:notes'
const MOST_RUNS_KEPT = 100
/** When a suspect cannot have the process to itself, it comes back after this long. */
const TRY_LATER_MS = 1000

/** Costs no Redis call, so an ordinary job pays nothing. */
export function mayBeInterrupted(job: Job): boolean {
  return job.stalledCounter > 0 || job.attemptsStarted > job.attemptsMade + 1
}

export class Interruptions {
  constructor(
    private readonly worker: Worker,
    private readonly guard: GuardForAdapters,
    private readonly isQuiet: () => boolean,
  ) {}

  /** Runs the job, runs it alone, or sets it aside. */
  async admit(job: Job, token: string, run: () => Promise<unknown>): Promise<unknown> {
    const { wasSetAside, parkedUntil, ...notes } = await this.#read(job)
    const most = this.guard.maxInterruptions(job.name)
    const { runs } = notes
    if (wasSetAside) this.guard.onRetried({ queue: await addressOf(this.worker), id: job.id ?? '' })
    if (parkedUntil && Date.now() >= parkedUntil) {
      await this.#write(job, { runs: [], stalls: notes.stalls })
      throw namedError('UnrecoverableError', 'Interrupted too often, and not retried within 90 days')
    }
    // A job that died in company may be a bystander, so it is never set aside before it has run alone.
    const last = runs.at(-1)
    if (runs.length >= most && (most === 1 || last?.alone || last?.ended !== 'killed'))
      return this.#setAside(job, token, notes)

    const alone = runs.length >= most - 1 && runs.some((earlier) => earlier.ended === 'killed')
    if (alone) await this.#write(job, { ...notes, waiting: true })
    const release = alone ? await this.guard.reserveProcess() : undefined
    try {
      if (alone && !release) {
        await this.#write(job, notes)
        await job.moveToDelayed(Date.now() + TRY_LATER_MS, token)
        throw namedError('DelayedError')
      }
      await this.#write(job, { ...notes, started: { dyno: this.guard.dyno(), alone } })
      if (alone || !this.isQuiet()) return await run()
      await this.#write(job, notes)
      await moveToHead(job, token)
      throw namedError('WaitingError')
    } finally {
      release?.()
    }
  }

  /** Notes the cut run, and puts the job back at the head of its queue. */
  async handBack(job: Job, token: string, ended: InterruptedRun['ended']): Promise<void> {
    const { runs, stalls } = await this.#read(job)
    await this.#write(job, { runs: [...runs, { ended, at: Date.now(), dyno: this.guard.dyno() }], stalls })
    await moveToHead(job, token)
  }

  /** The notes, with a run for each stall since they were written. */
  async #read(job: Job): Promise<Notes> {
    const stored = await readField(this.worker, job.id ?? '', NOTES).catch(() => undefined)
    const runs = stored?.runs ?? []
    const stalls = job.stalledCounter ?? 0
    for (let stall = (stored?.stalls ?? 0) + (stored?.waiting ? 1 : 0); stall < stalls; stall++) {
      runs.push({ ended: 'killed', at: Date.now(), ...stored?.started })
    }
    return { runs, stalls, wasSetAside: stored?.wasSetAside, parkedUntil: stored?.parkedUntil }
  }

  /** Losing a note costs a poison job one more run. It must not fail the job. */
  async #write(job: Job, notes: Notes): Promise<void> {
    const most = this.guard.maxInterruptions(job.name)
    const runs = notes.runs.slice(-Math.max(MOST_RUNS_KEPT, Number.isFinite(most) ? most : 0))
    await writeField(this.worker, job.id ?? '', NOTES, { ...notes, runs }).catch((error) =>
      this.guard.onError('note an interruption', error),
    )
  }

  async #setAside(job: Job, token: string, { runs, stalls }: Notes): Promise<never> {
    const setAsideAt = Date.now()
    // A child in a flow waits as a delayed job. Failing it could fail or release its parent.
    const parkedUntil = job.parentKey ? setAsideAt + KEPT_INTERRUPTED_MS : undefined
    const { id = '', name, data, timestamp: createdAt } = job
    const queue = await addressOf(this.worker)
    await this.guard.onSetAside({ queue, id, name, data, options: { ...job.opts }, createdAt, setAsideAt, runs })
    // The count starts again, so a retry by any tool gets its full number of runs.
    await this.#write(job, { runs: [], stalls, wasSetAside: true, parkedUntil })
    if (parkedUntil) {
      await job.moveToDelayed(parkedUntil, token)
      throw namedError('DelayedError')
    }
    // Only this copy of the options changes.
    job.opts.removeOnFail = false
    throw namedError('UnrecoverableError', `${SET_ASIDE} after ${count(runs.length, 'interrupted run')}`)
  }
}
