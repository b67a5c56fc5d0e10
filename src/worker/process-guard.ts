// The one guard of a process: what it is given, when it starts, and how it ends.
import { after, every, stayAlive, until } from '../base/time.js'
import { LEASE_MS } from '../fleet/locks.js'
import type { State } from '../fleet/registry.js'
import { ManagerLink } from '../manager/channel/link.js'
import { listenForSignals } from '../platform/signals.js'
import type { QueueAdapter } from '../queues/adapter.js'
import { Host } from './host.js'
import { servicesOf } from './jobs/guard-for-adapters.js'
import type { Guard, GuardEvents, Listener } from './process/guard-types.js'
import { logDump } from './reports/dump.js'
import { shutDown } from './shutdown/shutdown.js'
import { Runtime } from './wiring.js'

const DELIVERY_MS = 20

export class ProcessGuard implements Guard {
  readonly host = new Host(ManagerLink.find())
  readonly #runtime = new Runtime(this.host, (scope) => this.#exitForRestart(scope))
  readonly #targets = new WeakSet<object>()
  #stopListening: (() => void) | undefined
  #isStartDue = false
  #isStarted = false
  #closed: Promise<void> | undefined
  #isExiting = false
  #toldManager = ''

  constructor(private readonly onClosed: () => void) {
    if (this.host.manager) this.#joinManager(this.host.manager)
  }

  get state(): State {
    return this.host.state
  }

  attach(target: object, adapter: QueueAdapter): void {
    const subject = adapter.subjectOf?.(target) ?? target
    if (this.#targets.has(subject)) return
    this.#targets.add(subject)
    this.host.workload.add({ library: adapter.name, attachment: adapter.attach(target, servicesOf(this.host)) })
  }

  /** On the next tick, so that several calls of `guard` in a row give one boot line. */
  start(): void {
    this.listen()
    if (this.#isStartDue) return
    this.#isStartDue = true
    process.nextTick(() => {
      this.#isStartDue = false
      if (this.#closed || this.host.settings.disabled) return
      this.#runtime.update()
      this.#isStarted = true
      this.#tellManager()
    })
  }

  listen(): void {
    const { host } = this
    if (this.#closed) return
    const stopListening = this.#stopListening
    // The new listeners come first: with none at all, a signal would kill us.
    this.#stopListening = host.settings.signals
      ? listenForSignals({
          stop: (signal) => this.#exit(0, signal),
          quiet: () => host.change({ kind: 'quiet', by: 'signal' }),
          resume: () => host.change({ kind: 'resume', by: 'signal' }),
          dump: () => logDump(host),
          reopenLog: host.settings.logFile && !host.logger ? () => host.log.reopen?.() : undefined,
        })
      : undefined
    stopListening?.()
  }

  async quiet(): Promise<void> {
    this.host.change({ kind: 'quiet', by: 'app' })
    await this.#waitFor(() => this.host.workload.isIdle || this.state === 'working')
  }

  resume(): void {
    this.host.change({ kind: 'resume', by: 'app' })
  }

  async mayTakeJob(): Promise<boolean> {
    const { workload, life } = this.host
    if (!workload.mayTakeJob && !life.stopping)
      await this.#waitFor(() => workload.mayTakeJob || this.host.life.stopping)
    return workload.mayTakeJob
  }

  wrap<Arguments extends unknown[], Result>(
    name: string,
    handler: (...all: Arguments) => Result,
  ): (...all: Arguments) => Promise<Awaited<Result>> {
    if (typeof name !== 'string' || typeof handler !== 'function')
      throw new TypeError("heroku-jobs: wrap takes a name and a function, as in wrap('mail', send).")
    const { jobs, workload } = this.host
    workload.hasWrapped = true
    const job = { name }
    const wrapped = function (this: unknown, ...all: Arguments) {
      return jobs.run(job, () => handler.apply(this, all)) as Promise<Awaited<Result>>
    }
    // Some libraries look at a handler's arity.
    return Object.defineProperty(wrapped, 'length', { value: handler.length })
  }

  on<Name extends keyof GuardEvents>(name: Name, listener: Listener<Name>): Guard {
    this.host.app.events.on(name, listener)
    return this
  }

  once<Name extends keyof GuardEvents>(name: Name, listener: Listener<Name>): Guard {
    this.host.app.events.once(name, listener)
    return this
  }

  off<Name extends keyof GuardEvents>(name: Name, listener: Listener<Name>): Guard {
    this.host.app.events.off(name, listener)
    return this
  }

  close(): Promise<void> {
    this.#closed ??= this.#close()
    return this.#closed
  }

  async #close(): Promise<void> {
    const letGo = stayAlive()
    const drained = shutDown(this.host).catch((error) => this.host.onError('shut down cleanly', error))
    void this.#runtime.restarter.stop()
    await drained
    await this.#runtime.stop().catch((error) => this.host.onError('leave the fleet', error))
    if (!this.#isExiting) {
      this.#stopListening?.()
      this.onClosed()
    }
    letGo()
  }

  /** An app that listens for the signal may have work of its own to end. It gets the shutdown timeout for that. */
  #exit(code: number, signal?: NodeJS.Signals): void {
    if (this.#isExiting) return
    this.#isExiting = true
    const { shutdownMs } = this.host.settings
    const signalledAt = performance.now()
    const appListens = process.listenerCount(signal ?? 'SIGTERM') > (this.#stopListening ? 1 : 0)
    void this.close().then(() => {
      if (!appListens) process.exit(code)
      if (code !== 0) process.once('exit', () => Object.assign(process, { exitCode: code }))
      if (!signal) process.kill(process.pid, 'SIGTERM')
      const letGo = stayAlive()
      // A signal alone does not keep the process alive until it is delivered.
      after(DELIVERY_MS, letGo)
      after(signal ? signalledAt + shutdownMs - performance.now() : shutdownMs, () => process.exit(code))
    })
  }

  #exitForRestart(scope: 'process' | 'dyno'): void {
    const { manager, me, settings } = this.host
    // Heroku starts a dyno again whatever its exit code.
    const code = me.onHeroku ? 0 : settings.exitCode
    if (manager && scope === 'dyno') void manager.channel.call('exit', code)
    this.#exit(manager ? 0 : code)
  }

  async #waitFor(holds: () => boolean): Promise<void> {
    const letGo = stayAlive()
    await until(holds).finally(letGo)
  }

  #joinManager(manager: ManagerLink): void {
    const { host } = this
    for (const by of manager.briefing.quiet) host.change({ kind: 'quiet', by })
    // The order itself arrives once we reach Redis.
    if (manager.briefing.isDraining) host.change({ kind: 'drain', id: 'inherited', forMs: LEASE_MS })
    manager.channel.handlers = this.#runtime.subject
    manager.onGone(() => this.#exit(0))
    host.watchers.add(() => this.#tellManager())
    every(100, () => this.#tellManager())
  }

  #tellManager(): void {
    const { manager, life, workload, limits } = this.host
    if (!manager) return
    manager.limitBytes = limits.isShared ? limits.limitBytes : undefined
    const status = {
      ready: this.#isStarted && workload.isReady,
      servesRequests: workload.servers.length > 0,
      quiet: [...life.quiet],
      isDraining: life.drains.some(({ id }) => id !== 'recycle' && id !== 'inherited'),
    }
    if (JSON.stringify(status) === this.#toldManager) return
    this.#toldManager = JSON.stringify(status)
    void manager.channel.call('status', status)
  }
}
