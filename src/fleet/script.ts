import type { Store } from './store.js'

export type Script<Result> = (store: Store, keys: string[], ...args: (string | number)[]) => Promise<Result>

/** Scripts read the time from Redis, so that no two machines' clocks are ever compared. */
const PRELUDE = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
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

/** Redis's own clock, in milliseconds. */
export async function redisNow(store: Store): Promise<number> {
  const [seconds, micros] = await store.redis.time()
  return Number(seconds) * 1000 + Math.floor(Number(micros) / 1000)
}
