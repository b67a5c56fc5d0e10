// What we write to a running job of Bull's. It has no public way to put one back, and its script for a retry has had
// four shapes. Its keys have had one.
import { whileOpen } from '../spare.js'
import type { Job, Queue } from './internals.js'

/** Bull schedules a repeatable job's successor at each fetch, so a second fetch would run past the limit. */
export const HAS_SUCCESSOR = 'heroku-jobs:v1:has-successor'

const UNLESS_OURS = `
if redis.call('GET', KEYS[2]) ~= ARGV[1] or redis.call('EXISTS', KEYS[1]) == 0 then return 0 end`

/** Jobs leave from the right of the list, where those with a priority stand in order. */
const MOVE_TO_HEAD = `${UNLESS_OURS}
local job, lock, active, stalled, isPaused, wait, paused, priorities = unpack(KEYS)
local id, priority = ARGV[2], tonumber(ARGV[3])
if redis.call('LREM', active, -1, id) == 0 then return 0 end
redis.call('DEL', lock)
redis.call('SREM', stalled, id)
if #ARGV > 3 then redis.call('HSET', job, unpack(ARGV, 4)) end
local list = redis.call('EXISTS', isPaused) == 1 and paused or wait
local ahead = 0
if priority > 0 then
  ahead = redis.call('ZCOUNT', priorities, 0, '(' .. priority)
  redis.call('ZADD', priorities, priority, id)
end
local last = ahead > 0 and redis.call('LINDEX', list, -ahead)
if last then redis.call('LINSERT', list, 'BEFORE', last, id) else redis.call('RPUSH', list, id) end
return 1`

const SETS = ['active', 'stalled', 'meta-paused', 'wait', 'paused', 'priority']

const NOTE_FAILURE = `${UNLESS_OURS}
return redis.call('HSET', KEYS[1], 'heroku-jobs:v1:failures', ARGV[2])`

const RENEW = `${UNLESS_OURS}
return redis.call('PEXPIRE', KEYS[2], ARGV[2])`

/** Rejects unless the job is back in its queue, ahead of the others of its priority. */
export async function moveToHead(queue: Queue, job: Job, trace?: string): Promise<void> {
  const { id, opts, stacktrace } = job
  const fields = [
    ...(opts.repeat ? [HAS_SUCCESSOR, 1] : []),
    ...(trace ? ['stacktrace', JSON.stringify([...stacktrace, trace])] : []),
  ]
  if ((await whileOurs(queue, job, MOVE_TO_HEAD, SETS, id, opts.priority || 0, ...fields)) !== 1)
    throw new Error('it has lost its lock')
}

/** Bull does not store when a run failed, and a retry's latency counts from then. */
export function noteFailure(queue: Queue, job: Job): Promise<unknown> {
  return whileOurs(queue, job, NOTE_FAILURE, [], JSON.stringify({ lastAt: Date.now() }))
}

export function renewLock(queue: Queue, job: Job): Promise<unknown> {
  return whileOurs(queue, job, RENEW, [], queue.settings.lockDuration)
}

/** For a call of Bull's own, which writes to the job before it looks at the lock. */
export function withLock(queue: Queue, job: Job, act: () => Promise<unknown>): Promise<unknown> {
  return whileOpen(queue.client, async () => {
    if ((await renewLock(queue, job)) !== 1) throw new Error('it has lost its lock')
    return act()
  })
}

function whileOurs(
  queue: Queue,
  { id }: Job,
  lua: string,
  names: string[],
  ...values: (string | number)[]
): Promise<unknown> {
  const { client, token } = queue
  const keys = [String(id), `${id}:lock`, ...names].map((name) => queue.toKey(name))
  return whileOpen(client, () => client.eval(lua, keys.length, ...keys, token, ...values))
}
