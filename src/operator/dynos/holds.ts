// Places a hold in Redis, where each process reads it with its beats.
import { randomUUID } from 'node:crypto'
import { ignore } from '../../base/time.js'
import type { Hold } from '../../core/fleet/beats.js'
import { keepRenewing, LEASE_MS } from '../../core/fleet/locks.js'
import { HAS_RUN_OUT } from '../../core/fleet/orders.js'
import { script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'

const PLACE = script<null>(`
local stored = redis.call('HGETALL', KEYS[1])
for i = 1, #stored, 2 do
  if cjson.decode(stored[i + 1]).expiresAt < now - ${LEASE_MS} then redis.call('HDEL', KEYS[1], stored[i]) end
end
redis.call('HSET', KEYS[1], ARGV[1], '{"expiresAt":' .. string.format('%d', now + ARGV[3]) .. ',' .. string.sub(ARGV[2], 2))
redis.call('PEXPIRE', KEYS[1], ${LEASE_MS})
`)

export interface PlacedHold {
  /** It could not be renewed for longer than its lease, at some time. */
  readonly hasLapsed: boolean
  lift(): Promise<void>
}

/** It lasts until it is lifted, or this process dies. */
export async function placeHold(store: Store, whom: Omit<Hold, 'id'>): Promise<PlacedHold> {
  const hold: Hold = { id: randomUUID(), ...whom }
  let placedAt = performance.now()
  let hasLapsed = false
  const isLapsed = (): boolean => hasLapsed || performance.now() - placedAt > LEASE_MS
  const place = async (): Promise<void> => {
    await PLACE(store, [store.keys.holds], hold.id, JSON.stringify(hold), LEASE_MS)
    hasLapsed = isLapsed()
    placedAt = performance.now()
  }
  await place()
  const stopRenewing = keepRenewing(place)
  return {
    get hasLapsed() {
      return isLapsed()
    },
    async lift() {
      stopRenewing()
      const lifted: Hold = { ...hold, id: `not ${hold.id}`, slot: hold.id }
      await PLACE(store, [store.keys.holds], hold.id, JSON.stringify(lifted), HAS_RUN_OUT).catch(ignore)
    },
  }
}
