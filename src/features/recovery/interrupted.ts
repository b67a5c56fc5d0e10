// An index of the jobs that were set aside. The job itself stays in its queue's failed set. The index holds a copy,
// because another job's `removeOnFail` may trim that set. If the Redis budget is used up, a job is listed with no copy.
import { parseObject } from '../../base/text.js'
import type { Stored } from '../../core/feature.js'
import { budgetBytesOf, SIZE_OF, spend } from '../../core/fleet/budget.js'
import type { QueueAddress } from '../../core/fleet/queues.js'
import type { InterruptedJob } from '../../core/jobs/attached.js'
import { CLIP, redisNow, script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'

const KEPT_INTERRUPTED = 10_000
const KEPT_INTERRUPTED_MS = 90 * 86_400_000

/** Shares of the budget. No copy is dropped for a later one: it may be all that is left of its job. */
const SHARE = { copy: 0.5, bare: 0.6 }

export const LOST_LOCK_FIX = 'A job that blocks the event loop needs a longer lockDuration, or a sandboxed processor.'

function fieldOf({ queue, id }: InterruptedId): string {
  return JSON.stringify([queue.prefix, queue.name, id])
}

export type Kept = 'copy' | 'bare' | 'nothing'

const ADD = script<Kept>(`${SIZE_OF}
local index, copies, bare = unpack(KEYS)
local old = math.max(redis.call('ZCOUNT', index, 0, now - ${KEPT_INTERRUPTED_MS}), redis.call('ZCARD', index) + 1 - ${KEPT_INTERRUPTED})
local gone = old > 0 and redis.call('ZRANGE', index, 0, math.min(old, 100) - 1) or {}
table.insert(gone, ARGV[1])
redis.call('ZREM', index, unpack(gone))
redis.call('HDEL', copies, unpack(gone))
redis.call('HDEL', bare, unpack(gone))
local budget = tonumber(ARGV[4])
local used = budget > 0 and sizeOf(index) + sizeOf(copies) + sizeOf(bare) or 0
-- The allocator rounds a size up by as much as a quarter.
local function fits(json, share) return budget == 0 or used + #json * 1.25 <= budget * share end
local kept = ARGV[2] ~= '' and fits(ARGV[2], ${SHARE.copy}) and 'copy' or fits(ARGV[3], ${SHARE.bare}) and 'bare' or 'nothing'
if kept == 'nothing' then return kept end
redis.call('ZADD', index, now, ARGV[1])
if kept == 'copy' then redis.call('HSET', copies, ARGV[1], ARGV[2]) else redis.call('HSET', bare, ARGV[1], ARGV[3]) end
for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, ${KEPT_INTERRUPTED_MS}) end
return kept
`)

const indexOf = ({ keys }: Pick<Store, 'keys'>): string => keys.of('interrupted')
const hashesOf = ({ keys }: Pick<Store, 'keys'>): string[] => [
  keys.of('interrupted', 'jobs'),
  keys.of('interrupted', 'bare'),
]
export const interruptedKeys = (store: Pick<Store, 'keys'>): string[] => [indexOf(store), ...hashesOf(store)]

export const STORED_INTERRUPTED: Stored = { keysOf: interruptedKeys }

export async function addInterrupted(store: Store, job: InterruptedJob): Promise<Kept> {
  const budgetBytes = (await budgetBytesOf(store)) ?? 0
  const whole = JSON.stringify(job)
  const bare = JSON.stringify({ ...job, data: undefined, options: {}, isBare: true })
  // What cannot fit is not even sent.
  const isTooLarge = budgetBytes > 0 && whole.length > budgetBytes * SHARE.copy
  const kept = await ADD(store, interruptedKeys(store), fieldOf(job), isTooLarge ? '' : whole, bare, budgetBytes)
  await spend(store, Buffer.byteLength(kept === 'copy' ? whole : bare))
  return kept
}

export async function removeInterrupted(store: Store, job: InterruptedId): Promise<void> {
  const field = fieldOf(job)
  const changes = store.redis.multi().zrem(indexOf(store), field)
  for (const hash of hashesOf(store)) changes.hdel(hash, field)
  await changes.exec()
}

/** A blocked process can tell that it was not killed only when it wakes, which may be after the job is set aside. */
export async function noteLostLock(
  store: Store,
  named: Pick<InterruptedJob, 'queue' | 'id'>,
  stall: number,
): Promise<void> {
  for (const hash of hashesOf(store)) {
    const job = parseObject<InterruptedJob>(await store.redis.hget(hash, fieldOf(named)))
    const run = job?.runs.find((one) => one.stall === stall && one.ended === 'killed')
    if (!run) continue
    run.ended = 'lost lock'
    await store.redis.hset(hash, fieldOf(named), JSON.stringify(job))
  }
}

export interface InterruptedId {
  queue: Pick<QueueAddress, 'prefix' | 'name'>
  id: string
}

/** Newest first. */
export async function listInterrupted(store: Store): Promise<InterruptedId[]> {
  const oldest = (await redisNow(store)) - KEPT_INTERRUPTED_MS
  const fields = await store.redis.zrevrangebyscore(indexOf(store), '+inf', oldest)
  return fields.map((field) => {
    const [prefix, name, id] = JSON.parse(field) as [string | null, string, string]
    return { queue: { prefix: prefix ?? undefined, name }, id }
  })
}

/** The data and the options lie between the name and `createdAt`. In a string, a quote has a backslash before it. */
const READ = script<[json: string | null, data?: string]>(`${CLIP}
local json, most = redis.call('HGET', KEYS[1], ARGV[1]) or redis.call('HGET', KEYS[2], ARGV[1]), tonumber(ARGV[2])
local from, to = json and string.find(json, ',"data":', 1, true), 0
if not from then return { json } end
repeat
  local found = string.find(json, ',"createdAt":', to + 1, true)
  to = found or to
until not found
if to - from <= most then return { json } end
return { string.sub(json, 1, from - 1) .. string.sub(json, to), clip(string.sub(json, from + 8, from + 8 + most), most) .. '…' }
`)

/** Over `mostBytes`, its data is the beginning of its JSON, and it has no options. */
export async function readInterrupted(
  store: Store,
  named: InterruptedId,
  mostBytes: number,
): Promise<(InterruptedJob & { isClipped?: true }) | undefined> {
  const [json, data] = await READ(store, hashesOf(store), fieldOf(named), Math.min(mostBytes, Number.MAX_SAFE_INTEGER))
  const job = parseObject<InterruptedJob>(json)
  return job && data !== undefined ? { ...job, data, isClipped: true } : job
}

export function countInterrupted(store: Store): Promise<number> {
  return store.redis.zcard(indexOf(store))
}
