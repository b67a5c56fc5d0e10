import type { Redis } from 'ioredis'
import { cancel, coalesce, every, ignore } from '../base/time.js'
import { type Address, Connection, explain, isRefusal } from './connection.js'
import { type Keys, keysFor } from './keys.js'
import { redisNow } from './script.js'

type Listener = (message: string) => void

const COMMAND_TIMEOUT_MS = 2000
/** With a reconnect, this finds a failover within 10 s. */
const CHECK_MS = 4000

/** Runs commands and subscribes on one connection (RESP3), or on two where the server has only RESP2. */
export class Store {
  readonly redis: Redis
  readonly keys: Keys
  readonly #main: Connection
  #subscriber: Connection | undefined
  readonly #poller: ChannelPoller
  #refusal: string | undefined
  readonly #listeners = new Map<string, Set<Listener>>()
  readonly #readyListeners = new Set<() => void>()
  readonly #timer = every(CHECK_MS, () => {
    void this.#main.checkRole()
    void this.#subscriber?.checkAlive()
    // Once the permission is given, messages are no longer kept for the poller.
    if (this.#refusal) void this.#subscribe(this.#subscribing)
  })

  constructor(
    readonly address: Address,
    private readonly commandTimeoutMs = COMMAND_TIMEOUT_MS,
  ) {
    this.keys = keysFor(address.app)
    this.#main = this.#connect(() => {
      // The subscriber may be on a server that the address has left.
      if (this.#subscriber?.isUp) this.#subscriber.reset()
      if (this.#listeners.size > 0 && this.#subscribing !== this.#main) return
      void this.#subscribe(this.#main)
      for (const listener of this.#readyListeners) listener()
    })
    this.redis = this.#main.redis
    this.#poller = new ChannelPoller(this.redis, this.#deliver)
  }

  get isUp(): boolean {
    return this.#main.isUp
  }

  /** Why the last connection failed, with the fix where we know one. */
  get fault(): string | undefined {
    return this.#main.fault
  }

  /** Why nothing can be heard, though commands work. */
  get deafness(): string | undefined {
    return this.#subscriber?.isUp === false ? this.#subscriber.fault : undefined
  }

  /** Redis's reply, if it refuses to let us subscribe. Messages then come by polling. */
  get refusal(): string | undefined {
    return this.#refusal
  }

  /** How many a process that listens takes. */
  get connections(): number {
    return this.#main.hasResp3 ? 1 : 2
  }

  /** Where it is, with no password. */
  get host(): string {
    return new URL(this.address.url).host
  }

  /** Waits for the first connection only: once one has failed, it answers at once. */
  async connected(timeoutMs?: number): Promise<boolean> {
    await this.#main.connected(timeoutMs)
    await this.#subscriber?.connected(timeoutMs)
    return this.isUp
  }

  /** After each connect, when no announcement can be missed any more. Returns the way to stop. */
  onReady(listener: () => void): () => void {
    this.#readyListeners.add(listener)
    return () => this.#readyListeners.delete(listener)
  }

  /** The subscription outlives reconnects. */
  async listen(channel: string, listener: Listener): Promise<void> {
    this.#listeners.set(channel, (this.#listeners.get(channel) ?? new Set()).add(listener))
    if (!this.isUp) return
    const connection = this.#subscribing
    if (!connection.isUp) await connection.connected()
    await this.#subscribe(connection, [channel])
  }

  /** Removes one listener, or all of the channel's. */
  unlisten(channel: string, listener?: Listener): void {
    const listeners = this.#listeners.get(channel)
    if (listener && listeners?.delete(listener) && listeners.size > 0) return
    this.#listeners.delete(channel)
    this.#poller.remove(channel)
    const { isUp, redis } = this.#subscriber ?? this.#main
    if (isUp) redis.unsubscribe(channel).catch(ignore)
  }

  close(): void {
    cancel(this.#timer)
    this.#poller.stop()
    this.#main.close()
    this.#subscriber?.close()
  }

  /** The second connection is made when it is first needed. */
  get #subscribing(): Connection {
    if (this.#main.hasResp3 && !this.#subscriber) return this.#main
    this.#subscriber ??= this.#connect(async (subscriber) => {
      await this.#subscribe(subscriber)
      if (this.isUp) for (const listener of this.#readyListeners) listener()
    })
    return this.#subscriber
  }

  #connect(onReady: (connection: Connection) => unknown): Connection {
    const connection = new Connection(this.address, this.commandTimeoutMs)
    connection.redis.on('ready', () => onReady(connection))
    connection.redis.on('message', this.#deliver)
    return connection
  }

  readonly #deliver = (channel: string, message: string): void => {
    for (const listener of this.#listeners.get(channel) ?? []) listener(message)
  }

  /** Any other failure is a lost connection, and the next one subscribes again. */
  async #subscribe({ redis }: Connection, some?: string[]): Promise<void> {
    const channels = (!this.#refusal && some) || [...this.#listeners.keys()]
    if (channels.length === 0) return
    try {
      await redis.subscribe(...channels)
      this.#refusal = undefined
      this.#poller.stop()
    } catch (error) {
      if (!isRefusal(error)) return
      this.#refusal = explain(error as Error)
      await this.#poller.add(channels, (channel) => this.#listeners.has(channel)).catch(ignore)
    }
  }
}

const shared = new Map<string, { store: Store; users: number }>()

/** The guard, `quarantine()` and a mounted log receiver use one connection between them. */
export function shareStore(address: Address): { store: Store; release(): void } {
  const name = JSON.stringify([address.url, address.verify, address.app])
  const entry = shared.get(name) ?? { store: new Store(address), users: 0 }
  shared.set(name, entry)
  entry.users++
  return {
    store: entry.store,
    release() {
      if (--entry.users > 0) return
      shared.delete(name)
      entry.store.close()
    },
  }
}

// Stands in for subscriptions where Redis refuses pub/sub. There, `publish` in script.ts writes each message to a stream
// that has its channel's name.

const POLL_MS = 400

export class ChannelPoller {
  /** For each channel, the id of the last message that was delivered. */
  readonly #lastIds = new Map<string, string>()
  #timer: NodeJS.Timeout | undefined

  constructor(
    readonly redis: Redis,
    private readonly deliver: (channel: string, message: string) => void,
  ) {}

  /** Delivers what is published from now on. `isWanted` is asked once Redis has told its time. */
  async add(channels: string[], isWanted: (channel: string) => boolean): Promise<void> {
    const now = await redisNow(this)
    for (const channel of channels.filter(isWanted))
      if (!this.#lastIds.has(channel)) this.#lastIds.set(channel, String(now - 1))
    this.#timer ??= every(POLL_MS, () => this.#poll().catch(ignore))
  }

  remove(channel: string): void {
    this.#lastIds.delete(channel)
  }

  stop(): void {
    cancel(this.#timer)
    this.#timer = undefined
    this.#lastIds.clear()
  }

  readonly #poll = coalesce(async () => {
    if (this.#lastIds.size === 0) return
    const streams = await this.redis.xread('STREAMS', ...this.#lastIds.keys(), ...this.#lastIds.values())
    for (const [channel, entries] of streams ?? []) {
      for (const [id, [, message = '']] of entries) {
        if (!this.#lastIds.has(channel)) break
        this.#lastIds.set(channel, id)
        this.deliver(channel, message)
      }
    }
  })
}
