// The wait for running jobs before a restart or a recycle, and which of them it must not interrupt.
import { until } from '../../base/time.js'
import { graceMsOf } from '../../settings/table.js'
import { BEAT_MS, hasDrained, type ProcessRecord, type RunningJob } from '../fleet/registry.js'
import { RUN_ONCE_DRAIN_MS } from '../jobs/run.js'
import type { RestartMessages } from './messages.js'
import { type WaitFacts, whyWaitForJobs } from './policy.js'
import type { Attempt, JobWait, RestartParts } from './request.js'

const HOOK_MS = 5000
/** A job's end is an event. Memory and a sibling's death are not, and are looked at this often. */
const LOOK_MS = 250

type Working = Pick<ProcessRecord, 'jobs' | 'jobsSince' | 'hasJobThatMustFinish'>

type Parts = Pick<RestartParts, 'config' | 'hooks' | 'jobs' | 'killLine' | 'clock' | 'changes'>

export class Drain {
  /** `siblings` are the other processes whose jobs would be interrupted too. */
  constructor(
    private readonly attempt: Attempt,
    private readonly say: RestartMessages,
    private readonly parts: Parts,
    private readonly siblings: () => ProcessRecord[],
  ) {}

  /** It is no use to begin a drain for a job that has outlasted the grace time already. */
  whyNotBegin(): JobWait | undefined {
    return this.#jobsToWaitFor(this.siblings, this.parts.clock.now() - this.#graceMs)
  }

  /**
   * Says why, and waits until the grace time is over or the dyno is about to be killed. The process is already taking no
   * new job. False if jobs still run.
   */
  async wait(act: 'restart' | 'recycle', isIdle: () => boolean): Promise<boolean> {
    const { hooks, jobs, killLine, clock, changes } = this.parts
    const { signal, terms, isNeeded, decided } = this.attempt
    const busy = jobs.busyWithJobs
    decided()
    const isDone = (): boolean => isIdle() || !(terms.mustSucceed || isNeeded())
    const isOver = (): boolean => isDone() || killLine.isLastChanceTo('restart')
    const runsOnce = (): boolean =>
      jobs.hasOneThatRunsOnce || this.siblings().some((sibling) => sibling.jobs.some((job) => job.runsOnce))
    const wait = { everyMs: LOOK_MS, changes, signal, clock }
    const drained = until(isOver, { ...wait, timeoutMs: this.#graceMs })
      .then(() => until(() => isOver() || !runsOnce(), { ...wait, timeoutMs: RUN_ONCE_DRAIN_MS - this.#graceMs }))
      .then(isDone, () => true)

    const facts = await this.say.draining(act, busy, this.#graceMs)
    hooks.emit('restart', facts)
    await hooks.call('beforeRestart', HOOK_MS, facts)
    const isDrained = await drained
    signal.throwIfAborted()
    return isDrained
  }

  /** After a drain that ran out. With no reason to wait, it says that the restart goes on. */
  async whyNotInterrupt(): Promise<JobWait | undefined> {
    const { killLine, clock } = this.parts
    const overAt = clock.now()
    const isLastChance = killLine.isLastChanceTo('restart')
    const dependsOnMemory = whyWaitForJobs({ ...this.#facts([], 0), hasLongJob: true, hasFreeMemory: true })
    if (dependsOnMemory && !isLastChance) await this.attempt.recheck?.()
    this.attempt.signal.throwIfAborted()
    const busy = new Set(this.siblings().flatMap((sibling) => (hasDrained(sibling) ? [] : sibling.id)))
    const wait = this.#jobsToWaitFor(() => this.siblings().filter(({ id }) => busy.has(id)), overAt)
    if (!wait) this.say.graceOver(this.#graceMs, isLastChance)
    return wait
  }

  get #graceMs(): number {
    return graceMsOf(this.parts.config.settings)
  }

  #jobsToWaitFor(siblings: () => ProcessRecord[], startedBy: number): JobWait | undefined {
    const { jobs, clock } = this.parts
    const all = (listed = 0): Working[] => [
      {
        jobs: listed ? jobs.list(listed) : [],
        jobsSince: jobs.busyWithJobs > 0 ? jobs.since : undefined,
        hasJobThatMustFinish: jobs.hasOneThatMustFinish,
      },
      ...siblings(),
    ]
    const now = all(1000)
    const facts = this.#facts(now, startedBy)
    const why = whyWaitForJobs(facts)
    if (!why) return undefined
    const isWaitedFor = (job: RunningJob): boolean | undefined =>
      facts.mustFinish ? job.mustFinish : !job.isRequest && job.ageMs >= clock.now() - startedBy - BEAT_MS
    return {
      why,
      jobs: now.flatMap((one) => one.jobs.filter(isWaitedFor)),
      holds: () => whyWaitForJobs(this.#facts(all(), startedBy)) !== undefined,
    }
  }

  /** A sibling whose event loop is blocked has an old record, and so counts as having a long job. */
  #facts(all: Working[], startedBy: number): WaitFacts {
    const { config, killLine, clock } = this.parts
    const { cause, hasFreeMemory } = this.attempt
    const dateOfStart = Math.ceil(startedBy + clock.dateNow() - clock.now())
    const runsOnce = all.some(({ jobs }) => jobs.some((job) => job.mustFinish && job.runsOnce))
    return {
      cause,
      mustFinish: all.some((one) => one.hasJobThatMustFinish) ? (runsOnce ? 'runsOnce' : 'cutBefore') : undefined,
      hasLongJob: all.some(({ jobsSince }) => jobsSince !== undefined && jobsSince <= dateOfStart),
      mayOutlastGrace: config.settings.graceMs === 'auto',
      knowsQuota: config.limits.quotaBytes !== undefined,
      hasFreeMemory: hasFreeMemory?.() && !killLine.isLastChanceTo('restart'),
    }
  }
}
