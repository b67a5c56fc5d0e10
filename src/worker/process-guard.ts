// The one guard of a process, as the app and `guard()` call it.
import type { Logger } from '../base/log.js'
import type { State } from '../base/state.js'
import { messageOf } from '../base/text.js'
import { nextTick, untilStayingAlive } from '../base/time.js'
import type { Adapter, Attached, AttachedServer, GuardForAdapters } from '../queues/attached.js'
import { leftToLibrary } from '../queues/unseen.js'
import type { SettingOptions } from '../settings/table.js'
import type { FollowedRun } from './jobs/checkpoint.js'
import type { RunCheckpoint } from './jobs/run.js'
import type { Guard, GuardEvents, Hooks, Listener } from './process/guard-types.js'
import type { GuardedThreads } from './process/threads.js'
import { type Parts, wire } from './wiring.js'

/** What another copy of the package in the process calls. A change here, or to attached.ts or job.ts, needs a new slot. */
export interface SharedGuard extends Guard {
  host: {
    configure(options: SettingOptions): void
    /** Only ever assigned. */
    logger: Logger | undefined
    app: { addHooks(hooks: Hooks): void }
    onError(what: string, error: unknown): void
  }
  attach(target: object, adapter: Adapter): void
  start(): void
  listen(): void
  readonly isBusy: boolean
  follow(job: object, checkpoint: RunCheckpoint): FollowedRun | undefined
  adoptThreads(threads: GuardedThreads): void
}

export class ProcessGuard implements SharedGuard {
  readonly host: SharedGuard['host']
  readonly #parts: Parts
  readonly #targets = new WeakMap<object, Attached | AttachedServer>()
  #isStartDue = false

  constructor(onClosed: () => void) {
    this.#parts = wire(onClosed)
    const { configure, log, hooks } = this.#parts
    this.host = {
      configure,
      set logger(logger: Logger | undefined) {
        if (logger) log.useLogger(logger)
      },
      app: hooks,
      onError: log.onError,
    }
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
    const { workload, forAdapters, forOwnAdapters } = this.#parts
    const subject = adapter.subjectOf?.(target) ?? target
    const earlier = this.#targets.get(subject)
    if (earlier && 'isListening' in earlier) {
      earlier.wasFound = false
      return
    }
    if (earlier && !(earlier.tracking?.isLeftToLibrary && !adapter.isBuiltIn)) return
    if (earlier) workload.remove(earlier)
    const isOwn = !adapter.isBuiltIn
    let attachment: Attached | AttachedServer
    try {
      attachment = adapter.attach(target, isOwn ? (forOwnAdapters as GuardForAdapters) : forAdapters)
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
      if (this.state !== 'stopping' && !this.#parts.config.settings.disabled) this.#try('start', this.#parts.update)
    })
  }

  listen(): void {
    if (this.state !== 'stopping') this.#try('listen for signals', () => this.#parts.signals.listen())
  }

  #try(what: string, act: () => void): void {
    try {
      act()
    } catch (error) {
      this.host.onError(what, error)
    }
  }

  adoptThreads(threads: GuardedThreads): void {
    this.#parts.adoptThreads(threads)
    this.listen()
  }

  async quiet(): Promise<void> {
    this.#parts.state.change({ kind: 'quiet', by: 'app' })
    await untilStayingAlive(() => this.#parts.workload.isIdle || this.state === 'working')
  }

  resume(): void {
    this.#parts.state.change({ kind: 'resume', by: 'app' })
  }

  async mayTakeJob(): Promise<boolean> {
    const { workload, state } = this.#parts
    workload.wrapping.asks = true
    if (!workload.mayTakeJob && !state.life.stopping)
      await untilStayingAlive(() => workload.mayTakeJob || state.life.stopping)
    return workload.mayTakeJob
  }

  wrap<Arguments extends unknown[], Result>(
    name: string,
    handler: (...all: Arguments) => Result,
  ): (...all: Arguments) => Promise<Awaited<Result>> {
    if (typeof name !== 'string' || typeof handler !== 'function')
      throw new TypeError("heroku-jobs: wrap takes a name and a function, as in wrap('mail', send).")
    const { jobs, workload } = this.#parts
    workload.wrapping.isUsed = true
    const job = { name }
    const wrapped = function (this: unknown, ...all: Arguments) {
      workload.wrapping.noteStart()
      return jobs.run(job, () => handler.apply(this, all)) as Promise<Awaited<Result>>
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
    return this.#parts.close()
  }
}
