// A kill takes every running job with it. So a job's last try runs alone, to tell the one that kills from the others.
// That stops the process from taking jobs, which is why each part of it has a limit.
import { formatDuration } from '../../base/text.js'
import { type Clock, until } from '../../base/time.js'
import type { Core } from '../../core/feature.js'
import type { LastTry } from '../../core/jobs/attached.js'

/** For the running jobs to end. */
const EMPTYING_MS = 5000
/** For that and the job's run together. Then other jobs start again, whatever the job does. */
const LONGEST_STOP_MS = 15_000
/** After a stop, the process takes jobs for this many times as long. */
const WORK_RATIO = 2
/** A job that has waited this long for an empty process runs beside other jobs. */
const OVERDUE_MS = 600_000

interface Needs extends Pick<Core, 'log' | 'state' | 'jobs'> {
  clock: Clock
  dyno(): string
}

export interface Situation {
  /** For how long the job has been waiting for its last try. */
  waitedMs: number
  /** Of the oldest running job, or 0. */
  oldestJobMs: number
  /** Of another job's last try that is running here. */
  otherTryMs?: number
  /** The process has worked for long enough since its last stop. */
  mayStop: boolean
}

/** Two last tries never run together, unless one of them hangs: one kill would set both aside. */
export function planLastTry({
  waitedMs,
  oldestJobMs,
  otherTryMs,
  mayStop,
}: Situation): 'alone' | 'in company' | 'later' {
  if (otherTryMs !== undefined && otherTryMs < OVERDUE_MS) return 'later'
  if (waitedMs >= OVERDUE_MS && oldestJobMs > 0) return 'in company'
  // A job that has run for this long is not about to end.
  return mayStop && oldestJobMs < EMPTYING_MS ? 'alone' : 'later'
}

export class LastTries {
  #running: { startedAt: number } | undefined
  #mayStopAt = 0

  constructor(private readonly needs: Needs) {}

  /** Undefined if the job must come back later. */
  async begin(job: { name: string; id: string }, waitedMs: number): Promise<LastTry | undefined> {
    const { log, state, jobs, clock, dyno } = this.needs
    const mine = { startedAt: clock.now() }
    const plan = planLastTry({
      waitedMs,
      oldestJobMs: jobs.list().find(({ isRequest }) => !isRequest)?.ageMs ?? 0,
      otherTryMs: this.#running && mine.startedAt - this.#running.startedAt,
      mayStop: mine.startedAt >= this.#mayStopAt,
    })
    if (plan === 'later' || state.current !== 'working') return undefined
    this.#running = mine
    const isAlone = plan === 'alone'
    const end = (): void => {
      if (this.#running !== mine) return
      this.#running = undefined
      if (!isAlone) return
      const now = clock.now()
      const stoppedMs = Math.min(now - mine.startedAt, LONGEST_STOP_MS)
      this.#mayStopAt = mine.startedAt + stoppedMs * (1 + WORK_RATIO)
      state.endPause('isolating')
      if (stoppedMs < LONGEST_STOP_MS) log.say('info', `${dyno()} takes jobs again after the last try.`, { job })
    }
    const which = `"${job.name}" (${job.id}), which was running when a process was killed,`
    const message = isAlone
      ? `${dyno()} takes no new job for up to ${formatDuration(LONGEST_STOP_MS)}, so that the job ${which} can have its last try alone.`
      : `The job ${which} gets its last try beside other jobs. No process was free of them in ${formatDuration(waitedMs)}.`
    log.report('info', 'last-try', message, { job, isAlone })
    if (!isAlone || (await this.#empty(job.name))) return { isAlone, end }
    end()
    return undefined
  }

  async #empty(job: string): Promise<boolean> {
    const { state, jobs, clock } = this.needs
    state.pause('isolating', LONGEST_STOP_MS, job)
    // Jobs that have just ended or arrived need a moment to leave Redis's active list, or a kill would count for them.
    let emptyChecks = 0
    const isEmpty = (): boolean => {
      emptyChecks = jobs.busyWithJobs === 0 ? emptyChecks + 1 : 0
      return emptyChecks > 5
    }
    const isCalledOff = (): boolean => state.current !== 'working' || !state.isPausedFor('isolating')
    return (await until(() => isCalledOff() || isEmpty(), { timeoutMs: EMPTYING_MS, clock })) && !isCalledOff()
  }
}
