// What the parts of a guard share: settings, state, jobs, and the way to say things.
import { type Level, type Log, type Logger, openLog } from '../base/log.js'
import { messageOf } from '../base/text.js'
import { after, ignore } from '../base/time.js'
import { type FleetEvent, recordEvent } from '../fleet/events.js'
import type { State } from '../fleet/registry.js'
import type { Store } from '../fleet/store.js'
import type { ManagerLink } from '../manager/channel/link.js'
import { type Limits, limitsOf } from '../memory/limits.js'
import { readSettings } from '../settings/read.js'
import type { SettingOptions, Settings } from '../settings/table.js'
import { Jobs } from './jobs/running-jobs.js'
import { Workload } from './jobs/workload.js'
import { AppCode } from './process/hooks.js'
import { type Identity, identityOf } from './process/identity.js'
import { type Change, type Lifecycle, next, nextTickAt, stateOf, WORKING } from './process/lifecycle.js'

const MOST_UNSENT_EVENTS = 20

export class Host {
  settings!: Settings
  limits!: Limits
  problems: string[] = []
  logger: Logger | undefined
  store: Store | undefined
  life: Lifecycle = WORKING
  /** Called whenever the lifecycle changes. */
  readonly watchers = new Set<() => void>()
  readonly onError = (what: string, error: unknown): void => this.say('error', `Could not ${what}: ${messageOf(error)}`)
  readonly app = new AppCode(this.onError)
  readonly jobs = new Jobs(this.onError)
  readonly workload = new Workload(this.jobs, this.onError)
  #options: SettingOptions = {}
  #identity: Identity | undefined
  #log: { log: Log; to: unknown } | undefined
  #tick: NodeJS.Timeout | undefined
  #unsent: FleetEvent[] = []

  constructor(readonly manager: ManagerLink | undefined) {
    this.configure({})
  }

  /** Options add up over several calls. A wrong one throws, and changes nothing. */
  configure(options: SettingOptions): void {
    const given = Object.entries(options).filter(([, value]) => value !== undefined)
    const merged = { ...this.#options, ...Object.fromEntries(given) }
    const { settings, problems } = readSettings(merged)
    this.#options = merged
    this.settings = settings
    this.limits = limitsOf(settings)
    this.problems = this.limits.problem ? [...problems, this.limits.problem] : problems
  }

  get me(): Identity {
    this.#identity ??= identityOf(this.settings, this.manager?.boot)
    return this.#identity
  }

  get state(): State {
    return stateOf(this.life)
  }

  get uptimeMs(): number {
    return process.uptime() * 1000
  }

  get log(): Log {
    const to = this.logger ?? this.settings.logFile
    if (!this.#log || this.#log.to !== to) this.#log = { log: openLog(this.logger, this.settings.logFile), to }
    return this.#log.log
  }

  change(change: Change): void {
    const previous = this.state
    this.life = next(this.life, change, performance.now())
    clearTimeout(this.#tick)
    const tickAt = nextTickAt(this.life)
    if (tickAt !== undefined) this.#tick = after(tickAt - performance.now() + 1, () => this.change({ kind: 'tick' }))

    const { state } = this
    if (state !== previous) this.workload.setQuiet(state !== 'working')
    for (const watcher of this.watchers) watcher()
    if (state === previous) return
    this.say('info', `${this.me.dyno} is ${state}.`, { state, previous, busy: this.jobs.busy })
    this.app.emit('state', { state, previous })
  }

  say(level: Level, message: string, fields: object = {}): void {
    this.log.write(level, { dyno: this.me.dyno, ...fields }, message)
  }

  /** A decision: one log line, and an event for `jobs:events`. */
  report(level: Level, kind: string, message: string, fields: object = {}): void {
    this.say(level, message, { event: kind, ...fields })
    this.#unsent.push({ at: Date.now(), kind, dyno: this.me.dyno, pid: this.me.pid, message, ...fields })
    this.#unsent = this.#unsent.slice(-MOST_UNSENT_EVENTS)
    this.sendEvents()
  }

  sendEvents(): void {
    const { store } = this
    if (store?.isUp) for (const event of this.#unsent.splice(0)) recordEvent(store, event).catch(ignore)
  }
}
