// Reads a job's hash in part. Its data, error and stack may each have many megabytes, so they are clipped inside Redis.
import type { Redis } from 'ioredis'
import { parseObject } from '../../base/text.js'
import type { QueueAddress } from '../../core/fleet/queues.js'
import { CLIP, script } from '../../redis/script.js'
import { FAILURES, type Failures } from './notes.js'

/** Of the stacks, which are a JSON array, it keeps the last one's class and frames. Its message lies between them. */
const READ = script<[text: string, bytes: number][]>(`${CLIP}
local function lastStack(all, most)
  local start = 3
  repeat
    local _, found = string.find(all, '","', start, true)
    start = found and found + 1 or start
  until not found
  local frames = string.find(all, '\\\\n    at ', math.max(start, #all - most), true)
  return '["' .. string.match(clip(string.sub(all, start, start + 210), 200), '^[^\\\\"]*') .. (frames and string.sub(all, frames) or '"]')
end
local found = {}
for i = 1, #ARGV, 2 do
  local field, most = ARGV[i], tonumber(ARGV[i + 1])
  local text = most > 0 and redis.call('HGET', KEYS[1], field) or ''
  local bytes = most > 0 and #text or redis.call('HSTRLEN', KEYS[1], field)
  if #text > most then text = field == 'stacktrace' and lastStack(text, most) or clip(text, most) .. '…' end
  found[#found + 1] = { text, bytes }
end
return found`)

const SHORT = 4096
const LONGEST_STRING = 2 ** 29

/** What tells a job from others, and where it stands. */
export interface JobHead {
  id: string
  name: string
  createdAt: number
  attempts: number
  processedOn?: number
  finishedOn?: number
  delayMs: number
  failures?: Failures
  /** What reading it whole would take. */
  bytes: number
}

export interface JobTexts {
  /** Where it is clipped, the beginning of its JSON. */
  data: unknown
  reason: string
  /** The last. */
  stack: string
  isClipped?: true
}

/** Undefined if the key is no job's. */
export async function readHead(redis: Redis, key: string, id: string): Promise<JobHead | undefined> {
  const short = ['name', 'timestamp', 'atm', 'attemptsMade', 'processedOn', 'finishedOn', 'delay', FAILURES]
  const wanted = [...short.map((field) => [field, SHORT]), ['data', 0], ['failedReason', 0], ['stacktrace', 0]]
  const fields = await READ({ redis }, [key], ...wanted.flat())
  const [name = '', createdAt, attempts, earlyAttempts, processedOn, finishedOn, delay, failures] = fields.map(
    ([text]) => text,
  )
  if (!createdAt) return undefined
  return {
    id,
    name,
    createdAt: Number(createdAt),
    attempts: Number(attempts || earlyAttempts),
    processedOn: Number(processedOn) || undefined,
    finishedOn: Number(finishedOn) || undefined,
    delayMs: Number(delay),
    failures: parseObject(failures),
    bytes: fields.reduce((sum, [, bytes]) => sum + bytes, 0),
  }
}

export async function readTexts(redis: Redis, key: string, mostBytes: number): Promise<JobTexts> {
  const most = Math.min(mostBytes, LONGEST_STRING)
  const fields = await READ({ redis }, [key], 'data', most, 'failedReason', most, 'stacktrace', most)
  const [data, reason = '', stacks] = fields.map(([text]) => text)
  return {
    data: (fields[0]?.[1] ?? 0) > most ? data : JSON.parse(data || '{}'),
    reason,
    stack: String(parseObject<unknown[]>(stacks)?.at(-1) ?? ''),
    isClipped: fields.some(([, bytes]) => bytes > most) || undefined,
  }
}

// The ids in a queue's dead set and retry set, in order, with no job's data read.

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

export type FailedSet = 'retries' | 'dead'
