import { ignore, systemClock } from '../../base/time.js'
import { script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'

/** Whatever is leased falls free this long after its holder dies. */
export const LEASE_MS = 8000
const RENEW_MS = 2000

/**
 * `restart` is the dyno's mutex. `call` is held by whoever calls the API for a boot, be it a worker or an operator.
 * `caller` outlasts that, to show that someone else may have called.
 * `episode` and `nonce` make the log receiver act once. `watch` is held by the one process of a type that looks for a leak.
 * `backlog` is held by the one process that checks a set of queues against JOBS_MAX_LATENCY.
 */
export type LockName = 'restart' | 'call' | 'caller' | 'episode' | 'nonce' | 'watch' | 'backlog'

const TAKE = script<number>(`
local owner = redis.call('GET', KEYS[1])
if owner and owner ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1
`)

const FREE = script<number>(`
if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end
return 0
`)

export interface Lock {
  /** Takes it, or renews it for its owner. */
  take(lastsMs?: number): Promise<boolean>
  free(): Promise<void>
}

export function lock(store: Store, name: LockName, subject: string, owner: string): Lock {
  const keys = [store.keys.lock(name, subject)]
  return {
    take: async (lastsMs = LEASE_MS) => (await TAKE(store, keys, owner, Math.ceil(lastsMs))) === 1,
    free: async () => void (await FREE(store, keys, owner)),
  }
}

/** Renews a lease until the returned function is called. A failed renewal is left to the next. */
export function keepRenewing(renew: () => Promise<unknown>, clock = systemClock): () => void {
  const tick = (): void => {
    stop = clock.after(RENEW_MS, tick)
    renew().catch(ignore)
  }
  let stop = clock.after(RENEW_MS, tick)
  return () => stop()
}

// Restarts that Heroku has accepted. The old boot may live on for minutes under its replacement's name, as with
// preboot, and a second call would then restart the replacement.

/** Twice the 3 minutes for which preboot leaves the traffic with the old dyno. */
export const LINGERS_MS = 360_000
const CALL_KEPT_MS = 3_600_000

const NOTE = script<null>(`
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now - ${CALL_KEPT_MS})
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

// Jobs that a memory restart has interrupted, where their queue cannot record that.

const CUT_KEPT_MS = 3 * 86_400_000

interface Named {
  queue?: string
  id?: string
}

const cutKeyOf = (store: Store, { queue = '', id }: Named): string => store.keys.lock('cut', `${queue}/${id}`)

export async function noteInterrupted(store: Store, job: Named): Promise<void> {
  await store.redis.set(cutKeyOf(store, job), '1', 'PX', CUT_KEPT_MS)
}

export async function wasInterrupted(store: Store, job: Named): Promise<boolean> {
  return (await store.redis.exists(cutKeyOf(store, job))) > 0
}
