// What the last watch of a process type found. Unlike the windows it has lines, which only a running process can tell.
import { parseObject } from '../base/text.js'
import { spend, sweepingIfFull } from './budget.js'
import { HISTORY_KEPT_MS } from './history.js'
import type { Store } from './store.js'

export interface Traced<Findings> {
  at: number
  /** The process that watched. */
  by: string
  release?: string
  /** The watch ended because it knew enough. */
  isSure: boolean
  findings: Findings
}

export async function saveTraced(store: Store, type: string, traced: Traced<object>): Promise<void> {
  const json = JSON.stringify(traced)
  await sweepingIfFull(store, () => store.redis.set(store.keys.traced(type), json, 'PX', HISTORY_KEPT_MS))
  await spend(store, json.length)
}

export async function readTraced<Findings>(
  store: Store,
  type: string,
  release: string | undefined,
): Promise<Traced<Findings> | undefined> {
  const traced = parseObject<Traced<Findings>>(await store.redis.get(store.keys.traced(type)))
  return traced?.findings && traced.release === release ? traced : undefined
}
