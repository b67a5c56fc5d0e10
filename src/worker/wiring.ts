// The parts that run beside the app once the guard has started, wired together.
import type { Server } from 'node:http'
import { isOneOff } from '../base/dyno-name.js'
import { formatBytes } from '../base/text.js'
import { tryWithin } from '../base/time.js'
import { PICK_UP_MS } from '../fleet/orders.js'
import type { Answerers } from '../fleet/questions.js'
import type { ProcessRecord } from '../fleet/registry.js'
import { addressOf, shareStore } from '../fleet/store.js'
import type { Subject } from '../platform/liveness-server.js'
import { Monitor } from './causes/memory.js'
import type { Host } from './host.js'
import { Obedience } from './process/orders.js'
import { dumpOf } from './reports/dump.js'
import { Membership } from './reports/heartbeat.js'
import { History } from './reports/history.js'
import type { Liveness } from './reports/liveness.js'
import { whyNoApi } from './restart/reasons-to-stay.js'
import { type Means, Restarter } from './restart/requests.js'

const LISTED_JOBS = 50
const LONGEST_WATCH_MS = 6 * 3_600_000

export class Runtime {
  readonly restarter: Restarter
  readonly #history: History
  readonly #monitor: Monitor
  readonly #obedience: Obedience
  #membership: Membership | undefined
  #liveness: Promise<Liveness> | undefined
  readonly #started = new Set<string>()
  readonly #cleanUps: (() => unknown)[] = []

  constructor(
    private readonly host: Host,
    exit: Means['exit'],
  ) {
    const siblings = (): ProcessRecord[] => this.#membership?.siblings ?? []
    this.#history = new History(host)
    this.restarter = new Restarter(host, { siblings, exit, suspects: () => this.#history.suspects() })
    this.#monitor = new Monitor(host, this.#history, this.restarter, siblings)
    this.#obedience = new Obedience(host, {
      siblings,
      exit: () => exit('dyno'),
      // Heroku only reports a dyno that is past its quota already, so such a restart takes its turn like any other.
      restart: (cause) =>
        void this.restarter.request({ cause, stands: () => true, isUrgent: () => false, followMs: PICK_UP_MS }),
    })
  }

  /** Starts what the settings ask for and is not yet running. Called again when options or workers are added. */
  update(): void {
    const { host } = this
    const { settings, manager } = host
    this.#monitor.start()
    this.#once('fleet', addressOf(settings), (address) => {
      const { store, release } = shareStore(address)
      host.store = store
      this.#membership = new Membership(
        host,
        store,
        () => this.#record(),
        (orders) => this.#obedience.follow(orders),
        this.#answerers(),
      )
      this.#cleanUps.push(release)
    })
    this.#once('boot line', true, () =>
      host.say('info', bootLine(host), { event: 'boot', ...host.limits, problem: undefined }),
    )
    for (const problem of host.problems)
      this.#once(problem, true, () => host.say('error', problem, { event: 'setting' }))
    this.#once('pidfile', !manager && settings.pidfile, async (file) => {
      this.#cleanUps.push((await import('../platform/pidfile.js')).writePidfile(file))
    })
    this.#once('watchdog', settings.watchdogMs > 0, () => {
      // Not awaited: the first job may be the one that blocks.
      this.#cleanUps.push(
        (require('./causes/watchdog.js') as typeof import('./causes/watchdog.js')).startWatchdog(host),
      )
    })
    this.#once(
      'liveness check',
      settings.livenessPort !== undefined || settings.livenessRestart || host.app.has('onProof'),
      () => this.#live(),
    )
    this.#once('liveness server', !manager && settings.livenessPort !== undefined, async () => {
      const { serveLiveness } = await import('../platform/liveness-server.js')
      const server: Server = serveLiveness(settings, this.subject, (...line) => host.say(...line))
      this.#cleanUps.push(() => server.close())
    })
    this.#membership?.refresh()
  }

  readonly subject: Subject = {
    health: async () => (await this.#live()).health(),
    metrics: async () =>
      (await import('./reports/metrics.js')).metricsOf(this.host, this.#monitor.read(), this.#history),
  }

  async stop(): Promise<void> {
    this.#monitor.stop()
    await Promise.all([
      this.#history.stop(),
      this.#membership?.leave(),
      this.#liveness?.then((liveness) => liveness.stop()),
    ])
    for (const cleanUp of this.#cleanUps.splice(0)) await tryWithin(100, cleanUp)
  }

  #live(): Promise<Liveness> {
    this.#liveness ??= import('./reports/liveness.js').then(({ Liveness }) => new Liveness(this.host, this.restarter))
    return this.#liveness
  }

  #once<Wanted>(part: string, wanted: Wanted | false | undefined, start: (wanted: Wanted) => unknown): void {
    if (!wanted || this.#started.has(part)) return
    this.#started.add(part)
    ;(async () => start(wanted))().catch((error) => this.host.onError(`start the ${part}`, error))
  }

  #record(): ProcessRecord {
    const { me, state, workload, jobs, limits, problems } = this.host
    return {
      ...me,
      state,
      ready: workload.isReady,
      idle: (state !== 'working' || !workload.takesJobs) && workload.isIdle,
      obeys: this.#obedience.obeys,
      busy: jobs.busy,
      concurrency: workload.concurrency,
      jobs: jobs.list(LISTED_JOBS),
      guards: workload.names.slice(0, LISTED_JOBS),
      takesJobs: workload.takesJobs,
      servesRequests: workload.servers.length > 0,
      rssBytes: this.#monitor.read().bytes,
      bootBytes: this.#monitor.boot.bytes,
      limitBytes: limits.limitBytes,
      quotaBytes: limits.quotaBytes,
      problems,
      limits: [...new Set(workload.queues.flatMap((queue) => queue.limits ?? []))],
    }
  }

  #answerers(): Answerers {
    return {
      report: () => this.#record(),
      dump: () => dumpOf(this.host),
      flush: () => this.#history.flush().then(() => true),
      watch: (durationMs) => {
        this.#history.watch(Math.min(durationMs, LONGEST_WATCH_MS))
        return true
      },
      profile: async (durationMs) => (await import('../leaks/profile.js')).profileHeap(durationMs),
    }
  }
}

function bootLine(host: Host): string {
  const { me, limits, settings, workload } = host
  const limit =
    limits.limitBytes === undefined
      ? 'no memory limit (MAX_RSS is off)'
      : `a limit of ${formatBytes(limits.limitBytes)}${limits.isShared ? ' for the dyno' : ''}`
  const redis = host.store ? '' : ' No REDIS_URL, so no turns and no commands.'
  const mode = settings.dryRun ? ' This is a dry run.' : ''
  return `Guarding ${workload.names.join(', ') || 'this process'} on ${me.dyno} with ${limit}. ${howItRestarts(host)}${mode}${redis}`
}

function howItRestarts(host: Host): string {
  if (host.me.onHeroku && isOneOff(host.me.dyno)) return 'A one-off dyno is never restarted.'
  if (host.manager) return 'It is recycled in place.'
  if (!host.me.onHeroku) return 'It restarts by draining and exiting.'
  const noApi = whyNoApi(host)
  return noApi ? `It can restart only by exiting: ${noApi}.` : "It restarts through Heroku's API."
}
