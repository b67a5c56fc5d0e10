import type { Redis } from 'ioredis'
import { isRefusal } from './connection.js'

type Store = { redis: Redis }

export type Script<Result> = (store: Store, keys: string[], ...args: (string | number)[]) => Promise<Result>

/**
 * Scripts read the time from Redis, so that no two machines' clocks are ever compared. Where Redis refuses to publish a
 * message, it is kept for a while for a `ChannelPoller`.
 */
const PRELUDE = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function publish(channel, message)
  if type(redis.pcall('PUBLISH', channel, message)) == 'number' then return end
  redis.pcall('XADD', channel, 'MAXLEN', 250, '*', 'message', message)
  redis.pcall('PEXPIRE', channel, 30000)
end
`

/** For a script that returns the first bytes of a text. It ends between two characters. */
export const CLIP = `
local function clip(text, most)
  while most > 0 and math.floor((string.byte(text, most + 1) or 0) / 64) == 2 do most = most - 1 end
  return string.sub(text, 1, most)
end
`

let defined = 0

export function script<Result>(lua: string): Script<Result> {
  const name = `herokuJobs${defined++}`
  return (store, keys, ...args) => {
    const commands = store.redis as unknown as Record<string, ((...all: unknown[]) => Promise<Result>) | undefined>
    if (!commands[name]) store.redis.defineCommand(name, { lua: PRELUDE + lua })
    return commands[name]?.(keys.length, ...keys, ...args) as Promise<Result>
  }
}

const PUBLISH = script<null>(`for i = 2, #ARGV do publish(ARGV[i], ARGV[1]) end`)

export async function publish(store: Store, channels: string[], message = ''): Promise<void> {
  await PUBLISH(store, [], message, ...channels)
}

/** Undefined where Redis refuses to tell. */
export async function subscriberCounts(store: Store, channels: string[]): Promise<number[] | undefined> {
  const reply = (await store.redis.call('PUBSUB', ['NUMSUB', ...channels]).catch((error) => {
    if (!isRefusal(error)) throw error
  })) as unknown[] | undefined
  return reply && channels.map((_, index) => Number(reply[2 * index + 1]))
}

/** Redis's own clock, in milliseconds. */
export async function redisNow(store: Store): Promise<number> {
  const [seconds, micros] = await store.redis.time()
  return Number(seconds) * 1000 + Math.floor(Number(micros) / 1000)
}

const TRUSTED_MS = 120_000

/** Redis's clock with no command: its last reading, and the time since. */
export class RedisTime {
  #last: { redis: number; steady: number; date: number } | undefined

  set(redis: number): void {
    this.#last = { redis, steady: performance.now(), date: Date.now() }
  }

  /** Undefined when it is time to read it again. The steady clock may stand still while a machine is suspended. */
  get now(): number | undefined {
    if (!this.#last) return undefined
    const elapsedMs = performance.now() - this.#last.steady
    const isTrusted = elapsedMs < TRUSTED_MS && Math.abs(Date.now() - this.#last.date - elapsedMs) < 1000
    return isTrusted ? this.#last.redis + Math.floor(elapsedMs) : undefined
  }
}

/** JSON that starts with a time, as the scripts write it. */
export function withTime(field: string, now: number, value: object): string {
  return JSON.stringify({ [field]: now, ...value })
}

/** It changes with a restart or a failover, which drop the connections of the living too. */
export async function serverRunOf({ redis }: Store): Promise<string | undefined> {
  return /^run_id:(\w+)/m.exec(await redis.info('server'))?.[1]
}
