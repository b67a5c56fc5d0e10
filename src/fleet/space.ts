// How much of Redis our keys take, and how much they may.
import { parseObject } from '../base/text.js'
import { ignore } from '../base/time.js'
import { historyKeys } from './keys.js'
import { listProcesses } from './registry.js'
import { script } from './script.js'
import type { Store } from './store.js'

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

export interface StoredHistory {
  /** Its entry in the index. */
  member: string
  id: string
  isLive: boolean
  bytes: number
}

export interface Space {
  /** All but locks and other small keys that soon expire, which only a SCAN would find. */
  bytes: number
  eventBytes: number
  interruptedBytes: number
  /** The oldest first. */
  histories: StoredHistory[]
}

export async function measureSpace(store: Store): Promise<Space> {
  const { keys, redis } = store
  const [live, members] = await Promise.all([listProcesses(store), redis.zrange(keys.histories, '0', '-1')])
  const owners = members.map((member) => ({ member, id: parseObject<{ id: string }>(member)?.id ?? '' }))
  const interrupted = [keys.interrupted, keys.interruptedJobs, keys.interruptedBare]
  const sizes = await sizesOf(store, [
    ...[keys.processes, keys.beats, keys.events, keys.queues, keys.histories, keys.quarantine, keys.bisect],
    ...interrupted,
    keys.outbox,
    ...live.flatMap(({ boot, type }) => [keys.members(boot), keys.orders(boot), keys.dynos(type), keys.turns(type)]),
    ...live.flatMap(({ dyno, type }) => [keys.lives(dyno), keys.lives(type), keys.traced(type)]),
    ...owners.flatMap(({ id }) => historyKeys(keys, id)),
  ])
  const sum = (names: Iterable<string>): number => [...names].reduce((total, name) => total + (sizes.get(name) ?? 0), 0)
  const liveIds = new Set(live.map(({ id }) => id))
  return {
    bytes: sum(sizes.keys()),
    eventBytes: sum([keys.events]),
    interruptedBytes: sum(interrupted),
    histories: owners.map((owner) => ({
      ...owner,
      isLive: liveIds.has(owner.id),
      bytes: sum(historyKeys(keys, owner.id)),
    })),
  }
}

async function sizesOf(store: Store, names: string[]): Promise<Map<string, number>> {
  const sizes = new Map<string, number>()
  for (const left = [...new Set(names)]; left.length > 0; ) {
    const page = left.splice(0, KEYS_A_CALL)
    for (const [index, bytes] of (await SIZES(store, page)).entries()) sizes.set(page[index] ?? '', bytes)
  }
  return sizes
}
