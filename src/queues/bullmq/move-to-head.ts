import { clientOf, type Job, type Worker } from './internals.js'

/**
 * For 5.0 to 5.40, whose keys are settled. Their own script for this is private, reports no failure in the early
 * ones, and at first worked only under a rate limit.
 */
const MOVE_TO_HEAD = `
local job, lock, active, stalled, meta, wait, paused, prioritized, marker, events = unpack(KEYS)
local id, token = unpack(ARGV)
if redis.call('GET', lock) ~= token or redis.call('EXISTS', job) == 0 then return 0 end
if redis.call('LREM', active, 1, id) == 0 then return 0 end
redis.call('DEL', lock)
redis.call('SREM', stalled, id)
local isPaused = redis.call('HEXISTS', meta, 'paused') == 1
local priority = tonumber(redis.call('HGET', job, 'priority')) or 0
if priority > 0 then redis.call('ZADD', prioritized, priority * 0x100000000, id)
else redis.call('RPUSH', isPaused and paused or wait, id) end
if not isPaused then redis.call('ZADD', marker, 0, '0') end
redis.call('XADD', events, '*', 'event', 'waiting', 'jobId', id, 'prev', 'active')
return 1`

const SETS = ['active', 'stalled', 'meta', 'wait', 'paused', 'prioritized', 'marker', 'events']

/** Rejects unless the job is back in its queue. */
export async function moveToHead(worker: Worker, job: Job, token: string): Promise<void> {
  if (job.moveToWait) return void (await job.moveToWait(token))
  const { id = '' } = job
  const keys = [id, `${id}:lock`, ...SETS].map((name) => worker.toKey(name))
  const moved = await (await clientOf(worker))?.eval?.(MOVE_TO_HEAD, keys.length, ...keys, id, token)
  if (moved !== 1) throw new Error('it has lost its lock')
}
