// The queues that workers have registered, so that commands find them with no copy of the app and no SCAN.
import { parseObject } from '../../base/text.js'
import { script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'

export interface QueueAddress {
  library: string
  name: string
  prefix?: string
  /** Where the queue is kept, with no password. It may be another Redis than ours. */
  redis?: { host: string; port: number; db: number }
  /** A stored address may have none. */
  route?: Route
}

/** How the worker reaches its queue, for a command that finds no URL for it. */
export interface Route {
  kind: 'direct' | 'sentinel' | 'cluster'
  /** The server, the Sentinels, or the nodes to start from. */
  nodes: { host: string; port: number }[]
  /** The name of the Sentinels' master. */
  master?: string
  db: number
  tls?: boolean
  username?: string
  /** The names of the variables that hold them. Empty where the app has them from elsewhere. */
  passwordIn?: string
  sentinelPasswordIn?: string
  /** The server's `run_id`, which shows that another address leads to it too. */
  server?: string
}

const KEPT_QUEUES = 1000
/** As long as a dead job. */
const KEPT_MS = 183 * 86_400_000

const REGISTER = script<null>(`
for _, queue in ipairs(ARGV) do redis.call('ZADD', KEYS[1], now, queue) end
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now - ${KEPT_MS})
redis.call('ZREMRANGEBYRANK', KEYS[1], 0, -${KEPT_QUEUES + 1})
redis.call('PEXPIRE', KEYS[1], ${KEPT_MS})
`)

export async function registerQueues(store: Store, queues: QueueAddress[]): Promise<void> {
  if (queues.length > 0) await REGISTER(store, [store.keys.queues], ...queues.map((queue) => JSON.stringify(queue)))
}

const LIST = script<[number, string[]]>(`return { now, redis.call('ZREVRANGE', KEYS[1], 0, -1, 'WITHSCORES') }`)

/** The most recently seen first. */
export async function listQueues(store: Store): Promise<(QueueAddress & { unseenMs: number })[]> {
  const [now, pairs] = await LIST(store, [store.keys.queues])
  return pairs.flatMap((json, index) => {
    const address = index % 2 === 0 && parseObject<QueueAddress>(json)
    return address ? { ...address, unseenMs: now - Number(pairs[index + 1]) } : []
  })
}

export interface KnownQueue {
  id: QueueId
  address: QueueAddress
  /** Other Redis databases in which running workers have a queue of this name. */
  elsewhere: QueueAddress[]
  isOnRedis: boolean
  /** Since a process last registered it. */
  unseenMs: number
}

/** Workers register their queues again within this time. */
const IN_USE_MS = 180_000
const USUAL_PREFIXES: Record<string, string> = { bullmq: 'bull', bull: 'bull', 'bee-queue': 'bq' }

/** Each queue once, where it was last seen. */
export async function knownQueues(store: Store): Promise<KnownQueue[]> {
  const known = new Map<string, KnownQueue>()
  const all = await listQueues(store)
  for (const { unseenMs, ...address } of all) {
    const library = String(address.library).replace(' on Postgres', '').replace(' ', '-').toLowerCase()
    // A stored address may have no prefix for Bull and Bee-Queue, and all of a Postgres library's queues as one.
    const prefix =
      address.prefix ??
      all.find((one) => one.library === address.library && one.name === address.name && one.prefix)?.prefix ??
      USUAL_PREFIXES[library]
    const isMerged =
      library === 'graphile-worker'
        ? address.name === 'jobs' && all.some((one) => one.library === address.library && one.name !== 'jobs')
        : library === 'pg-boss' && /^$|, /.test(address.name)
    const id = { library, name: address.name, prefix }
    const first = known.get(keyOfQueue(id))
    if (first && unseenMs < IN_USE_MS && ![first.address, ...first.elsewhere].some((one) => mayBeSame(one, address)))
      first.elsewhere.push(address)
    if (isMerged || first) continue
    const isOnRedis = prefix !== undefined && !address.library.endsWith('on Postgres')
    known.set(keyOfQueue(id), { id, address: { ...address, prefix }, elsewhere: [], isOnRedis, unseenMs })
  }
  return [...known.values()]
}

/** A server may have two addresses, and its id changes when it restarts. */
function mayBeSame(a: QueueAddress, b: QueueAddress): boolean {
  if (!a.route || !b.route) return true
  const isSameServer = a.route.server !== undefined && a.route.server === b.route.server
  return a.route.db === b.route.db && (isSameServer || JSON.stringify(a.route.nodes) === JSON.stringify(b.route.nodes))
}

/** Whatever its database. Behind Sentinel, `redis` is only the client's default address. */
export function isServerOf({ hostname, port }: URL, { redis, route }: QueueAddress): boolean {
  const isSame = hostname.replace(/^\[|]$/g, '') === redis?.host && Number(port || 6379) === redis.port
  return isSame && (route?.kind ?? 'direct') === 'direct'
}

/** False where that cannot be told from the addresses alone. */
export function isInOurRedis({ address }: Store, queue: QueueAddress): boolean {
  const url = new URL(address.url)
  return isServerOf(url, queue) && Number(url.pathname.slice(1)) === queue.redis?.db
}

// What is known of a queue's health: its depth, which is read from the queue, and what its workers have counted.

/** Rates are taken over both. The short one shows what happens after a burst. */
export const WINDOWS_MS = { long: 60_000, short: 10_000 }

export type ByWindow<Value> = Record<keyof typeof WINDOWS_MS, Value>

export interface QueueId {
  /** As its adapter is named, such as `bullmq` or `pg-boss`. */
  library: string
  name: string
  prefix?: string
}

export interface QueueDepth extends QueueId {
  /** Jobs that are ready to run. */
  waiting: number
  /** How long the oldest of them has been ready. It is 0 with none. */
  latencyMs: number
  /** An older job may have been missed. */
  isLowerBound?: boolean
  /** Not yet due. */
  delayed?: number
  failed?: number
  /** In any process, guarded or not. */
  active?: number
  isPaused?: boolean
  /** How many of the waiting jobs were added within each window, and have not run yet. */
  newlyWaiting?: ByWindow<number>
  /** The waiting jobs by name, if that was asked for. In a long queue these are estimates. */
  waitingByName?: [name: string, jobs: number][]
}

/** One process's slots for one queue. */
export interface QueueSlots extends QueueId {
  busy: number
  slots: number
  /** Where other queues use the same slots: how many those have taken. */
  busyElsewhere?: number
  /** Those that wait for memory. They are not among `slots`. */
  throttledSlots?: number
  /** The app has paused its worker. */
  isPaused?: boolean
}

export function keyOfQueue({ library, name, prefix = '' }: QueueId): string {
  return JSON.stringify([library, prefix, name])
}
