// An index of the jobs that were set aside. The job itself stays in its queue's failed set. The index holds a copy,
// because another job's `removeOnFail` may trim that set.
import { parseObject } from '../base/text.js'
import type { QueueAddress } from './queues.js'
import { redisNow, script } from './script.js'
import type { Store } from './store.js'

const KEPT_INTERRUPTED = 10_000
export const KEPT_INTERRUPTED_MS = 90 * 86_400_000

export const LOST_LOCK_FIX = 'A job that blocks the event loop needs a longer lockDuration, or a sandboxed processor.'

export interface InterruptedRun {
  /**
   * `killed`: its process died. `crashed`: its sandbox did. `handed back`: we stopped waiting for it, or it failed in a
   * shutdown. `lost lock`: its process lived, but did not renew its lock.
   */
  ended: 'killed' | 'crashed' | 'handed back' | 'lost lock'
  /** What it threw. */
  error?: string
  /** For a run that the queue found stalled: the job's stall count when it began. */
  stall?: number
  /** When the end was noticed. */
  at: number
  dyno?: string
  /** It had the process to itself. */
  alone?: boolean
}

export interface InterruptedJob {
  queue: QueueAddress
  id: string
  name: string
  data: unknown
  options: object
  /** Tells this job from a later one with the same id. */
  createdAt: number
  setAsideAt: number
  runs: InterruptedRun[]
}

function fieldOf({ queue, id }: Pick<InterruptedJob, 'queue' | 'id'>): string {
  return JSON.stringify([queue.prefix, queue.name, id])
}

const ADD = script<null>(`
redis.call('ZADD', KEYS[1], now, ARGV[1])
redis.call('HSET', KEYS[2], ARGV[1], ARGV[2])
local old = math.max(redis.call('ZCOUNT', KEYS[1], 0, now - ${KEPT_INTERRUPTED_MS}), redis.call('ZCARD', KEYS[1]) - ${KEPT_INTERRUPTED})
if old > 0 then
  for _, field in ipairs(redis.call('ZRANGE', KEYS[1], 0, math.min(old, 100) - 1)) do
    redis.call('ZREM', KEYS[1], field)
    redis.call('HDEL', KEYS[2], field)
  end
end
for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, ${KEPT_INTERRUPTED_MS}) end
`)

export async function addInterrupted(store: Store, job: InterruptedJob): Promise<void> {
  await ADD(store, [store.keys.interrupted, store.keys.interruptedJobs], fieldOf(job), JSON.stringify(job))
}

export async function removeInterrupted(store: Store, job: Pick<InterruptedJob, 'queue' | 'id'>): Promise<void> {
  const field = fieldOf(job)
  await store.redis.multi().zrem(store.keys.interrupted, field).hdel(store.keys.interruptedJobs, field).exec()
}

/** A blocked process can tell that it was not killed only when it wakes, which may be after the job is set aside. */
export async function noteLostLock(
  store: Store,
  named: Pick<InterruptedJob, 'queue' | 'id'>,
  stall: number,
): Promise<void> {
  const job = parseObject<InterruptedJob>(await store.redis.hget(store.keys.interruptedJobs, fieldOf(named)))
  const run = job?.runs.find((one) => one.stall === stall && one.ended === 'killed')
  if (!run) return
  run.ended = 'lost lock'
  await store.redis.hset(store.keys.interruptedJobs, fieldOf(named), JSON.stringify(job))
}

/** Newest first. */
export async function listInterrupted(store: Store): Promise<InterruptedJob[]> {
  const oldest = (await redisNow(store)) - KEPT_INTERRUPTED_MS
  const fields = await store.redis.zrevrangebyscore(store.keys.interrupted, '+inf', oldest)
  const jobs: InterruptedJob[] = []
  while (fields.length > 0) {
    const page = await store.redis.hmget(store.keys.interruptedJobs, ...fields.splice(0, 200))
    jobs.push(...page.flatMap((json) => parseObject<InterruptedJob>(json) ?? []))
  }
  return jobs
}

export function countInterrupted(store: Store): Promise<number> {
  return store.redis.zcard(store.keys.interrupted)
}
