import { connect } from 'node:net'
import type { Command, Redis, RedisOptions } from 'ioredis'
import { messageOf } from '../base/text.js'
import { after, afterFreeTime, cancel, ignore, nextTurn } from '../base/time.js'
import type { Settings } from '../settings/table.js'

const CONNECT_TIMEOUT_MS = 5000
const LONGEST_RECONNECT_MS = 2000

/**
 * It reconnects for ever, fails commands at once while it is down, and never keeps the process alive. Its timeouts are
 * our own: those of ioredis fire after a blocked event loop, while the reply is waiting to be read.
 */
export class Connection {
  readonly redis: Redis
  /** Why it last failed, with the fix where we know one. */
  fault: string | undefined
  #error: Error | undefined
  #reconnect: NodeJS.Timeout | undefined
  #failures = 0
  #wasReady = false
  #hasMetPrimary = false
  #leftReplicaAt = Number.NEGATIVE_INFINITY
  #closed = false
  #stopConnectTimeout: () => void = ignore
  #endFirstTry: () => void = ignore
  readonly #firstTry = new Promise<void>((resolve) => {
    this.#endFirstTry = resolve
  })

  constructor(
    private readonly address: Address,
    commandTimeoutMs: number,
  ) {
    // Loaded here, so that an app with no Redis does not pay for it.
    const { Redis: Client } = require('ioredis') as typeof import('ioredis')
    const limit = (command: Command): void => {
      const stop = afterFreeTime(commandTimeoutMs, () => this.#drop(new Error('Command timed out'), command))
      command.promise.then(stop, stop)
    }
    class WithTimeouts extends Client {
      override sendCommand(...all: Parameters<Redis['sendCommand']>): unknown {
        limit(all[0])
        return super.sendCommand(...all)
      }
    }
    this.redis = new WithTimeouts(address.url, {
      ...tlsFor(address),
      connectionName: 'heroku-jobs',
      enableOfflineQueue: false,
      autoResubscribe: false,
      autoResendUnfulfilledCommands: false,
      connectTimeout: 0,
      disconnectTimeout: 0,
      keepAlive: 30_000,
      // ioredis would reconnect on a timer that keeps the process alive.
      retryStrategy: () => null,
      reconnectOnError: ({ message }) => {
        if (IS_REPLICA.test(message)) this.#leaveReplica()
        return false
      },
    })
    this.redis.on('error', (error: Error & { command?: { name: string } }) => {
      this.#error ??= error
      // ioredis falls back by itself only for the two usual refusals.
      if (
        error.command?.name === 'hello' &&
        /hello|resp3|protocol/i.test(error.message) &&
        !/^(NOAUTH|WRONGPASS)/.test(error.message)
      )
        this.redis.options.protocol = 2
    })
    this.redis.on('connecting', () => {
      this.#stopConnectTimeout = afterFreeTime(CONNECT_TIMEOUT_MS, () => this.#drop(new Error('connect ETIMEDOUT')))
    })
    this.redis.on('connect', () => {
      this.#stopConnectTimeout()
      this.redis.stream.unref()
    })
    this.redis.on('ready', () => {
      this.#failures = 0
      this.#wasReady = true
      this.fault = undefined
      this.#endFirstTry()
      void this.checkRole()
    })
    this.redis.on('end', () => void this.#onEnd())
  }

  get isUp(): boolean {
    return this.redis.status === 'ready'
  }

  /** Known once it is up. ioredis falls back to RESP2 without a word. */
  get hasResp3(): boolean {
    return this.redis.condition?.protocol !== 2
  }

  /** Waits for the first try only. */
  async connected(timeoutMs = CONNECT_TIMEOUT_MS + 500): Promise<boolean> {
    let stop: () => void = ignore
    const late = new Promise<void>((resolve) => {
      stop = afterFreeTime(timeoutMs, resolve)
    })
    await Promise.race([this.#firstTry, late])
    stop()
    return this.isUp
  }

  /** After a failover an open connection stays on the old primary. One that only reads or listens gets no error. */
  async checkRole(): Promise<void> {
    const info = (this.isUp && (await this.redis.info('replication').catch(ignore))) || ''
    this.#hasMetPrimary ||= /^role:master/m.test(info)
    if (/^role:(slave|replica)/m.test(info) && this.#hasMetPrimary) this.#leaveReplica()
  }

  async checkAlive(): Promise<void> {
    if (this.isUp) await this.redis.ping().catch(ignore)
  }

  reset(): void {
    this.redis.stream?.destroy()
  }

  close(): void {
    this.#closed = true
    cancel(this.#reconnect)
    this.redis.disconnect()
  }

  /** A connection that has stopped answering makes way for a new one. */
  #drop(error: Error, command?: Command): void {
    command?.reject(error)
    this.redis.stream?.destroy(error)
  }

  /** Not in a tight loop: the address may not have moved yet. */
  #leaveReplica(): void {
    this.fault = ON_REPLICA
    this.#hasMetPrimary = true
    if (performance.now() - this.#leftReplicaAt < LONGEST_RECONNECT_MS) return
    this.#leftReplicaAt = performance.now()
    void nextTurn().then(() => this.reset())
  }

  async #onEnd(): Promise<void> {
    const [error, wasReady] = [this.#error, this.#wasReady]
    this.#error = undefined
    this.#wasReady = false
    this.#stopConnectTimeout()
    if (this.#closed) return this.#endFirstTry()
    if (!wasReady) this.fault = await explainFailure(error ?? new Error('the connection is closed'), this.address.url)
    else if (error) this.fault = explain(error)
    this.#endFirstTry()
    const delayMs = Math.min(LONGEST_RECONNECT_MS, 50 * 2 ** this.#failures++)
    if (!this.#closed) this.#reconnect = after(delayMs, () => this.redis.connect().catch(ignore))
  }
}

// Where a Redis is, and whether its certificate is checked.

export interface Address {
  url: string
  /** Undefined leaves the choice to the platform. */
  verify?: boolean
  app: string | undefined
  platform?: { isSelfSignedRedis(url: URL): boolean }
}

export function tlsFor({ url, verify, platform }: Address): Pick<RedisOptions, 'tls'> {
  if (!/^rediss:/i.test(url)) return {}
  const parsed = new URL(url)
  const servername = /^[\d.]+$|:/.test(parsed.hostname) ? undefined : parsed.hostname
  return { tls: { servername, rejectUnauthorized: verify ?? !platform?.isSelfSignedRedis(parsed) } }
}

export function addressOf(settings: Settings, platform: Address['platform']): Address | undefined {
  const { redisUrl, redisVerify, appName } = settings
  return redisUrl ? { url: redisUrl, verify: redisVerify, app: appName, platform } : undefined
}

// Why Redis could not be used, in words that name the fix.

export const IS_REPLICA = /\b(READONLY|MASTERDOWN)\b/
export const ON_REPLICA = 'it is a replica, as after a failover'
export const FEWER_CONNECTIONS = 'run fewer processes (JOBS_PROCESSES, else WEB_CONCURRENCY), or choose a larger plan'
export const ALLOW_PUB_SUB = "Give the Redis user our channels, as in ACL SETUSER NAME +@pubsub '&heroku-jobs:*'."
export const ALLOW_ALL =
  "Give the Redis user what we need: ACL SETUSER NAME '~heroku-jobs:*' '&heroku-jobs:*' +@all -@dangerous +info."

const IS_FULL = /max number of clients/i
const WAS_DROPPED = /EPIPE|ECONNRESET|connection is closed|socket disconnected|isn't writeable/i
const GREETING_MS = 1000

export function explain(error: Error): string {
  // Redis quotes the arguments of a command that it does not know, and those of HELLO hold the password.
  const message = messageOf(error).replace(/,? with args beginning with.*/s, '')
  if (/isn't writeable/.test(message)) return 'the connection is closed'
  if (IS_FULL.test(message)) return `it has reached maxclients, its cap on connections; ${FEWER_CONNECTIONS}`
  return /certificate/i.test(message) ? `${message}; if you trust this server, set JOBS_REDIS_VERIFY=false` : message
}

/** For a connection that was never ready. A full server says so and hangs up, and a client that writes first misses that. */
export async function explainFailure(error: Error, url: string): Promise<string> {
  const message = explain(error)
  if (!WAS_DROPPED.test(message)) return message
  const greeting = await greetingOf(new URL(url))
  if (IS_FULL.test(greeting)) return explain(new Error(greeting))
  // Over TLS it cannot say why.
  const other = /^rediss:/i.test(url) ? '' : ', or when it needs TLS (rediss://)'
  return `it hung up at once, as it does at maxclients, its cap on connections${other}; if it is full, ${FEWER_CONNECTIONS}`
}

/** It is at `maxmemory`. A transaction gives the reason with each command that was refused. */
export function isOutOfMemory(error: unknown): boolean {
  const { previousErrors = [] } = error as { previousErrors?: unknown[] }
  return [error, ...previousErrors].some((one) => /\bOOM command not allowed/.test(messageOf(one)))
}

/** The user lacks a permission, or the server has the command turned off. Asking again will not help. */
export function isRefusal(error: unknown): boolean {
  return /^NOPERM|^ERR unknown (sub)?command/i.test(messageOf(error))
}

/** No server answered at all. */
export function isOutOfReach(fault: string | undefined): boolean {
  return fault === undefined || /ETIMEDOUT|ECONNREFUSED|ENOTFOUND|EAI_AGAIN|E\w+UNREACH/.test(fault)
}

async function greetingOf({ hostname, port }: URL): Promise<string> {
  const socket = connect(Number(port || 6379), hostname.replace(/^\[|\]$/g, ''))
    .unref()
    .on('error', ignore)
  const stopWaiting = afterFreeTime(GREETING_MS, () => socket.destroy())
  const greeting = await new Promise((resolve) => socket.once('data', resolve).once('close', () => resolve('')))
  stopWaiting()
  socket.destroy()
  return String(greeting)
}
