import type { Redis, RedisOptions } from 'ioredis'
import { messageOf } from '../base/text.js'
import { after, ignore, until } from '../base/time.js'
import type { Settings } from '../settings/table.js'
import { type Keys, keysFor } from './keys.js'

export interface Address {
  url: string
  /** Undefined leaves the choice to `tlsFor`. */
  verify?: boolean
  app: string | undefined
  onHeroku: boolean
}

type Listener = (message: string) => void

const COMMAND_TIMEOUT_MS = 2000
const CONNECT_TIMEOUT_MS = 5000
const LONGEST_RECONNECT_MS = 2000

/**
 * Heroku Key-Value Store signs its own certificate. It lives on EC2 host names and its passwords start with `p`.
 * For a Heroku app, loopback counts too: that is a tunnel to it, or a simulator.
 */
function isHerokuRedis({ url, onHeroku }: Address): boolean {
  const { hostname, password } = new URL(url)
  if (/^ec2-[\d-]+\.[a-z0-9.-]+\.amazonaws\.com$/.test(hostname)) return onHeroku || password.startsWith('p')
  return onHeroku && ['127.0.0.1', 'localhost', '[::1]'].includes(hostname)
}

export function tlsFor(address: Address): Pick<RedisOptions, 'tls'> {
  if (!/^rediss:/i.test(address.url)) return {}
  const { hostname } = new URL(address.url)
  const servername = /^[\d.]+$|:/.test(hostname) ? undefined : hostname
  return { tls: { servername, rejectUnauthorized: address.verify ?? !isHerokuRedis(address) } }
}

export function addressOf({ redisUrl, redisVerify, appName, dyno }: Settings): Address | undefined {
  return redisUrl ? { url: redisUrl, verify: redisVerify, app: appName, onHeroku: dyno !== undefined } : undefined
}

/**
 * One connection that both subscribes and runs commands (RESP3). It reconnects for ever, fails commands at once
 * while it is down, and never keeps the process alive.
 */
export class Store {
  readonly redis: Redis
  readonly keys: Keys
  /** Why the last connection failed, with the fix where we know one. */
  fault: string | undefined
  readonly #listeners = new Map<string, Set<Listener>>()
  #reconnect: NodeJS.Timeout | undefined
  #failures = 0
  #closed = false

  constructor(
    readonly address: Address,
    commandTimeoutMs = COMMAND_TIMEOUT_MS,
  ) {
    // Loaded here, so that an app with no Redis does not pay for it.
    const { Redis: Client } = require('ioredis') as typeof import('ioredis')
    this.keys = keysFor(address.app)
    this.redis = new Client(address.url, {
      ...tlsFor(address),
      connectionName: 'heroku-jobs',
      enableOfflineQueue: false,
      autoResubscribe: false,
      autoResendUnfulfilledCommands: false,
      commandTimeout: commandTimeoutMs,
      connectTimeout: CONNECT_TIMEOUT_MS,
      disconnectTimeout: 0,
      keepAlive: 30_000,
      // ioredis would reconnect on a timer that keeps the process alive.
      retryStrategy: () => null,
    })
    this.redis.setMaxListeners(0)
    this.redis.on('error', (error: Error) => {
      this.fault = explain(error)
    })
    this.redis.on('connect', () => this.redis.stream.unref())
    this.redis.on('ready', () => {
      this.#failures = 0
      this.fault = undefined
      if (this.#listeners.size > 0) this.redis.subscribe(...this.#listeners.keys()).catch(ignore)
    })
    this.redis.on('end', () => {
      if (this.#closed) return
      const delayMs = Math.min(LONGEST_RECONNECT_MS, 50 * 2 ** this.#failures++)
      this.#reconnect = after(delayMs, () => this.redis.connect().catch(ignore))
    })
    this.redis.on('message', (channel: string, message: string) => {
      for (const listener of this.#listeners.get(channel) ?? []) listener(message)
    })
  }

  get isUp(): boolean {
    return this.redis.status === 'ready'
  }

  /** Where it is, with no password. */
  get host(): string {
    return new URL(this.address.url).host
  }

  /** Waits for the first connection only: once one has failed, it answers at once. */
  async connected(timeoutMs = CONNECT_TIMEOUT_MS + 500): Promise<boolean> {
    await until(() => this.isUp || this.#failures > 0, { timeoutMs, everyMs: 2 })
    return this.isUp
  }

  /** The subscription outlives reconnects. */
  async listen(channel: string, listener: Listener): Promise<void> {
    this.#listeners.set(channel, (this.#listeners.get(channel) ?? new Set()).add(listener))
    if (this.isUp) await this.redis.subscribe(channel).catch(ignore)
  }

  /** Removes one listener, or all of the channel's. */
  unlisten(channel: string, listener?: Listener): void {
    const listeners = this.#listeners.get(channel)
    if (listener && listeners?.delete(listener) && listeners.size > 0) return
    this.#listeners.delete(channel)
    if (this.isUp) this.redis.unsubscribe(channel).catch(ignore)
  }

  /** Drops a connection that has stopped answering, so that a new one is made. */
  reset(): void {
    this.redis.stream?.destroy()
  }

  close(): void {
    this.#closed = true
    clearTimeout(this.#reconnect)
    this.redis.disconnect()
  }
}

function explain(error: Error): string {
  const message = messageOf(error)
  return /certificate/i.test(message) ? `${message}; if you trust this server, set JOBS_REDIS_VERIFY=false` : message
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
