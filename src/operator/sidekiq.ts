// The registry and remote signals that Sidekiq 6 to 8 keeps in Redis. These keys are Sidekiq's, and have no prefix.
import { parseObject } from '../base/text.js'
import type { QueueDepth } from '../core/fleet/queues.js'
import type { RunningJob } from '../core/fleet/registry.js'
import { redisNow } from '../redis/script.js'
import type { Store } from '../redis/store.js'

export interface SidekiqProcess {
  identity: string
  dyno: string
  pid: number
  startedAt: number
  /** Everything below is as old as this beat. */
  beatAt: number
  quiet: boolean
  busy: number
  concurrency: number
  rssBytes: number
  queues: string[]
  /** Running inside another program, where it ignores remote signals. */
  embedded: boolean
}

interface Info {
  hostname?: string
  pid: number
  started_at: number
  concurrency?: number
  queues?: string[]
  embedded?: boolean
}

export async function listSidekiqs(store: Store): Promise<SidekiqProcess[]> {
  // An app with no Sidekiq may use the name for something else.
  if ((await store.redis.type('processes')) !== 'set') return []
  const identities = await store.redis.smembers('processes')
  const fields = ['info', 'beat', 'quiet', 'busy', 'rss', 'concurrency']
  const replies = await store.redis.pipeline(identities.map((identity) => ['hmget', identity, ...fields])).exec()
  return identities.flatMap((identity, index) => {
    const [json, beat, quiet, busy, rssKb, concurrency] = (replies?.[index]?.[1] ?? []) as (string | null)[]
    const info = parseObject<Info>(json)
    if (typeof info?.hostname !== 'string' || !beat) return []
    return {
      identity,
      dyno: info.hostname,
      pid: info.pid,
      startedAt: Math.round(info.started_at * 1000),
      beatAt: Math.round(Number(beat) * 1000),
      quiet: quiet === 'true' || quiet === '1',
      busy: Number(busy),
      concurrency: Number(concurrency ?? info.concurrency ?? 0),
      rssBytes: Number(rssKb) * 1024,
      queues: info.queues ?? [],
      embedded: info.embedded === true,
    }
  })
}

/** Sidekiq pops one signal a beat, and the list expires as its own does. */
export async function signalSidekiq(store: Store, identity: string, signal: 'TSTP' | 'TTIN'): Promise<void> {
  await store.redis.multi().lpush(`${identity}-signals`, signal).expire(`${identity}-signals`, 60).exec()
  if (signal === 'TSTP') await store.redis.set(store.keys.lock('signalled', identity), 1, 'EX', 90)
}

/** It takes Sidekiq up to two beats to show a quiet that we sent, so we remember it for that long. */
export async function isQuietOrSignalled(store: Store, sidekiqs: SidekiqProcess[]): Promise<boolean> {
  if (sidekiqs.some(({ quiet }) => quiet)) return true
  return (await store.redis.exists(sidekiqs.map(({ identity }) => store.keys.lock('signalled', identity)))) > 0
}

interface Work {
  queue: string
  run_at: number
  payload: string | Payload
}

interface Payload {
  class?: string
  wrapped?: string
  jid?: string
  /** In seconds, and from Sidekiq 8 in milliseconds. */
  enqueued_at?: number
}

export async function sidekiqJobs(store: Store, identity: string): Promise<RunningJob[]> {
  // The hash is `workers` up to 6.4 and `work` from 6.5.
  const hashes = await Promise.all(['work', 'workers'].map((name) => store.redis.hvals(`${identity}:${name}`)))
  return hashes.flat().flatMap((json) => {
    const work = parseObject<Work>(json)
    if (!work) return []
    const job = typeof work.payload === 'string' ? parseObject<Payload>(work.payload) : work.payload
    return {
      name: job?.wrapped ?? job?.class ?? 'unknown',
      id: job?.jid,
      queue: work.queue,
      ageMs: Date.now() - work.run_at * 1000,
    }
  })
}

const MOST_QUEUES = 1000

/** As Sidekiq's own API has them: scheduled jobs and retries count once Sidekiq has moved them to their queue. */
export async function sidekiqDepths(store: Store, isRunning: boolean): Promise<QueueDepth[]> {
  const { redis } = store
  // An app with no Sidekiq may use these names for something else.
  if ((await redis.type('queues')) !== 'set') return []
  const [names, now, hasStats] = await Promise.all([
    redis.srandmember('queues', MOST_QUEUES),
    redisNow(store),
    redis.exists('stat:processed'),
  ])
  const read = names.map(async (name): Promise<QueueDepth[]> => {
    const key = `queue:${name}`
    // Only Sidekiq Pro pauses a queue.
    const asked = [
      ['llen', key],
      ['lindex', key, -1],
      ['sismember', 'paused', name],
    ]
    const [waiting, json, isPaused] = ((await redis.pipeline(asked).exec()) ?? []).map(([, reply]) => reply)
    const { jid, enqueued_at: at } = parseObject<Payload>(json) ?? {}
    if (typeof waiting !== 'number' || !(waiting > 0 ? jid : isRunning || hasStats)) return []
    const latencyMs = at ? Math.max(0, Math.round(now - (at > 1e11 ? at : at * 1000))) : 0
    return [{ library: 'sidekiq', name, waiting, latencyMs, isPaused: isPaused === 1 }]
  })
  return (await Promise.all(read)).flat()
}
