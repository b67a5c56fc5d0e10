// Restarts that Heroku has accepted. The old boot may live on for minutes under its replacement's name, as with
// preboot, and a second call would then restart the replacement.
import { script } from './script.js'
import type { Store } from './store.js'

/** Twice the 3 minutes for which preboot leaves the traffic with the old dyno. */
export const LINGERS_MS = 360_000
const KEPT_MS = 3_600_000

interface Started {
  id: string
  origin?: string
}

/** A process of an older release stands for itself. */
export function originOf({ origin, id }: Started): string {
  return origin ?? id
}

export function originsOf(processes: Started[]): string[] {
  return [...new Set(processes.map(originOf))]
}

const NOTE = script<null>(`
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now - ${KEPT_MS})
for _, origin in ipairs(ARGV) do redis.call('ZADD', KEYS[1], now, origin) end
redis.call('PEXPIRE', KEYS[1], ${LINGERS_MS})
`)

/** The boot's heartbeats keep it. A dyno with no guard has only its name, which is then both its boot and its origin. */
export async function noteCall(store: Store, boot: string, origins: string[]): Promise<void> {
  await NOTE(store, [store.keys.called(boot)], ...origins)
}

const AGE = script<number | null>(`
local at = redis.call('ZSCORE', KEYS[1], ARGV[1])
if at then return now - at end
`)

/** Infinity if there was no call. */
export async function callAgeMs(store: Store, boot: string, origin: string): Promise<number> {
  return (await AGE(store, [store.keys.called(boot)], origin)) ?? Number.POSITIVE_INFINITY
}
