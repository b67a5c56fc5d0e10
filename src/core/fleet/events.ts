import { clip, parseObject } from '../../base/text.js'
import type { Store } from '../../redis/store.js'
import { spend, sweepingIfFull } from './budget.js'

export interface FleetEvent {
  at: number
  kind: string
  dyno?: string
  release?: string
  message: string
  /** The decision's numbers, such as `bytes` and `limitBytes`. */
  [field: string]: unknown
}

const KEPT_EVENTS = 1000
const EVENTS_KEPT_MS = 30 * 86_400_000

export async function recordEvent(store: Store, event: FleetEvent): Promise<void> {
  const key = store.keys.events
  const json = JSON.stringify({ ...event, message: clip(event.message, 1000) })
  await sweepingIfFull(store, () =>
    store.redis
      .multi()
      .lpush(key, json)
      .ltrim(key, 0, KEPT_EVENTS - 1)
      .pexpire(key, EVENTS_KEPT_MS)
      .exec(),
  )
  await spend(store, Buffer.byteLength(json))
}

/** Newest first. */
export async function readEvents(store: Store): Promise<FleetEvent[]> {
  return (await store.redis.lrange(store.keys.events, 0, -1)).flatMap((json) => parseObject<FleetEvent>(json) ?? [])
}
