// Which queues are over JOBS_MAX_LATENCY. The state is the fleet's, so that only one process reports each change.
import { parseObject } from '../base/text.js'
import { script } from './script.js'
import type { Store } from './store.js'

const KEPT_MS = 7 * 86_400_000

export interface BacklogReading {
  key: string
  isOver: boolean
  /** A backlog ends once its queue has been under the limit for this long. */
  settleMs: number
}

export interface Backlog {
  since: number
  underSince?: number
}

/** `lastedMs` is set when a backlog has ended. */
export interface BacklogChange {
  key: string
  lastedMs?: number
}

/** Decides from plain values. `backlog` is the state from now on. */
export function nextBacklog(
  earlier: Backlog | undefined,
  { key, isOver, settleMs }: BacklogReading,
  now: number,
): { backlog?: Backlog; change?: BacklogChange } {
  if (!earlier) return isOver ? { backlog: { since: now }, change: { key } } : {}
  const { since, underSince = now } = earlier
  if (isOver) return { backlog: { since } }
  return now - underSince >= settleMs
    ? { change: { key, lastedMs: underSince - since } }
    : { backlog: { since, underSince } }
}

const READ = script<[number, string[]]>(`
redis.call('PEXPIRE', KEYS[1], ${KEPT_MS})
return { now, redis.call('HGETALL', KEYS[1]) }`)

const REPLACE = script<number>(`
if (redis.call('HGET', KEYS[1], ARGV[1]) or '') ~= ARGV[2] then return 0 end
if ARGV[3] == '' then redis.call('HDEL', KEYS[1], ARGV[1]) else redis.call('HSET', KEYS[1], ARGV[1], ARGV[3]) end
redis.call('PEXPIRE', KEYS[1], ${KEPT_MS})
return 1`)

/** Resolves with the changes that this process is the one to report. */
export async function updateBacklogs(store: Store, readings: BacklogReading[]): Promise<BacklogChange[]> {
  const keys = [store.keys.backlogs]
  const [now, pairs] = await READ(store, keys)
  const stored = new Map(pairs.flatMap((key, index) => (index % 2 === 0 ? [[key, pairs[index + 1]] as const] : [])))
  const updates = readings.map(async (reading): Promise<BacklogChange[]> => {
    const earlier = stored.get(reading.key) ?? ''
    const { backlog, change } = nextBacklog(parseObject<Backlog>(earlier), reading, now)
    const json = backlog ? JSON.stringify(backlog) : ''
    const isOurs = json !== earlier && (await REPLACE(store, keys, reading.key, earlier, json)) === 1
    return isOurs && change ? [change] : []
  })
  return (await Promise.all(updates)).flat()
}
