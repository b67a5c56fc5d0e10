// Keeps all of our keys within one budget. Each write is counted against the space that was free at the last sweep.
// The process that uses that up, or finds the figure a minute old, sweeps.
import { ignore, keptFor } from '../base/time.js'
import { isOutOfMemory } from './faults.js'
import { historyKeys } from './keys.js'
import { script } from './script.js'
import { budgetBytesOf, measureSpace, type StoredHistory } from './space.js'
import type { Store } from './store.js'

/** Shares of the budget. The rest is for keys that are not measured, and for writes during a sweep. */
const SHARE = { sweepAt: 0.85, trimTo: 0.75, events: 0.2, leastRoom: 0.02 }
const ROOM_KEPT_MS = 60_000
/** While one process sweeps, the others find this much free space. */
const CLAIM = { bytes: 2 ** 40, ms: 2000 }
const HALVINGS = 3

const SPEND = script<number>(`
if redis.call('DECRBY', KEYS[1], ARGV[1]) >= 0 then return 0 end
redis.call('SET', KEYS[1], '${CLAIM.bytes}', 'PX', ${CLAIM.ms})
return 1
`)

/** Call it after a write. It never fails: the next write tries again. */
export async function spend(store: Store, bytes: number): Promise<void> {
  const key = store.keys.budget
  const sweepIfDue = async (): Promise<void> => {
    // With what the allocator and Redis's own structures add.
    if (!(await SPEND(store, [key], Math.ceil(bytes * 1.25) + 200))) return
    const roomBytes = Math.floor(await sweep(store))
    await store.redis
      .multi()
      .incrby(key, roomBytes - CLAIM.bytes)
      .pexpire(key, ROOM_KEPT_MS)
      .exec()
  }
  await sweepIfDue().catch(ignore)
}

const sweepsWhenFull = new WeakMap<Store, () => Promise<unknown>>()

/** A full Redis refuses the count too. Our keys may be why: after an upgrade, or a move to a smaller plan. */
export async function sweepingIfFull<Result>(store: Store, write: () => Promise<Result>): Promise<Result> {
  try {
    return await write()
  } catch (error) {
    if (!isOutOfMemory(error)) throw error
    const sweepIfDue = sweepsWhenFull.get(store) ?? keptFor(ROOM_KEPT_MS, () => sweep(store).catch(ignore))
    sweepsWhenFull.set(store, sweepIfDue)
    await sweepIfDue()
    return write()
  }
}

/** Resolves with the space that is left. Jobs, orders and heartbeats never make way. */
async function sweep(store: Store): Promise<number> {
  const budgetBytes = await budgetBytesOf(store)
  if (!budgetBytes) return CLAIM.bytes
  const { keys, redis } = store
  let space = await measureSpace(store)
  const trim = async (act: (excessBytes: number) => Promise<unknown>): Promise<void> => {
    const excessBytes = space.bytes - budgetBytes * SHARE.trimTo
    if (excessBytes <= 0) return
    await act(excessBytes)
    space = await measureSpace(store)
  }
  const keepShare = async (key: string, share: number): Promise<unknown> =>
    share < 1 && redis.ltrim(key, 0, Math.max(0, Math.floor((await redis.llen(key)) * share) - 1))

  await trim(() => keepShare(keys.events, (budgetBytes * SHARE.events) / space.eventBytes))
  await trim((excessBytes) =>
    drop(
      store,
      space.histories.filter(({ isLive }) => !isLive),
      excessBytes,
    ),
  )
  for (let n = 0; n < HALVINGS; n++)
    await trim(() => Promise.all(space.histories.map(({ id }) => keepShare(keys.windows(id), 0.5))))
  await trim((excessBytes) => drop(store, space.histories, excessBytes))
  return Math.max(budgetBytes * SHARE.sweepAt - space.bytes, budgetBytes * SHARE.leastRoom)
}

async function drop({ keys, redis }: Store, oldestFirst: StoredHistory[], excessBytes: number): Promise<void> {
  // A full Redis takes deletions, but not in a transaction.
  const changes = redis.pipeline()
  let leftBytes = excessBytes
  for (const { member, id, bytes } of oldestFirst) {
    if (leftBytes <= 0) break
    leftBytes -= bytes
    changes.del(historyKeys(keys, id)).zrem(keys.histories, member)
  }
  await changes.exec()
}
