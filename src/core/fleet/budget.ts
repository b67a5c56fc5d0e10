// Keeps all of our keys within one budget. Each write is counted against the space that was free at the last sweep.
// The process that uses that up, or finds the figure a minute old, sweeps.
import { ignore, keptFor } from '../../base/time.js'
import { STORED } from '../../features/list.js'
import { isOutOfMemory } from '../../redis/connection.js'
import { script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'
import { listProcesses } from './registry.js'

/** Shares of the budget. The rest is for keys that are not measured, and for writes during a sweep. */
const SHARE = { sweepAt: 0.85, trimTo: 0.75, events: 0.2, leastRoom: 0.02 }
const ROOM_KEPT_MS = 60_000
/** While one process sweeps, the others find this much free space. */
const CLAIM = { bytes: 2 ** 40, ms: 2000 }

const SPEND = script<number>(`
if redis.call('DECRBY', KEYS[1], ARGV[1]) >= 0 then return 0 end
redis.call('SET', KEYS[1], '${CLAIM.bytes}', 'PX', ${CLAIM.ms})
return 1
`)

/** Call it after a write. It never fails: the next write tries again. */
export async function spend(store: Store, bytes: number): Promise<void> {
  const key = store.keys.budget
  const sweepIfDue = async (): Promise<void> => {
    // With what the allocator and Redis's own structures add.
    if (!(await SPEND(store, [key], Math.ceil(bytes * 1.25) + 200))) return
    const roomBytes = Math.floor(await sweep(store))
    await store.redis
      .multi()
      .incrby(key, roomBytes - CLAIM.bytes)
      .pexpire(key, ROOM_KEPT_MS)
      .exec()
  }
  await sweepIfDue().catch(ignore)
}

const sweepsWhenFull = new WeakMap<Store, () => Promise<unknown>>()

/** A full Redis refuses the count too. Our keys may be why: after an upgrade, or a move to a smaller plan. */
export async function sweepingIfFull<Result>(store: Store, write: () => Promise<Result>): Promise<Result> {
  try {
    return await write()
  } catch (error) {
    if (!isOutOfMemory(error)) throw error
    const sweepIfDue = sweepsWhenFull.get(store) ?? keptFor(ROOM_KEPT_MS, () => sweep(store).catch(ignore))
    sweepsWhenFull.set(store, sweepIfDue)
    await sweepIfDue()
    return write()
  }
}

/** Resolves with the space that is left. Jobs, orders and heartbeats never make way. */
async function sweep(store: Store): Promise<number> {
  const budgetBytes = await budgetBytesOf(store)
  if (!budgetBytes) return CLAIM.bytes
  const trimEvents = async (): Promise<unknown> =>
    keepShare(store, store.keys.events, (budgetBytes * SHARE.events) / (await bytesOf(store, [store.keys.events])))
  let bytes = await usedBytesOf(store)
  for (const trim of [trimEvents, ...STORED.flatMap((load) => load().trims ?? [])]) {
    const excessBytes = bytes - budgetBytes * SHARE.trimTo
    if (excessBytes <= 0) break
    await trim(store, excessBytes)
    bytes = await usedBytesOf(store)
  }
  return Math.max(budgetBytes * SHARE.sweepAt - bytes, budgetBytes * SHARE.leastRoom)
}

// How much of Redis our keys take, and how much they may.

const SHARE_OF_MAXMEMORY = 0.1
const KEYS_A_CALL = 200

/** Lua. A hosted Redis may have no MEMORY command, and then the lengths are added up. */
export const SIZE_OF = `
local function sizeOf(key)
  local usage = redis.pcall('MEMORY', 'USAGE', key, 'SAMPLES', 0)
  if type(usage) ~= 'table' then return usage or 0 end
  local kind = redis.call('TYPE', key).ok
  local parts = kind == 'string' and { redis.call('GET', key) } or kind == 'hash' and redis.call('HGETALL', key)
    or kind == 'list' and redis.call('LRANGE', key, 0, -1) or kind == 'zset' and redis.call('ZRANGE', key, 0, -1)
    or kind == 'set' and redis.call('SMEMBERS', key)
  if not parts then return 0 end
  local bytes = #key + 100
  for _, part in ipairs(parts) do bytes = bytes + math.ceil(#part * 1.15) + 50 end
  return bytes
end
`

const SIZES = script<number[]>(`${SIZE_OF}
local sizes = {}
for index, key in ipairs(KEYS) do sizes[index] = sizeOf(key) end
return sizes
`)

/** Undefined where the server has no `maxmemory`, or does not say. */
export async function budgetBytesOf({ redis }: Store): Promise<number | undefined> {
  const info = await redis.info('memory').catch(ignore)
  return Math.floor(Number(/^maxmemory:(\d+)/m.exec(info ?? '')?.[1]) * SHARE_OF_MAXMEMORY) || undefined
}

export async function sizesOf(store: Store, names: string[]): Promise<Map<string, number>> {
  const sizes = new Map<string, number>()
  for (const left = [...new Set(names)]; left.length > 0; ) {
    const page = left.splice(0, KEYS_A_CALL)
    for (const [index, bytes] of (await SIZES(store, page)).entries()) sizes.set(page[index] ?? '', bytes)
  }
  return sizes
}

export async function bytesOf(store: Store, names: string[]): Promise<number> {
  return [...(await sizesOf(store, names)).values()].reduce((sum, bytes) => sum + bytes, 0)
}

/** All but locks and other small keys that soon expire, which only a SCAN would find. */
export async function usedBytesOf(store: Store): Promise<number> {
  const { keys } = store
  const live = await listProcesses(store)
  const ofFeatures = await Promise.all(STORED.map((load) => load().keysOf(store, live)))
  return bytesOf(store, [
    ...[keys.processes, keys.beats, keys.events, keys.queues],
    ...live.flatMap(({ boot, type }) => [keys.members(boot), keys.orders(boot), keys.dynos(type), keys.turns(type)]),
    ...ofFeatures.flat(),
  ])
}

/** Drops the oldest entries of a list. */
export async function keepShare({ redis }: Store, key: string, share: number): Promise<void> {
  if (share < 1) await redis.ltrim(key, 0, Math.max(0, Math.floor((await redis.llen(key)) * share) - 1))
}
