// Bull has no public way to put a running job back, and its script for a retry has had four shapes. Its keys have had one.

import type { RoutedClient } from '../route.js'

/** Bull schedules a repeatable job's successor at each fetch, so a second fetch would run past the limit. */
export const HAS_SUCCESSOR = 'heroku-jobs:v1:has-successor'

export interface Keyed {
  token: string
  client: RoutedClient & {
    eval(script: string, keys: number, ...all: (string | number)[]): Promise<unknown>
    del(key: string): Promise<unknown>
  }
  toKey(name: string): string
}

/** Jobs leave from the right of the list, where those with a priority stand in order. */
const MOVE_TO_HEAD = `
local job, lock, active, stalled, isPaused, wait, paused, priorities = unpack(KEYS)
local id, token, priority = ARGV[1], ARGV[2], tonumber(ARGV[3])
if redis.call('GET', lock) ~= token or redis.call('EXISTS', job) == 0 then return 0 end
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

/** Rejects unless the job is back in its queue, ahead of the others of its priority. */
export async function moveToHead(
  queue: Keyed,
  job: { id: string | number; opts: { priority?: number; repeat?: object }; stacktrace: string[] },
  trace?: string,
): Promise<void> {
  const { id, opts, stacktrace } = job
  const names = [String(id), `${id}:lock`, 'active', 'stalled', 'meta-paused', 'wait', 'paused', 'priority']
  const fields = [
    ...(opts.repeat ? [HAS_SUCCESSOR, 1] : []),
    ...(trace ? ['stacktrace', JSON.stringify([...stacktrace, trace])] : []),
  ]
  const keys = names.map((name) => queue.toKey(name))
  const moved = await queue.client.eval(
    MOVE_TO_HEAD,
    keys.length,
    ...keys,
    id,
    queue.token,
    opts.priority || 0,
    ...fields,
  )
  if (moved !== 1) throw new Error('it has lost its lock')
}
