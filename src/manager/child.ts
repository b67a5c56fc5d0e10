import cluster, { type Worker } from 'node:cluster'
import { ignore, steadyNow } from '../base/time.js'
import { variablesForChild } from '../settings/environment.js'
import { type Briefing, Channel, type ChildCalls, type ManagerCalls, type Status } from './channel/channel.js'

/** A child has booted once it has been ready for the first time span, or has lived for the second. */
const READY_MS = 1000
const ALIVE_MS = 15_000
const NEWBORN_MS = 100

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
  status: Status | undefined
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

  update(status: Status): void {
    this.status = status
    if (status.ready) this.#readyAt = Math.min(this.#readyAt, steadyNow())
  }

  signal(signal: NodeJS.Signals): void {
    this.#worker.process.kill(signal)
  }
}
