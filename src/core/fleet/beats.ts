// A process's heartbeat. Hosted Redis is often billed by the command, so a beat with no news is a short one.
import { matcher, namesOfProcess } from '../../base/dyno-name.js'
import { parseObject } from '../../base/text.js'
import { sleep, until } from '../../base/time.js'
import { RedisTime, script, withTime } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'
import type { LiveOrder } from './orders.js'
import { BEAT_MS, type Beat, DISCONNECTED_MS, KEPT_MS, type ProcessRecord } from './registry.js'

/** Redis's time, and the orders, siblings, called origins and holds as they are stored. */
type Stored = [number, string[], string[], string[], string[]]

/** After Redis has lost its data, every process has beaten again within this time. */
const HEALED_MS = BEAT_MS + 2000

const BEAT = script<Stored>(`
local processes, beats, members, dynos, orders, called, holds, healing = unpack(KEYS)
local id, dyno, json, keptMs, liveMs = ARGV[1], ARGV[2], ARGV[3], tonumber(ARGV[4]), tonumber(ARGV[5])
local record = '{"beatAt":' .. string.format('%d', now) .. ',' .. string.sub(json, 2)
redis.call('HSET', processes, id, record)
if redis.call('ZADD', beats, now, id) == 1 and ARGV[6] == 'again' then redis.call('SET', healing, id, 'PX', ${HEALED_MS}) end
redis.call('SADD', members, id)
redis.call('ZADD', dynos, now, dyno)
redis.call('ZREMRANGEBYSCORE', dynos, 0, now - liveMs)
for _, old in ipairs(redis.call('ZRANGEBYSCORE', beats, 0, now - keptMs, 'LIMIT', 0, 10)) do
  redis.call('ZREM', beats, old)
  redis.call('HDEL', processes, old)
end
for _, key in ipairs(KEYS) do
  if key ~= holds and key ~= healing then redis.call('PEXPIRE', key, keptMs) end
end
for i = 7, #ARGV do publish(ARGV[i], record) end
local siblings = {}
for _, member in ipairs(redis.call('SMEMBERS', members)) do
  local sibling = redis.call('HGET', processes, member)
  if not sibling then redis.call('SREM', members, member)
  elseif member ~= id then table.insert(siblings, sibling) end
end
return { now, redis.call('HVALS', orders), siblings, redis.call('ZRANGE', called, 0, -1), redis.call('HVALS', holds) }
`)

/** Waits while the list of processes may be short because Redis has just lost its data. So may an empty one be. */
export async function awaitWholeRegistry({ redis, keys }: Store, signal?: AbortSignal): Promise<void> {
  await until(async () => (await redis.exists(keys.beats)) === 1, { timeoutMs: HEALED_MS, everyMs: 250, signal })
  await sleep(Math.max(0, await redis.pttl(keys.healing)), signal)
}

/** The beats of one process. */
export class Beats {
  readonly #time = new RedisTime()
  #siblings: string[] = []
  #hasOrders = false
  #countedAt = 0

  async send(store: Store, record: ProcessRecord, announce: boolean): Promise<Beat> {
    const now = announce ? undefined : this.#time.now
    const short = now === undefined ? undefined : await this.#short(store, record, now)
    const stored = short ?? (await this.#full(store, record, announce))
    const beat = beatOf(record, stored)
    this.#siblings = beat.siblings.map(({ id }) => id)
    this.#hasOrders = stored[1].length > 0
    return beat
  }

  /** It also renews each key's expiry, and finds new siblings. */
  async #full(store: Store, record: ProcessRecord, announce: boolean): Promise<Stored> {
    const { keys } = store
    const { id, dyno, type, boot } = record
    const stored = await BEAT(
      store,
      [
        keys.processes,
        keys.beats,
        keys.members(boot),
        keys.dynos(type),
        keys.orders(boot),
        keys.called(boot),
        keys.holds,
        keys.healing,
      ],
      ...[id, dyno, JSON.stringify(record), KEPT_MS, DISCONNECTED_MS, this.#countedAt > 0 ? 'again' : 'first'],
      ...(announce ? [keys.channels.changes, keys.channels.siblings(boot)] : []),
    )
    this.#time.set(stored[0])
    this.#countedAt = stored[0]
    return stored
  }

  /** Undefined if a full beat is needed: Redis has lost the record, or has something new for this boot. */
  async #short({ redis, keys }: Store, record: ProcessRecord, now: number): Promise<Stored | undefined> {
    const { id, dyno, type, boot } = record
    // Turns count the dynos that have been heard of within DISCONNECTED_MS.
    const isCountDue = now - this.#countedAt > 1.5 * BEAT_MS
    if (isCountDue) this.#countedAt = now
    const [added, news, orders, siblings, counted] = await Promise.all([
      redis.hset(keys.processes, id, withTime('beatAt', now, record)),
      redis.exists(keys.holds, keys.called(boot), ...(this.#hasOrders ? [] : [keys.orders(boot)])),
      this.#hasOrders ? redis.hvals(keys.orders(boot)) : [],
      this.#siblings.length > 0 ? redis.hmget(keys.processes, ...this.#siblings) : [],
      isCountDue ? redis.zadd(keys.dynos(type), 'XX', 'CH', now, dyno) : 1,
    ])
    if (added > 0 || news > 0 || counted === 0) return undefined
    return [now, orders, siblings.flatMap((json) => json ?? []), [], []]
  }
}

function beatOf(record: ProcessRecord, [now, orders, siblings, called, holds]: Stored): Beat {
  const live = <One>(all: string[]) =>
    all
      .flatMap((json) => parseObject<One & { expiresAt?: number }>(json) ?? [])
      .map(({ expiresAt, ...rest }) => ({ ...rest, leftMs: expiresAt === undefined ? undefined : expiresAt - now }))
  const isHeld = ({ patterns, except, app = record.app }: Hold): boolean =>
    record.takesJobs &&
    except !== record.dyno &&
    (record.app ?? app) === app &&
    patterns.some((pattern) => matcher(pattern)(namesOfProcess(record)))
  const drains = live<Hold>(holds)
    .filter(isHeld)
    .map(({ id, slot, leftMs }): LiveOrder => ({ id, kind: 'drain', slot, targets: [record.id], leftMs }))
  return {
    orders: [...live<LiveOrder>(orders), ...drains],
    siblings: siblings.flatMap((json) => parseObject<ProcessRecord>(json) ?? []),
    called,
  }
}

// An order reaches only the boots that its sender has seen. A hold is for those that are still to come: each process
// reads the holds with its first beat, before it takes a job.

export interface Hold {
  id: string
  /** The id of a hold that was lifted, and whose place this one takes. */
  slot?: string
  patterns: string[]
  /** The sender's own dyno. */
  except?: string
  /** Set where it leaves the platform's other apps alone. */
  app?: string
}
