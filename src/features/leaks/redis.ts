// What is kept in Redis of leaks: each process's history, which outlives it, each type's last watch, and each release's summary.
import { deflateSync, inflateSync } from 'node:zlib'
import { parseObject } from '../../base/text.js'
import type { Stored } from '../../core/feature.js'
import { keepShare, sizesOf, spend, sweepingIfFull } from '../../core/fleet/budget.js'
import { listProcesses } from '../../core/fleet/registry.js'
import type { Identity } from '../../core/process/config.js'
import { script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'

export const FLUSH_MS = 60_000
export const HISTORY_KEPT_MS = 3 * 86_400_000
const KEPT_ENDED = 100
const WINDOW_BYTES = 120_000

export interface HistoryOwner {
  id: string
  dyno: string
  type: string
  pid: number
  release?: string
}

export function leakKeys({ keys }: Pick<Store, 'keys'>) {
  return {
    histories: keys.of('histories'),
    timeline: (process: string) => keys.of('timeline', process),
    windows: (process: string) => keys.of('windows', process),
    traced: (type: string) => keys.of('traced', type),
    releases: keys.of('releases'),
  }
}

const historyKeys = (store: Store, id: string): string[] => [leakKeys(store).timeline(id), leakKeys(store).windows(id)]

export const pack = (value: object): string => deflateSync(JSON.stringify(value)).toString('base64')

export function unpack<T>(text: string | null): T[] {
  try {
    return [parseObject<T>(inflateSync(Buffer.from(text ?? '', 'base64')).toString()) ?? []].flat() as T[]
  } catch {
    return []
  }
}

const SAVE = script<string[]>(`
local histories, timeline, windows = unpack(KEYS)
redis.call('ZADD', histories, now, ARGV[1])
redis.call('SET', timeline, ARGV[2])
if ARGV[3] ~= '' then
  redis.call('LPUSH', windows, ARGV[3])
  local bytes = 0
  for index, chunk in ipairs(redis.call('LRANGE', windows, 0, -1)) do
    bytes = bytes + #chunk + 32
    if bytes > ${WINDOW_BYTES} then
      redis.call('LTRIM', windows, 0, math.max(0, index - 2))
      break
    end
  end
end
for _, key in ipairs(KEYS) do redis.call('PEXPIRE', key, ${HISTORY_KEPT_MS}) end
redis.call('ZREMRANGEBYSCORE', histories, 0, now - ${HISTORY_KEPT_MS})
local dropped = redis.call('ZREVRANGEBYSCORE', histories, now - ${3 * FLUSH_MS}, 0, 'LIMIT', ${KEPT_ENDED}, 20)
for _, owner in ipairs(dropped) do redis.call('ZREM', histories, owner) end
return dropped
`)

/** Replaces the timeline and appends a chunk of windows. */
export async function saveHistory(store: Store, owner: HistoryOwner, timeline: object, chunk?: object): Promise<void> {
  const names = [leakKeys(store).histories, ...historyKeys(store, owner.id)]
  const values = [JSON.stringify(owner), pack(timeline), chunk ? pack(chunk) : '']
  const dropped = await sweepingIfFull(store, () => SAVE(store, names, ...values))
  const ids = dropped.flatMap((json) => parseObject<HistoryOwner>(json)?.id ?? [])
  if (ids.length > 0) await store.redis.del(ids.flatMap((id) => historyKeys(store, id)))
  await spend(
    store,
    values.reduce((sum, { length }) => sum + length, 0),
  )
}

/** The most recently written first. */
export async function listHistories(store: Store): Promise<HistoryOwner[]> {
  return (await store.redis.zrevrange(leakKeys(store).histories, 0, -1)).flatMap(
    (json) => parseObject<HistoryOwner>(json) ?? [],
  )
}

export async function readTimeline<Timeline>(store: Store, id: string): Promise<Timeline | undefined> {
  return unpack<Timeline>(await store.redis.get(leakKeys(store).timeline(id)))[0]
}

/** Oldest first. */
export async function readChunks<Chunk>(store: Store, id: string): Promise<Chunk[]> {
  return (await store.redis.lrange(leakKeys(store).windows(id), 0, -1)).reverse().flatMap((text) => unpack<Chunk>(text))
}

// What the last watch of a process type found. Unlike the windows it has lines, which only a running process can tell.

export interface Traced<Findings> {
  at: number
  /** The process that watched. */
  by: string
  release?: string
  /** The watch ended because it knew enough. */
  isSure: boolean
  findings: Findings
}

export async function saveTraced(store: Store, type: string, traced: Traced<object>): Promise<void> {
  const json = JSON.stringify(traced)
  await sweepingIfFull(store, () => store.redis.set(leakKeys(store).traced(type), json, 'PX', HISTORY_KEPT_MS))
  await spend(store, json.length)
}

export async function readTraced<Findings>(
  store: Store,
  type: string,
  release: string | undefined,
): Promise<Traced<Findings> | undefined> {
  const traced = parseObject<Traced<Findings>>(await store.redis.get(leakKeys(store).traced(type)))
  return traced?.findings && traced.release === release ? traced : undefined
}

// A small summary of each release's leaks, for each process type. It outlives the histories that it was made from.

const KEPT_SUMMARIES = { ms: 30 * 86_400_000, summaries: 300 }

export interface ReleaseSummary<Findings> {
  type: string
  release: string
  /** When a process of it was last heard of. */
  at: number
  findings: Findings
  /** The names of the jobs that it ran. */
  jobNames: string[]
  /** A process ran past its warm-up and did not grow. */
  isSteady: boolean
}

const fieldOf = (type: string, release: string): string => JSON.stringify([type, release])

// A value is the time, a space, and the packed summary.
const SAVE_SUMMARY = script<number>(`
redis.call('HSET', KEYS[1], ARGV[1], string.format('%d', now) .. ' ' .. ARGV[2])
redis.call('PEXPIRE', KEYS[1], ${KEPT_SUMMARIES.ms})
local all, entries = redis.call('HGETALL', KEYS[1]), {}
for index = 1, #all, 2 do table.insert(entries, { all[index], tonumber(string.match(all[index + 1], '^%d+')) or 0 }) end
table.sort(entries, function(a, b) return a[2] > b[2] end)
for index, entry in ipairs(entries) do
  if index > ${KEPT_SUMMARIES.summaries} or entry[2] < now - ${KEPT_SUMMARIES.ms} then redis.call('HDEL', KEYS[1], entry[1]) end
end
return 0
`)

function parsed<Findings>(value: string | null): ReleaseSummary<Findings>[] {
  return unpack<ReleaseSummary<Findings>>(value?.slice(value.indexOf(' ') + 1) ?? null)
}

export async function saveSummary(store: Store, summary: ReleaseSummary<object>): Promise<void> {
  const packed = pack(summary)
  await sweepingIfFull(store, () =>
    SAVE_SUMMARY(store, [leakKeys(store).releases], fieldOf(summary.type, summary.release), packed),
  )
  await spend(store, packed.length)
}

export async function readSummary<Findings>(
  store: Store,
  type: string,
  release: string,
): Promise<ReleaseSummary<Findings> | undefined> {
  return parsed<Findings>(await store.redis.hget(leakKeys(store).releases, fieldOf(type, release)))[0]
}

export async function readSummaries<Findings>(store: Store): Promise<ReleaseSummary<Findings>[]> {
  const all = (await store.redis.hvals(leakKeys(store).releases)).flatMap(parsed<Findings>)
  return all.filter(({ at }) => at > Date.now() - KEPT_SUMMARIES.ms)
}

/** With no release to go by, what was found before this process started may have been mended since. */
export function isOfThisCode({ at }: Traced<unknown>, me: Identity): boolean {
  return me.release !== undefined || at > me.startedAt
}

const HALVINGS = 3

/** The histories of processes that have ended go first, then the older windows of all, and then whole histories. */
export const STORED_LEAKS: Stored = {
  keysOf: async (store, live) => [
    leakKeys(store).histories,
    ...live.map(({ type }) => leakKeys(store).traced(type)),
    ...(await listHistories(store)).flatMap(({ id }) => historyKeys(store, id)),
  ],
  trims: [
    async (store, excessBytes) => dropHistories(store, excessBytes, await listProcesses(store)),
    ...Array.from({ length: HALVINGS }, () => halveWindows),
    (store, excessBytes) => dropHistories(store, excessBytes, []),
  ],
}

async function halveWindows(store: Store): Promise<unknown> {
  return Promise.all((await listHistories(store)).map(({ id }) => keepShare(store, leakKeys(store).windows(id), 0.5)))
}

/** The oldest first. */
async function dropHistories(store: Store, excessBytes: number, spared: { id: string }[]): Promise<void> {
  const { histories } = leakKeys(store)
  const all = (await store.redis.zrange(histories, '0', '-1'))
    .map((member) => ({ member, id: parseObject<HistoryOwner>(member)?.id ?? '' }))
    .filter(({ id }) => !spared.some((one) => one.id === id))
  const sizes = await sizesOf(
    store,
    all.flatMap(({ id }) => historyKeys(store, id)),
  )
  // A full Redis takes deletions, but not in a transaction.
  const changes = store.redis.pipeline()
  let leftBytes = excessBytes
  for (const { member, id } of all) {
    if (leftBytes <= 0) break
    for (const key of historyKeys(store, id)) leftBytes -= sizes.get(key) ?? 0
    changes.del(historyKeys(store, id)).zrem(histories, member)
  }
  await changes.exec()
}
