import { spawn } from 'node:child_process'
import cluster, { type Worker } from 'node:cluster'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { ignore, steadyNow, tryWithin, until } from '../base/time.js'
import {
  type Briefing,
  Channel,
  type ChildCalls,
  type ChildStatus,
  type ManagerCalls,
} from '../core/managed/channel.js'
import { type Family, isAlive, type Relative } from '../machine/family.js'
import { variablesForChild } from '../settings/environment.js'

/** A child has booted once it has been ready for the first time span, or has lived for the second. */
const READY_MS = 1000
const ALIVE_MS = 15_000
const NEWBORN_MS = 100
/** A child whose event loop is blocked does not answer, but still notes its signals. */
const PING_MS = 250

/** One place for a child, which outlives the children that fill it. */
export interface Slot {
  index: number
  child?: Child
  quickInARow: number
  wasRecycled: boolean
  earlyDeaths: number
  restart?: NodeJS.Timeout
  /** Its last child to end. */
  ended?: { pid: number; signal?: string }
}

export class Child {
  readonly channel: Channel<ChildCalls, ManagerCalls>
  readonly exited: Promise<{ code: number | null; signal: NodeJS.Signals | null }>
  /** Undefined until its guard has spoken, and so listens for signals. */
  status: ChildStatus | undefined
  bytes = 0
  bootBytes = 0
  sharedBytes = 0
  /** It is to be recycled. */
  isRetiring = false
  /** It has been replaced, and only waits for a long job. */
  isLingering = false
  readonly #worker: Worker
  readonly #startedAt = steadyNow()
  #readyAt = Number.POSITIVE_INFINITY
  #lastSignal: Promise<unknown> = Promise.resolve()

  constructor(
    readonly slot: Slot,
    briefing: Briefing,
  ) {
    this.#worker = cluster.fork(variablesForChild(briefing))
    this.channel = new Channel(this.#worker.process as never)
    this.exited = new Promise((resolve) => {
      this.#worker.on('exit', (code, signal) => resolve({ code, signal: signal as NodeJS.Signals }))
      this.#worker.on('error', this.pid ? ignore : () => resolve({ code: 1, signal: null }))
    })
  }

  get pid(): number {
    return this.#worker.process.pid ?? 0
  }

  get wasReady(): boolean {
    return Number.isFinite(this.#readyAt)
  }

  /** It may have been started after a signal that we have only just heard. */
  get isNewborn(): boolean {
    return steadyNow() - this.#startedAt < NEWBORN_MS
  }

  get hasBooted(): boolean {
    return steadyNow() - this.#readyAt > READY_MS || steadyNow() - this.#startedAt > ALIVE_MS
  }

  update(status: ChildStatus): void {
    this.status = status
    if (status.ready) this.#readyAt = Math.min(this.#readyAt, steadyNow())
  }

  signal(signal: NodeJS.Signals): void {
    this.#worker.process.kill(signal)
  }

  /** Signals that are sent together can be heard in any order. So each waits until the child has run since the last. */
  signalInOrder(signal: NodeJS.Signals): void {
    this.#lastSignal = this.#lastSignal.then(() => {
      this.signal(signal)
      return this.channel.call('ping', undefined, PING_MS)
    }, ignore)
  }
}

// What a child started ends with it, as it would with a dyno. Otherwise a recycle would free none of that.

const SIGTERM_MS = 2000
const SIGKILL_MS = 1000

/** Returns how many processes there were. */
export async function endLeftovers(family: Pick<Family, 'scan'>, childPid: number): Promise<number> {
  const left = (): Relative[] => family.scan().filter((one) => one.branch === childPid && isAlive(one))
  const signal = (name: NodeJS.Signals): number => left().filter(({ pid }) => send(pid, name)).length
  const found = childPid ? signal('SIGTERM') : 0
  if (found > 0 && !(await until(() => left().length === 0, { timeoutMs: SIGTERM_MS, everyMs: 25 })))
    await until(() => signal('SIGKILL') === 0, { timeoutMs: SIGKILL_MS, everyMs: 25 })
  return found
}

function send(pid: number, signal: NodeJS.Signals): boolean {
  try {
    return process.kill(pid, signal)
  } catch {
    // It has just ended, or is another user's by now.
    return false
  }
}

// Heroku and a terminal signal every process, and other platforms the manager alone. Passing on a signal that children
// have heard would double it, and many apps take a second one for "exit now". An idle shell tells which it was.

const PATIENCE_MS = 250
/** An earlier end was by a signal of its own. */
const RECENT_MS = 1000
/** It ends with us, when its input closes. */
const WAIT = "trap '' HUP USR1 USR2 TSTP TTIN; read line"

export class Witness {
  readonly #shell = spawn('/bin/sh', ['-c', WAIT], { stdio: ['pipe', 'ignore', 'ignore'], env: {} })
  readonly #end = new Promise<{ signal: NodeJS.Signals | null; at: number } | undefined>((resolve) => {
    this.#shell.on('exit', (_code, signal) => resolve({ signal, at: performance.now() }))
    this.#shell.on('error', () => resolve(undefined))
  })

  get pid(): number | undefined {
    return this.#shell.pid
  }

  /** True if the signal that we have just had went to the other processes too. */
  async saw(signal: NodeJS.Signals): Promise<boolean> {
    const end = await tryWithin(PATIENCE_MS, () => this.#end)
    return end?.signal === signal && performance.now() - end.at < RECENT_MS
  }
}

/** Runs the module once, and its default export if that is a function. Its other exports are the hooks. */
export async function runPreboot(file: string): Promise<StartHooks> {
  const loaded = await import(pathToFileURL(resolve(file)).href)
  // From CommonJS, `default` is the whole of module.exports.
  const exported = { ...loaded.default, ...loaded }
  const main = [loaded.default, loaded.default?.default].find((value) => typeof value === 'function')
  await main?.()
  return { beforeStart: exported.beforeStart, afterStart: exported.afterStart }
}

export interface StartHooks {
  beforeStart?(child: { index: number }): unknown
  afterStart?(child: { index: number; pid: number }): unknown
}
