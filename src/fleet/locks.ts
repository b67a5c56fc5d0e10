import { ignore, systemClock } from '../base/time.js'
import { script } from './script.js'
import type { Store } from './store.js'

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
