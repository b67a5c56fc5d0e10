// A restart for memory spares Sidekiq's long jobs too. It cannot go back to work, so we wait before we quiet it.
import { ignore, until } from '../../base/time.js'
import { type AwaitedJobs, noteInterrupted, putOffMessage, wasInterrupted } from '../../fleet/awaited-jobs.js'
import type { Cause } from '../../fleet/orders.js'
import type { RunningJob } from '../../fleet/registry.js'
import { listSidekiqs, type SidekiqProcess, sidekiqJobs } from '../../fleet/sidekiq.js'
import { isCloseToQuota } from '../../memory/verdict.js'
import { graceMsOf, type Settings } from '../../settings/table.js'
import { type Dyno, type Fleet, note } from '../fleet.js'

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
