// The operator's changes to the list in JOBS_QUARANTINE, and the state of a halving search.
import { parseObject } from '../../base/text.js'
import type { Stored } from '../../core/feature.js'
import type { QueueAddress } from '../../core/fleet/queues.js'
import type { Answer } from '../../redis/answers.js'
import { publish, subscriberCounts } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'

const MOST_NAMES = 2000
const BISECT_KEPT_MS = 30 * 86_400_000

export function quarantineKeys({ keys }: Pick<Store, 'keys'>) {
  return {
    list: keys.of('quarantine'),
    bisect: keys.of('bisect'),
    // These two are channels.
    changed: keys.of('quarantine-changed'),
    routes: (prefix: string, queue: string) => keys.of('quarantine-routes', prefix, queue),
  }
}

export const STORED_QUARANTINE: Stored = {
  keysOf: (store) => [quarantineKeys(store).list, quarantineKeys(store).bisect],
}

/** `fromSettings` with the operator's additions and removals. */
export async function readQuarantine(store: Store, fromSettings: string[]): Promise<Set<string>> {
  const names = new Set(fromSettings)
  for (const json of await store.redis.hvals(quarantineKeys(store).list)) {
    const change = parseObject<{ name: string; added: boolean }>(json)
    if (change?.added) names.add(change.name)
    else if (change) names.delete(change.name)
  }
  return names
}

export async function changeQuarantine(
  store: Store,
  names: string[],
  added: boolean,
  fromSettings: string[],
): Promise<void> {
  const key = quarantineKeys(store).list
  if (added && (await store.redis.hlen(key)) + names.length > MOST_NAMES) {
    throw new Error(`The quarantine list holds at most ${MOST_NAMES} names. Remove some first.`)
  }
  const changes = store.redis.multi()
  for (const name of names) {
    // A removal is kept only to overrule the variable.
    if (added || fromSettings.includes(name)) changes.hset(key, name, JSON.stringify({ name, added }))
    else changes.hdel(key, name)
  }
  await changes.exec()
  await publish(store, [quarantineKeys(store).changed])
}

/** Whether a running process routes each queue. One that does listens on that queue's channel. */
export async function areRouted(store: Store, queues: QueueAddress[]): Promise<Answer[]> {
  const channels = queues.map(({ prefix = 'bull', name }) => quarantineKeys(store).routes(prefix, name))
  const counts = await subscriberCounts(store, channels)
  return queues.map((_, index) => (!counts || store.refusal ? 'unknown' : counts[index] ? 'yes' : 'no'))
}

export interface Bisect {
  /** The names that may still be the leak. */
  candidates: string[]
  /** The half of them that is in quarantine now. */
  testing: string[]
  round: number
  since: number
}

export async function readBisect(store: Store): Promise<Bisect | undefined> {
  return parseObject<Bisect>(await store.redis.get(quarantineKeys(store).bisect))
}

export async function writeBisect(store: Store, bisect: Bisect | undefined): Promise<void> {
  if (bisect) await store.redis.set(quarantineKeys(store).bisect, JSON.stringify(bisect), 'PX', BISECT_KEPT_MS)
  else await store.redis.del(quarantineKeys(store).bisect)
}
