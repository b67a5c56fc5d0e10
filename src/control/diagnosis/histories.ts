import { type HistoryOwner, listHistories } from '../../fleet/history.js'
import { ask } from '../../fleet/questions.js'
import { type ListedProcess, listProcesses } from '../../fleet/registry.js'
import type { Fleet } from '../fleet.js'
import { matching } from '../patterns.js'

const ANSWER_MS = 2000

/** The processes whose memory history is in Redis. */
export interface Histories {
  /** The most recent first. */
  all: HistoryOwner[]
  live: ListedProcess[]
}

/** Has the running processes write their history, and lists all that match. */
export async function freshHistories({ store }: Fleet, patterns: string[], timeoutMs = ANSWER_MS): Promise<Histories> {
  const live = (await listProcesses(store)).filter(({ health }) => health !== 'disconnected')
  await ask(
    store,
    live.map(({ id }) => id),
    { topic: 'flush' },
    { timeoutMs },
  )
  const named = (await listHistories(store)).map((owner) => ({ ...owner, name: owner.dyno }))
  const all = matching(named, patterns)
  const ids = new Set(all.map(({ id }) => id))
  return { all, live: live.filter(({ id }) => ids.has(id)) }
}
