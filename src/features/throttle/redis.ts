// What each process type has learned of its jobs' memory, and which jobs each process runs, in case it is killed.
import { keyOf, nameOf } from '../../base/job-names.js'
import { parseObject } from '../../base/text.js'
import type { Stored } from '../../core/feature.js'
import { spend } from '../../core/fleet/budget.js'
import type { ProcessRecord } from '../../core/fleet/registry.js'
import { script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'
import { NO_PEAKS, type Peaks } from './peaks.js'
import type { Running } from './planner.js'

const KEPT_MS = { peaks: 30 * 86_400_000, running: 86_400_000 }
const MOST = { names: 150, types: 100 }

export interface NamedPeaks extends Peaks {
  name: string
  queue?: string
}

/** A dyno of one process type, as its last process to say so found it. */
export interface Resting {
  type: string
  /** Of the whole dyno, with no job running. */
  bytes: number
  quotaBytes: number
  concurrency: number
  processes: number
  /** Of each process. */
  heapBytes: number
  heapLimitBytes: number
}

export interface LastWord extends Pick<ProcessRecord, 'id' | 'dyno' | 'whyUnsubscribed'> {
  running: Running[]
}

const peaksKey = ({ keys }: Store, type: string): string => keys.of('peaks', type)
const runningKey = ({ keys }: Store, type: string): string => keys.of('running', type)
const restingKey = ({ keys }: Store): string => keys.of('resting')

export const STORED_PEAKS: Stored = {
  keysOf: async (store) => [
    restingKey(store),
    ...(await readResting(store)).flatMap(({ type }) => [peaksKey(store, type), runningKey(store, type)]),
  ],
  // They are learned again.
  trims: [
    async (store) => Promise.all((await readResting(store)).map(({ type }) => store.redis.del(peaksKey(store, type)))),
  ],
}

const READ = script<[string[], string[]]>(`return { redis.call('HGETALL', KEYS[1]), redis.call('HVALS', KEYS[2]) }`)

export async function readLearned(store: Store, type: string): Promise<{ peaks: NamedPeaks[]; lastWords: LastWord[] }> {
  const [fields, words] = await READ(store, [peaksKey(store, type), runningKey(store, type)])
  const peaks = fields.flatMap((field, index) => {
    const { at, ...stored } = (index % 2 === 0 && parseObject<Peaks & { at: number }>(fields[index + 1])) || {}
    return at ? { ...NO_PEAKS, ...stored, ...nameOf(field) } : []
  })
  return { peaks, lastWords: words.flatMap((json) => parseObject<LastWord>(json) ?? []) }
}

/** When a hash is full, a new field takes the place of the one that was written longest ago. */
const WRITE = script<null>(`
local function put(key, most, field, json)
  redis.call('HSET', key, field, '{"at":' .. string.format('%d', now) .. ',' .. string.sub(json, 2))
  redis.call('PEXPIRE', key, ${KEPT_MS.peaks})
  if redis.call('HLEN', key) <= most then return end
  local all, oldest, oldestAt = redis.call('HGETALL', key), field, math.huge
  for i = 1, #all, 2 do
    local at = tonumber(string.match(all[i + 1], '%d+')) or 0
    if at < oldestAt then oldest, oldestAt = all[i], at end
  end
  redis.call('HDEL', key, oldest)
end
put(KEYS[3], ${MOST.types}, ARGV[1], ARGV[2])
for _, id in ipairs(cjson.decode(ARGV[3])) do redis.call('HDEL', KEYS[2], id) end
for i = 4, #ARGV, 2 do put(KEYS[1], ${MOST.names}, ARGV[i], ARGV[i + 1]) end
`)

/** `settled` are the killed processes that these peaks have learned from. */
export async function writeLearned(
  store: Store,
  resting: Resting,
  all: NamedPeaks[],
  settled: string[],
): Promise<void> {
  const { type } = resting
  const fields = all.flatMap(({ name, queue, ...peaks }) => [keyOf(name, queue), JSON.stringify(peaks)])
  const keys = [peaksKey(store, type), runningKey(store, type), restingKey(store)]
  await WRITE(store, keys, type, JSON.stringify(resting), JSON.stringify(settled), ...fields)
  await spend(store, fields.join().length)
}

export async function readResting(store: Store): Promise<Resting[]> {
  return (await store.redis.hvals(restingKey(store))).flatMap((json) => parseObject<Resting>(json) ?? [])
}

const SAY = script<null>(`
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
redis.call('PEXPIRE', KEYS[1], ${KEPT_MS.running})`)

/** The command is on its way when this returns. */
export function writeLastWord(store: Store, type: string, word: LastWord): Promise<unknown> {
  const key = runningKey(store, type)
  return word.running.length > 0 ? SAY(store, [key], word.id, JSON.stringify(word)) : store.redis.hdel(key, word.id)
}
