// What each process last said of itself, kept for whoever comes after it. One that shuts down takes its entry along.
import { isRenamedOnRestart } from '../../base/dyno-name.js'
import { parseObject } from '../../base/text.js'
import type { Stored } from '../../core/feature.js'
import type { ProcessRecord, RunningJob } from '../../core/fleet/registry.js'
import type { LockOwner } from '../../core/jobs/attached.js'
import { type RedisTime, script, withTime } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'

/** Longer than Heroku's longest crash cool-off. */
const KEPT_MS = 6 * 3_600_000

type Named = Pick<ProcessRecord, 'id' | 'dyno' | 'type'>

export interface Life
  extends Named,
    Pick<
      ProcessRecord,
      'boot' | 'origin' | 'pid' | 'release' | 'state' | 'servesRequests' | 'rssBytes' | 'limitBytes' | 'whyUnsubscribed'
    > {
  jobs: RunningJob[]
  holders: LockOwner[]
  /** Set where the last full garbage collection left the heap close to V8's limit. */
  fullHeap?: { bytes: number; limitBytes: number }
  /** Set where processes can be seen. Those with the same value see each other's. */
  machine?: string
  /** In clock ticks. With its id, this tells the process from a later one. */
  pidStartedAt?: number
  group?: number
  /** The id and start of each process that it has started. */
  children?: [number, number][]
  /** This run of the Redis server. */
  server?: string
}

export interface PastLife extends Life {
  /** By Redis's clock. */
  at: number
  ageMs: number
}

function keyOf({ keys }: Store, { dyno, type }: Named): string {
  return keys.of('lives', isRenamedOnRestart(dyno) ? type : dyno)
}

export const STORED_LIVES: Stored = { keysOf: (store, live) => live.map((one) => keyOf(store, one)) }

const NOTE = script<number>(`
redis.call('HSET', KEYS[1], ARGV[1], '{"at":' .. string.format('%d', now) .. ',' .. string.sub(ARGV[2], 2))
redis.call('PEXPIRE', KEYS[1], ${KEPT_MS})
return now
`)

/** One command while `time` is known and the entry is still there. */
export async function noteLife(store: Store, life: Life, time: RedisTime): Promise<void> {
  const [key, { now }] = [keyOf(store, life), time]
  if (now !== undefined && (await store.redis.hset(key, life.id, withTime('at', now, life))) === 0) return
  time.set(await NOTE(store, [key], life.id, JSON.stringify(life)))
}

const READ = script<[number, string[]]>(`return { now, redis.call('HVALS', KEYS[1]) }`)

/** The others under this dyno's name, or of its type where a replacement has a new name. */
export async function otherLives(store: Store, me: Named): Promise<PastLife[]> {
  const [now, all] = await READ(store, [keyOf(store, me)])
  const lives = all.flatMap((json) => parseObject<PastLife>(json) ?? [])
  return lives.filter(({ id }) => id !== me.id).map((life) => ({ ...life, ageMs: now - life.at }))
}

/** True for the one caller that removed it. */
export async function endLife(store: Store, life: Named): Promise<boolean> {
  return (await store.redis.hdel(keyOf(store, life), life.id)) === 1
}
