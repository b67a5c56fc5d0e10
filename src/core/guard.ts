// The one guard of a process, as the app and `guard()` call it.
import type { Logger } from '../base/log.js'
import { messageOf } from '../base/text.js'
import { nextTick, stayAlive, untilStayingAlive } from '../base/time.js'
import type { SettingOptions } from '../settings/table.js'
import type { ListedFeature } from './feature.js'
import type { Guard, GuardEvents, Hooks, Listener } from './guard-types.js'
import type { Adapter, Attached, AttachedServer } from './jobs/attached.js'
import type { FollowedRun, RunCheckpoint } from './jobs/run.js'
import { leftToLibrary } from './jobs/unseen.js'
import { Launcher } from './launcher.js'
import type { Parts } from './parts.js'
import type { State } from './process/state.js'
import type { GuardedThreads } from './process/threads.js'

export class ProcessGuard implements Guard {
  readonly #launcher: Launcher
  readonly #parts: Parts
  readonly #targets = new WeakMap<object, Attached | AttachedServer>()
  #isStartDue = false

  constructor(features: ListedFeature[], onClosed: () => void) {
    this.#launcher = new Launcher(features, onClosed)
    this.#parts = this.#launcher.parts
  }

  /** A wrong setting throws, and changes nothing. */
  configure(settings: SettingOptions, options: Hooks & { logger?: Logger }): void {
    this.#launcher.configure(settings)
    if (options.logger) this.#parts.log.useLogger(options.logger)
    this.#parts.hooks.addHooks(options)
  }

  onError(what: string, error: unknown): void {
    this.#parts.log.onError(what, error)
  }

  get state(): State {
    return this.#parts.state.current
  }

  get isBusy(): boolean {
    return this.#parts.jobs.busyWithJobs > 0
  }

  follow(job: object, checkpoint: RunCheckpoint): FollowedRun | undefined {
    return this.#parts.jobs.follow(job, checkpoint)
  }

  attach(target: object, adapter: Adapter): void {
    const { workload, forAdapters } = this.#parts
    const { isOwn } = adapter
    const subject = adapter.subjectOf?.(target) ?? target
    const earlier = this.#targets.get(subject)
    if (earlier && 'isListening' in earlier) {
      earlier.wasFound = false
      return
    }
    if (earlier && !(earlier.tracking?.isLeftToLibrary && isOwn)) return
    if (earlier) workload.remove(earlier)
    let attachment: Attached | AttachedServer
    try {
      attachment = adapter.attach(target, forAdapters)
    } catch (error) {
      if (isOwn) throw error
      attachment = leftToLibrary(
        `${adapter.name} could not be guarded (${messageOf(error)}), so its jobs are left to it.`,
      )
    }
    this.#targets.set(subject, attachment)
    if ('isListening' in attachment) workload.addServer(attachment)
    else workload.add({ library: adapter.name, attachment, isOwn })
  }

  /** On the next tick, so that several calls of `guard` in a row give one boot line. */
  start(): void {
    this.listen()
    if (this.#isStartDue) return
    this.#isStartDue = true
    nextTick(() => {
      this.#isStartDue = false
      if (this.state !== 'stopping' && !this.#parts.config.settings.disabled)
        this.#try('start', () => this.#launcher.update())
    })
  }

  listen(): void {
    if (this.state !== 'stopping') this.#try('listen for signals', () => this.#parts.signals.listen())
  }

  #try(what: string, act: () => void): void {
    try {
      act()
    } catch (error) {
      this.onError(what, error)
    }
  }

  adoptThreads(threads: GuardedThreads): void {
    this.#launcher.adoptThreads(threads)
    this.listen()
  }

  async quiet(): Promise<void> {
    this.#parts.state.change({ kind: 'quiet', by: 'app' })
    await untilStayingAlive(() => this.#parts.workload.isIdle || this.state === 'working')
  }

  resume(): void {
    this.#parts.state.change({ kind: 'resume', by: 'app' })
  }

  async mayTakeJob(name = this.#parts.workload.wrapping.onlyName): Promise<boolean> {
    const { jobs, workload, state } = this.#parts
    workload.wrapping.asks = true
    do {
      if (!workload.mayTakeJob && !state.life.stopping)
        await untilStayingAlive(() => workload.mayTakeJob || state.life.stopping)
      const turn = typeof name === 'string' ? jobs.admission.turnFor({ name }) : undefined
      if (turn) await turn.comes.finally(stayAlive())
    } while (!workload.mayTakeJob && !state.life.stopping)
    return workload.mayTakeJob
  }

  wrap<Arguments extends unknown[], Result>(
    name: string,
    handler: (...all: Arguments) => Result,
  ): (...all: Arguments) => Promise<Awaited<Result>> {
    if (typeof name !== 'string' || typeof handler !== 'function')
      throw new TypeError("heroku-jobs: wrap takes a name and a function, as in wrap('mail', send).")
    const { jobs, workload } = this.#parts
    workload.wrapping.noteName(name)
    const job = { name }
    const wrapped = function (this: unknown, ...all: Arguments) {
      workload.wrapping.noteStart()
      return new Promise<Awaited<Result>>((resolve, reject) =>
        jobs.run(job, { resolve, reject }, () => handler.apply(this, all)),
      )
    }
    // Some libraries look at a handler's arity.
    return Object.defineProperty(wrapped, 'length', { value: handler.length })
  }

  on<Name extends keyof GuardEvents>(name: Name, listener: Listener<Name>): Guard {
    if (name === 'state') this.#parts.workload.wrapping.asks = true
    this.#parts.hooks.events.on(name, listener)
    return this
  }

  once<Name extends keyof GuardEvents>(name: Name, listener: Listener<Name>): Guard {
    this.#parts.hooks.events.once(name, listener)
    return this
  }

  off<Name extends keyof GuardEvents>(name: Name, listener: Listener<Name>): Guard {
    this.#parts.hooks.events.off(name, listener)
    return this
  }

  close(): Promise<void> {
    return this.#launcher.close()
  }
}
