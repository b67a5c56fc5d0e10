// Jobs that a restart for memory has cut, for queues that cannot keep that with the job.
import type { Store } from './store.js'

const KEPT_MS = 3 * 86_400_000

interface Named {
  queue?: string
  id?: string
}

const keyOf = (store: Store, { queue = '', id }: Named): string => store.keys.lock('cut', `${queue}/${id}`)

export async function noteCut(store: Store, job: Named): Promise<void> {
  await store.redis.set(keyOf(store, job), '1', 'PX', KEPT_MS)
}

export async function wasCut(store: Store, job: Named): Promise<boolean> {
  return (await store.redis.exists(keyOf(store, job))) > 0
}
