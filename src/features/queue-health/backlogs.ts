// JOBS_MAX_LATENCY: reports a queue whose oldest job has waited too long, and again when it has recovered.
import { createHash } from 'node:crypto'
import { depthOnRedis } from '../../adapters/depth/on-redis.js'
import { clip, count, formatDuration, formatExactly, parseObject } from '../../base/text.js'
import { after, cancel, ignore, steadyNow } from '../../base/time.js'
import type { Core, Feature } from '../../core/feature.js'
import { lock } from '../../core/fleet/locks.js'
import { isInOurRedis, keyOfQueue, knownQueues, type QueueDepth } from '../../core/fleet/queues.js'
import { sidekiqDepths } from '../../operator/sidekiq.js'
import { script } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'
import { readOwnDepths } from './depths.js'
import { slotsOf } from './worker.js'

/** Queues are checked three times within the shortest limit, inside these bounds. */
const CHECK_MS = { least: 500, most: 15_000 }
const LONGEST_SETTLE_MS = 60_000
const READ_MS = 10_000

export function start(core: Core): Feature {
  return new BacklogWatch(core)
}

class BacklogWatch implements Feature {
  /** For a process with no Redis, which reports for itself. */
  readonly #own = new Map<string, Backlog>()
  #timer = after(CHECK_MS.least, () => this.#tick())
  #isStopped = false

  constructor(private readonly needs: Core) {}

  stop(): void {
    this.#isStopped = true
    cancel(this.#timer)
  }

  #limitMsOf(queue: string): number {
    const limits = this.needs.config.settings.maxLatencies
    return limits.get(queue) ?? limits.get('*') ?? 0
  }

  get #everyMs(): number {
    const limits = [...this.needs.config.settings.maxLatencies.values()].filter(Boolean)
    return Math.max(CHECK_MS.least, Math.min(CHECK_MS.most, Math.min(...limits) / 3))
  }

  async #tick(): Promise<void> {
    // The heartbeat reports a Redis that is out. A queue that cannot be read keeps its state.
    await this.#check().catch(ignore)
    if (!this.#isStopped) this.#timer = after(this.#everyMs, () => this.#tick())
  }

  async #check(): Promise<void> {
    const store = this.needs.store()
    const read = store ? await this.#readIfDue(store) : await readOwnDepths(this.needs.workload, READ_MS)
    // With the limit, since process types may have different ones.
    const depths = new Map(read.map((depth) => [`${keyOfQueue(depth)} ${this.#limitMsOf(depth.name)}`, depth]))
    const readings = [...depths].flatMap(([key, { name, latencyMs, isLowerBound }]): BacklogReading[] => {
      const limitMs = this.#limitMsOf(name)
      const isOver = latencyMs > limitMs
      if (limitMs === 0 || (isLowerBound && !isOver && latencyMs > limitMs / 2)) return []
      return [{ key, isOver, settleMs: Math.min(LONGEST_SETTLE_MS, limitMs / 2) }]
    })
    if (readings.length === 0 || this.#isStopped) return
    const changes = store ? await updateBacklogs(store, readings) : readings.flatMap((one) => this.#updateOwn(one))
    for (const { key, lastedMs } of changes) this.#report(depths.get(key) as QueueDepth, lastedMs)
  }

  /** Of the processes of a type that have the same queues, one reads them. One of all reads the rest, which may have no worker. */
  async #readIfDue(store: Store): Promise<QueueDepth[]> {
    const { config, workload } = this.needs
    const isOurTurn = (queues: string[]): Promise<boolean> => {
      const subject = createHash('sha1').update(JSON.stringify([queues, ...config.settings.maxLatencies]))
      return lock(store, 'backlog', subject.digest('hex'), config.me.id).take(2 * this.#everyMs)
    }
    const ownKeys = slotsOf(workload.guarded, []).map(keyOfQueue).sort()
    const own =
      ownKeys.length > 0 && (await isOurTurn([config.me.type, ...ownKeys]))
        ? await readOwnDepths(workload, READ_MS)
        : []
    if (!(await isOurTurn([]))) return own
    const isOther = (key: string): boolean => !ownKeys.includes(key)
    const others = (await knownQueues(store))
      .filter(({ id, address, isOnRedis }) => isOnRedis && isInOurRedis(store, address) && isOther(keyOfQueue(id)))
      .filter(({ id }) => this.#limitMsOf(id.name) > 0)
      .map(({ id }) => depthOnRedis((lua, ...all) => store.redis.eval(lua, 1, ...all), id).catch(() => []))
    return [...own, ...(await Promise.all([...others, sidekiqDepths(store, true).catch(() => [])])).flat()]
  }

  #updateOwn(reading: BacklogReading): BacklogChange[] {
    const { backlog, change } = nextBacklog(this.#own.get(reading.key), reading, steadyNow())
    if (backlog) this.#own.set(reading.key, backlog)
    else this.#own.delete(reading.key)
    return change ? [change] : []
  }

  #report({ name: queue, waiting, latencyMs, isPaused }: QueueDepth, lastedMs: number | undefined): void {
    const limitMs = this.#limitMsOf(queue)
    const [subject, limit] = [`The queue "${clip(queue, 200)}"`, `JOBS_MAX_LATENCY (${formatExactly(limitMs)})`]
    const jobs = count(waiting, 'job is', 'jobs are')
    const recovered = lastedMs !== undefined
    const message = recovered
      ? `${subject} has recovered, after ${formatDuration(lastedMs)} over ${limit}. ${jobs} waiting.`
      : `${subject} has a backlog: its oldest job has waited ${formatDuration(latencyMs)}, over ${limit}. ${jobs} waiting.${isPaused ? ' It is paused.' : ''} See heroku jobs:queues.`
    this.needs.log.report(recovered ? 'info' : 'warn', 'backlog', message, {
      queue,
      waiting,
      latencyMs,
      limitMs,
      recovered,
    })
  }
}

// Which queues are over JOBS_MAX_LATENCY. The state is the fleet's, so that only one process reports each change.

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

const READ_BACKLOGS = script<[number, string[]]>(`
redis.call('PEXPIRE', KEYS[1], ${KEPT_MS})
return { now, redis.call('HGETALL', KEYS[1]) }`)

const REPLACE = script<number>(`
if (redis.call('HGET', KEYS[1], ARGV[1]) or '') ~= ARGV[2] then return 0 end
if ARGV[3] == '' then redis.call('HDEL', KEYS[1], ARGV[1]) else redis.call('HSET', KEYS[1], ARGV[1], ARGV[3]) end
redis.call('PEXPIRE', KEYS[1], ${KEPT_MS})
return 1`)

/** Resolves with the changes that this process is the one to report. */
export async function updateBacklogs(store: Store, readings: BacklogReading[]): Promise<BacklogChange[]> {
  const keys = [store.keys.of('backlogs')]
  const [now, pairs] = await READ_BACKLOGS(store, keys)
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
