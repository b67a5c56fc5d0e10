// The limits of `retries()`, applied only to the dead jobs that use it. An index beside the queue lists those.
import { type Job, runScript, type Worker } from './internals.js'
import { isPreset, KEPT_DEAD } from './retries.js'

const INDEX = 'heroku-jobs:v1:dead'
const KEPT_MS = KEPT_DEAD.age * 1000
/** For each death, so that no call holds Redis for long. */
const MOST_AT_ONCE = 100

/** An entry counts only while the job is in the failed set with the same time: it may have been retried or replaced. */
const TRIM = `
local index, failed = unpack(KEYS)
local base, id = unpack(ARGV)
local now = redis.call('ZSCORE', failed, id)
if not now then return 0 end
redis.call('ZADD', index, now, id)
if redis.call('ZCARD', index) > math.max(${KEPT_DEAD.count}, redis.call('ZCARD', failed)) then
  redis.call('ZINTERSTORE', index, 2, index, failed, 'WEIGHTS', 1, 0)
end
redis.call('PEXPIRE', index, ${KEPT_MS})
local over = math.max(redis.call('ZCARD', index) - ${KEPT_DEAD.count}, redis.call('ZCOUNT', index, 0, now - ${KEPT_MS}))
if over <= 0 then return 0 end
local oldest = redis.call('ZRANGE', index, 0, math.min(over, ${MOST_AT_ONCE}) - 1, 'WITHSCORES')
for i = 1, #oldest, 2 do
  local old, job = oldest[i], base .. oldest[i]
  redis.call('ZREM', index, old)
  local parent = redis.call('HGET', job, 'parentKey')
  local isAwaited = parent and redis.call('SISMEMBER', parent .. ':dependencies', job) == 1
  if redis.call('ZSCORE', failed, old) == oldest[i + 1] and not isAwaited then
    redis.call('ZREM', failed, old)
    for _, part in ipairs({ '', ':logs', ':dependencies', ':processed', ':failed', ':unsuccessful' }) do
      redis.call('DEL', job .. part)
    end
  end
end
return 1`

/** Call it when a job has failed for good. A child whose parent still waits for it is kept. */
export async function trimDeadJobs(worker: Worker, { id = '', opts }: Job): Promise<void> {
  if (isPreset(opts.removeOnFail))
    await runScript(worker, TRIM, [worker.toKey(INDEX), worker.toKey('failed')], worker.toKey(''), id)
}
