// The ids in a queue's dead set and retry set, in order, with no job's data read.
import type { Redis } from 'ioredis'
import type { QueueAddress } from '../../fleet/queues.js'
import type { FailedSet } from './sets.js'

const PAGE = 1000
/** Retries are among the delayed jobs, of which there may be millions. */
const MOST_DELAYED = 10_000

const RETRIES = `
local found = {}
local delayed = redis.call('ZRANGE', KEYS[1], ARGV[2], ARGV[2] + ${PAGE - 1}, 'WITHSCORES')
for i = 1, #delayed, 2 do
  local job = redis.call('HMGET', ARGV[1] .. delayed[i], 'atm', 'attemptsMade')
  if (tonumber(job[1] or job[2]) or 0) > 0 then found[#found + 1] = { delayed[i], delayed[i + 1] } end
end
return found`

export interface Listing {
  total: number
  /** There may be more than `total`. */
  isPartial: boolean
  /** The lowest rank comes first: the latest to die, or the next to be retried. */
  jobs: { id: string; rank: number }[]
}

/** Lists at least the first `most`, and leaves out the ids in `except`. */
export async function listIds(
  redis: Redis,
  { prefix = 'bull', name }: QueueAddress,
  set: FailedSet,
  most: number,
  except: string[],
): Promise<Listing> {
  const base = `${prefix}:${name}:`
  const isListed = ({ id }: { id: string }): boolean => !except.includes(id)
  if (set === 'retries') {
    const delayed = await redis.zcard(`${base}delayed`)
    const jobs: Listing['jobs'] = []
    for (let start = 0; start < Math.min(delayed, MOST_DELAYED); start += PAGE) {
      const found = (await redis.eval(RETRIES, 1, `${base}delayed`, base, start)) as [string, string][]
      jobs.push(...found.map(([id, score]) => ({ id, rank: Number(score) })).filter(isListed))
    }
    return { total: jobs.length, isPartial: delayed > MOST_DELAYED, jobs }
  }
  const key = `${base}failed`
  const [size, pairs, ...scores] = await Promise.all([
    redis.zcard(key),
    redis.zrevrange(key, 0, most + except.length - 1, 'WITHSCORES').then((reply) => reply.flat()),
    ...except.map((id) => redis.zscore(key, id)),
  ])
  const jobs = pairs.flatMap((id, index) => (index % 2 === 0 ? { id, rank: -Number(pairs[index + 1]) } : []))
  return { total: size - scores.filter(Boolean).length, isPartial: false, jobs: jobs.filter(isListed) }
}
