// What a guarded worker does for a job that has the options of `retries()`: its backoff, and its limits on dead jobs.
import { type Job, runScript, type Worker } from './internals.js'
import { KEEP, PRESET } from './preset.js'
export const KEPT_DEAD = { age: 183 * 86_400, count: 10_000 }

/** The wait after a job's nth failure, counting from 0. */
export function backoffMs(failures: number, random = Math.random()): number {
  return Math.round((failures ** 4 + 15 + random * 10 * (failures + 1)) * 1000)
}

/** Just before a failure is recorded. Only this copy of the options changes. */
export function applyBackoff({ opts, attemptsMade }: Job): void {
  if (isPreset(opts.backoff)) opts.backoff = { type: 'fixed', delay: backoffMs(attemptsMade) }
}

/** A stored job may have the limits themselves. Only this copy of the options changes. */
export function takeOverLimits({ opts }: Job): void {
  if (!isPreset(opts.backoff)) return
  const { age, count } = (opts.removeOnFail ?? {}) as Partial<typeof KEPT_DEAD>
  if (age === KEPT_DEAD.age && count === KEPT_DEAD.count) opts.removeOnFail = KEEP
}

export function isPreset(option: unknown): boolean {
  return (option as { preset?: string } | undefined)?.preset === PRESET
}

// The limits of `retries()`, applied only to the dead jobs that use it. An index beside the queue lists those.

const INDEX = 'heroku-jobs:v1:dead'
const DEAD_KEPT_MS = KEPT_DEAD.age * 1000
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
redis.call('PEXPIRE', index, ${DEAD_KEPT_MS})
local over = math.max(redis.call('ZCARD', index) - ${KEPT_DEAD.count}, redis.call('ZCOUNT', index, 0, now - ${DEAD_KEPT_MS}))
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
