// Keeps a number of children running.
import { randomBytes } from 'node:crypto'
import { basename } from 'node:path'
import type { Level } from '../base/log.js'
import { count, formatDuration, messageOf } from '../base/text.js'
import { after, cancel, uptimeMs, within } from '../base/time.js'
import type { ChildStatus } from '../core/managed/channel.js'
import { Gauge } from '../core/memory/gauge.js'
import type { Platform } from '../core/platform.js'
import type { Quieter } from '../core/process/state.js'
import { shutdownTime } from '../core/shutdown/time.js'
import { gate } from '../intrusion/gate.js'
import { quotaHere } from '../platforms/detect.js'
import type { Settings } from '../settings/table.js'
import { Child, endLeftovers, type Slot, type StartHooks, Witness } from './child.js'
import { Recycling } from './recycling.js'

const ABORTED = 'aborted (SIGABRT), as V8 does when the JavaScript heap is out of memory'
const BOOT_TRIES = 3
const DEATHS_A_COLLECTION = 20
const FIRST_DELAY_MS = 100
const LONGEST_DELAY_MS = 30_000
const HOOK_MS = 30_000
/** Children have ended themselves by then, and the platform has not yet killed us. */
const KILL_AFTER_DEADLINE_MS = 400

export class Manager {
  readonly children = new Set<Child>()
  /** The exit code. */
  readonly ended: Promise<number>
  readonly #boot = randomBytes(6).toString('hex')
  readonly #slots = new Set<Slot>()
  readonly #witness = new Witness()
  readonly #gauge = new Gauge(() => [...this.children, this.#witness].flatMap(({ pid }) => pid || []))
  readonly #recycling: Recycling
  #end!: (code: number) => void
  #exitCode: number | undefined
  #hooks: StartHooks = {}
  #deaths = 0
  #hasBooted = false
  #isQuietBySignal = false
  /** Why the dyno is quiet, as its children last said. */
  #held: Pick<ChildStatus, 'quiet' | 'isDraining'> = { quiet: [], isDraining: false }

  constructor(
    private readonly script: string,
    private readonly settings: Settings,
    private readonly platform: Platform,
    private readonly say: (level: Level, message: string, fields?: object) => void,
  ) {
    this.ended = new Promise((end) => {
      this.#end = end
    })
    this.#recycling = new Recycling(
      this.children,
      this.#gauge,
      quotaHere(platform, settings).bytes,
      platform.sharedVariables,
      (old) => {
        old.slot.child = undefined
        void this.#start(old.slot)
      },
    )
  }

  startAll(hooks: StartHooks): void {
    this.#hooks = hooks
    this.#recycling.noteBoot()
    for (let index = 0; index < this.settings.processes; index++)
      this.#slots.add({ index, quickInARow: 0, wasRecycled: false, earlyDeaths: 0 })
    for (const slot of this.#slots) void this.#start(slot)
  }

  /** A child that cannot listen yet would be suspended or killed, so it hears of a quiet once it can. */
  forward(signal: NodeJS.Signals): void {
    if (signal === 'SIGTSTP' || signal === 'SIGUSR1') this.#isQuietBySignal = true
    if (signal === 'SIGCONT') this.#isQuietBySignal = false
    for (const child of this.children)
      if (child.status || this.settings.disabled || signal === 'SIGCONT') child.signalInOrder(signal)
  }

  /** `heard` is a signal that the children may have had too. */
  stop(code: number, heard?: NodeJS.Signals): void {
    if (this.#exitCode !== undefined) return
    this.#exitCode = code
    for (const slot of this.#slots) cancel(slot.restart)
    void this.#signalOnce(heard)
    this.#killLateChildren(heard !== undefined)
    if (this.children.size === 0) this.#end(code)
  }

  #killLateChildren(isSignal: boolean): void {
    const { shutdown } = this.platform
    const { shutdownMs } = this.settings
    // A child whose app handles the signal may have no deadline, or one that only the platform's API has told it.
    const isOpenEnded = isSignal && shutdownMs === 'auto' && shutdown.deadlineMs === undefined
    if (isOpenEnded && shutdown.defaultMs !== undefined) return
    after(shutdownTime(shutdownMs, shutdown, isSignal ? 'signal' : 'own').exitMs + KILL_AFTER_DEADLINE_MS, () => {
      const kill = async (child: Child): Promise<void> => {
        // One that still answers ends itself.
        if (isOpenEnded && (await child.channel.call('health', undefined))) return
        this.say('error', `Process ${child.slot.index} has not ended in time. Killing it.`, { child: child.pid })
        child.signal('SIGKILL')
      }
      for (const child of this.children) void kill(child)
    })
  }

  async #signalOnce(heard: NodeJS.Signals | undefined): Promise<void> {
    if (!heard) for (const child of this.children) void child.channel.call('ending', undefined)
    const tooNew = [...this.children].filter((child) => child.isNewborn)
    const haveHeard = heard !== undefined && (await this.#witness.saw(heard))
    for (const child of haveHeard ? tooNew : this.children) child.signal(heard ?? 'SIGTERM')
  }

  async #start(slot: Slot): Promise<void> {
    const { index } = slot
    await this.#hook('beforeStart', () => this.#hooks.beforeStart?.({ index }))
    if (this.#exitCode !== undefined) return
    const quiet: Quieter[] = this.#held.quiet.filter((by) => by === 'operator')
    const child = new Child(slot, {
      boot: this.#boot,
      startedAt: Math.round(Date.now() - uptimeMs()),
      index,
      processes: this.settings.processes,
      title: `heroku-jobs ${basename(this.script)} #${index}`,
      quiet: this.#isQuietBySignal ? [...quiet, 'signal'] : quiet,
      isDraining: this.#held.isDraining,
      quickInARow: slot.quickInARow,
      replacesRecycled: slot.wasRecycled,
    })
    slot.child = child
    this.children.add(child)
    child.channel.answerWith({
      status: (status) => this.#hear(child, status),
      share: (own) => this.#recycling.share(child, own),
      recycle: (request) => this.#recycling.decide(child, request),
      stay: () => this.#recycling.stay(child),
      leaving: () => void this.#gauge.family.scan(),
      exit: (code) => this.stop(code),
      signalThatEnded: (pid) => [...this.#slots].find(({ ended }) => ended?.pid === pid)?.ended?.signal,
    })
    void child.exited.then(async ({ code, signal }) => {
      slot.ended = { pid: child.pid, signal: signal ?? undefined }
      await this.#endLeftovers(child, code)
      this.#bury(child, code, signal)
    })
    await this.#hook('afterStart', () => this.#hooks.afterStart?.({ index, pid: child.pid }))
  }

  #hear(child: Child, status: ChildStatus): void {
    const before = child.status
    child.update(status)
    if (before) this.#held = status
    // An operator's resume undoes a signal's quiet too.
    if (before?.quiet.includes('signal') && !status.quiet.includes('signal')) this.#isQuietBySignal = false
    if (before || status.quiet.includes('signal') === this.#isQuietBySignal) return
    child.signalInOrder(this.#isQuietBySignal ? 'SIGUSR1' : 'SIGCONT')
  }

  /** When the dyno stops, or a script has come to its own end, they are left as they would be without us. */
  async #endLeftovers(child: Child, code: number | null): Promise<void> {
    if (this.#exitCode !== undefined || (code === 0 && !child.wasReady)) return
    const ended = await endLeftovers(this.#gauge.family, child.pid)
    if (ended === 0) return
    const message = `Ended ${count(ended, 'process', 'processes')} that process ${child.slot.index} left behind.`
    this.say('info', message, { event: 'leftovers', child: child.pid })
  }

  #bury(child: Child, code: number | null, signal: NodeJS.Signals | null): void {
    const { slot } = child
    this.children.delete(child)
    // What a dead child leaves is old garbage, which V8 lets pile up for many megabytes.
    if (++this.#deaths % DEATHS_A_COLLECTION === 0) after(0, () => gate.collect('the memory check'))
    if (this.#exitCode !== undefined) {
      if (this.children.size === 0) this.#end(this.#exitCode)
      return
    }
    if (slot.child !== child) return
    slot.child = undefined
    if (child.isRetiring) return void this.#start(slot)

    if (
      code === 0 &&
      (!child.wasReady || this.platform.looksOneOff(this.platform.identify(this.settings).name) === 'surely')
    ) {
      // It came to its end, having guarded nothing or done a one-off dyno's task.
      this.#slots.delete(slot)
      if (this.#slots.size === 0) this.stop(0)
      return
    }
    const killed = signal === 'SIGABRT' ? ABORTED : `was killed by ${signal}`
    const how = signal ? killed : `exited with code ${code}`
    this.#hasBooted ||=
      child.hasBooted || (child.wasReady && signal !== null) || [...this.children].some((other) => other.hasBooted)
    slot.earlyDeaths = child.hasBooted ? 0 : slot.earlyDeaths + 1
    if (!this.#hasBooted && slot.earlyDeaths >= BOOT_TRIES) {
      this.say('error', `${this.script} cannot boot: it ${how}, ${BOOT_TRIES} times in a row. Its error is above.`)
      return this.stop(code || 1)
    }
    const delayMs = Math.min(LONGEST_DELAY_MS, FIRST_DELAY_MS * 2 ** slot.earlyDeaths)
    this.say('warn', `Process ${slot.index} ${how}. Replacing it in ${formatDuration(delayMs)}.`, {
      event: 'respawn',
      child: child.pid,
    })
    slot.restart = after(delayMs, () => void this.#start(slot))
  }

  async #hook(name: string, call: () => unknown): Promise<void> {
    try {
      await within(HOOK_MS, call())
    } catch (error) {
      this.say('error', `The ${name} hook failed: ${messageOf(error)}`)
    }
  }
}
