// The log receiver's restart of a dyno that cannot restart itself: Sidekiq, or one with no guard.
import { formatDuration } from '../../base/text.js'
import { ignore, until } from '../../base/time.js'
import { noteInterrupted, wasInterrupted } from '../../core/fleet/locks.js'
import type { Cause } from '../../core/fleet/orders.js'
import { type AwaitedJobs, putOffMessage, type RunningJob } from '../../core/fleet/registry.js'
import { REPLACEMENT_MS } from '../../core/fleet/turns.js'
import { isCloseToQuota } from '../../core/memory/limits.js'
import { backoffOf } from '../../core/restart/policy.js'
import { graceMsOf, type Settings } from '../../settings/table.js'
import { type Dyno, dynosOf, type Fleet, look, note } from '../fleet.js'
import { listSidekiqs, type SidekiqProcess, sidekiqJobs } from '../sidekiq.js'
import { awaitReplacement } from './await-replacement.js'
import { drainAndEnd, type Extras } from './drain-and-end.js'
import type { DynoOutcome } from './outcome.js'
import { Roster } from './roster.js'

/** Undefined if the dyno was replaced while it waited. */
export async function restartUnguarded(
  fleet: Fleet,
  dyno: Dyno,
  restart: OutsideRestart,
): Promise<DynoOutcome | undefined> {
  const { cause, settings, signal } = restart
  const { name, type, boot } = dyno
  const jobs = new SidekiqJobs(fleet, dyno, restart)
  let all: Dyno[] = []

  const extrasFor = (roster: Roster): Extras => ({
    pacing: {
      holder: { dyno: name, type, boot },
      uptimeMs: () => Date.now() - dyno.startedAt,
      backoff: backoffOf(settings.quickMs),
      isNeeded: () => true,
      isUrgent: () => false,
      beforeTurn: () => jobs.waitWhileItWorks().then(ignore),
      async limit() {
        const fleetSize = dynosOf(await look(fleet)).filter((one) => one.type === type).length
        return { ...settings.maxRestarting, fleetSize }
      },
    },
    observer: {
      onBackoff(waitMs) {
        const message = `${name} ${cause.text}, again soon after boot. It needs a larger dyno. Backing off for ${formatDuration(waitMs)}.`
        void note(fleet, 'backoff', name, message)
      },
    },
    async beforeDrain() {
      all = dynosOf(await look(fleet))
      const now = all.find((one) => one.name === name && one.startedAt === dyno.startedAt)
      if (!now) return false
      // The drain compares Sidekiq's next heartbeat with its latest.
      Object.assign(dyno, now)
      await note(fleet, 'restart', name, `${name} ${cause.text}. Restarting it.`, {
        cause: cause.kind,
        bytes: cause.bytes,
      })
      return true
    },
    beforeForce: () => jobs.beforeCutting(),
    async awaitReplacement() {
      const names = new Set(all.map((one) => one.name))
      await awaitReplacement(roster, dyno, names, { timeoutMs: REPLACEMENT_MS, signal }).catch(ignore)
      return undefined
    },
  })
  const options = { timeoutMs: graceMsOf(settings), force: true, signal }
  const outcome = await Roster.with(fleet, (roster) => drainAndEnd(roster, dyno, 'restart', options, extrasFor(roster)))
  return outcome.outcome === 'skipped' ? undefined : outcome
}

// A restart for memory spares Sidekiq's long jobs too. It cannot go back to work, so we wait before we quiet it.

const POLL_MS = 1000

export interface OutsideRestart {
  cause: Cause
  settings: Settings
  signal: AbortSignal
  /** Heroku has said so of this boot. */
  isOverQuota(): boolean
}

export class SidekiqJobs {
  constructor(
    private readonly fleet: Fleet,
    private readonly dyno: Dyno,
    private readonly restart: OutsideRestart,
  ) {}

  /** With free memory, it waits for old jobs, and for those that run now, since one of them may be what has grown. */
  async waitWhileItWorks(): Promise<void> {
    const { settings } = this.restart
    const first = new Set((await this.#running()).map(({ id }) => id))
    const size = this.dyno.heroku?.size
    const mayWait = settings.graceMs === 'auto' && this.dyno.sidekiqs.length > 0
    const quotaBytes = mayWait && size ? await this.fleet.heroku?.quotaBytes(size).catch(ignore) : undefined
    await this.#waitForCutJobs('It keeps working')
    await this.#waitFor('room', 'It keeps working', async (jobs) =>
      quotaBytes && (await this.#hasRoom(quotaBytes))
        ? jobs.filter(({ id, ageMs }) => first.has(id) || ageMs >= graceMsOf(settings))
        : [],
    )
  }

  /** The grace time is over. */
  async beforeCutting(): Promise<void> {
    await this.#waitForCutJobs('It stays quiet')
    await Promise.all((await this.#running()).map((job) => job.id && noteInterrupted(this.fleet.store, job)))
  }

  #waitForCutJobs(meanwhile: string): Promise<void> {
    return this.#waitFor('cutBefore', meanwhile, async (jobs) => {
      const answers = await Promise.all(jobs.map((job) => wasInterrupted(this.fleet.store, job)))
      return jobs.filter((_, index) => answers[index])
    })
  }

  async #waitFor(
    why: AwaitedJobs['why'],
    meanwhile: string,
    pick: (jobs: RunningJob[]) => Promise<RunningJob[]>,
  ): Promise<void> {
    const { cause, signal } = this.restart
    const awaited = async (): Promise<RunningJob[]> => pick(await this.#running())
    const jobs = await awaited()
    if (jobs.length === 0) return
    const message = putOffMessage(this.dyno.name, cause, { jobs, why }, meanwhile)
    this.fleet.say(message)
    await note(this.fleet, 'put-off', this.dyno.name, message, { cause: cause.kind, bytes: cause.bytes })
    await until(async () => (await awaited()).length === 0, { everyMs: POLL_MS, signal })
  }

  /** The alert's figure, with what Sidekiq has grown by since. */
  async #hasRoom(quotaBytes: number): Promise<boolean> {
    const { cause, isOverQuota } = this.restart
    const rssOf = (all: SidekiqProcess[]): number => all.reduce((sum, { rssBytes }) => sum + rssBytes, 0)
    const [before, now] = [rssOf(this.dyno.sidekiqs), rssOf(await this.#sidekiqs())]
    return !isOverQuota() && !isCloseToQuota(now + Math.max(0, (cause.bytes ?? 0) - before), { quotaBytes })
  }

  async #sidekiqs(): Promise<SidekiqProcess[]> {
    const identities = this.dyno.sidekiqs.map(({ identity }) => identity)
    return (await listSidekiqs(this.fleet.store)).filter(({ identity }) => identities.includes(identity))
  }

  /** As of its last heartbeat. A killed Sidekiq's list expires with its entry. */
  async #running(): Promise<RunningJob[]> {
    return (await Promise.all(this.dyno.sidekiqs.map(({ identity }) => sidekiqJobs(this.fleet.store, identity)))).flat()
  }
}
