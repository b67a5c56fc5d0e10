// A worker goes on when Redis is down, late or refuses a command. None of these is a yes or a no.
import { ignore } from '../base/time.js'
import type { Store } from './store.js'

export type Answer = 'yes' | 'no' | 'unknown'

/** For the first connection, just after boot. */
const CONNECT_MS = 1000

/** Undefined if the result is unknown, also where no Redis is set. It never throws. */
export async function tryRedis<Result>(
  store: Store | undefined,
  act: (store: Store) => Promise<Result>,
): Promise<Result | undefined> {
  return store && (store.isUp || (await store.connected(CONNECT_MS))) ? act(store).catch(ignore) : undefined
}
