// The operator's changes to the list in JOBS_QUARANTINE, and the state of a halving search.
import { parseObject } from '../base/text.js'
import type { Answer } from './answers.js'
import { listQueues, type QueueAddress } from './queues.js'
import { publish, subscriberCounts } from './script.js'
import type { Store } from './store.js'

const MOST_NAMES = 2000
const BISECT_KEPT_MS = 30 * 86_400_000

/** `fromSettings` with the operator's additions and removals. */
export async function readQuarantine(store: Store, fromSettings: string[]): Promise<Set<string>> {
  const names = new Set(fromSettings)
  for (const json of await store.redis.hvals(store.keys.quarantine)) {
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
  const key = store.keys.quarantine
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
  await publish(store, [store.keys.channels.quarantine])
}

/**
 * Whether a running process routes each queue. One that does listens on that queue's channel. An earlier release listens
 * only for changes to the list, and registers its queue with no route.
 */
export async function areRouted(store: Store, queues: QueueAddress[]): Promise<Answer[]> {
  const { channels } = store.keys
  const names = [channels.quarantine, ...queues.map(({ prefix = 'bull', name }) => channels.routes(prefix, name))]
  const counts = await subscriberCounts(store, names)
  if (!counts || store.refusal) return queues.map(() => 'unknown')
  const [all = 0, ...each] = counts
  const hasEarlier = all > each.reduce((sum, n) => sum + n, 0)
  const bare = hasEarlier ? (await listQueues(store)).filter(({ route }) => !route) : []
  return queues.map(({ name }, index) => (each[index] || bare.some((one) => one.name === name) ? 'yes' : 'no'))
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
  return parseObject<Bisect>(await store.redis.get(store.keys.bisect))
}

export async function writeBisect(store: Store, bisect: Bisect | undefined): Promise<void> {
  if (bisect) await store.redis.set(store.keys.bisect, JSON.stringify(bisect), 'PX', BISECT_KEPT_MS)
  else await store.redis.del(store.keys.bisect)
}
