// Jobs that the app takes with `fetch`. It may run them itself, run them inside another job, or pass them on.
import { cancel, every, ignore } from '../../base/time.js'
import type { Batch, Batches } from './batches.js'
import { type Execute, type Row, statesOf } from './sql.js'

const LOOK_MS = 1000

export interface Fetcher {
  fetch(name: string, options?: { db?: object }): Promise<Row[]>
}

/** `despiteQuiet` runs a fetch that no quiet holds back. */
export function followOwnFetches(boss: Fetcher, batches: Batches, execute: Execute, despiteQuiet: Execute): void {
  const fetch = boss.fetch.bind(boss)
  /** A job of these queues was fetched here, and completed where we did not see it. */
  const passedOn = new Set<string>()

  async function look(batch: Batch): Promise<void> {
    const [place, ids] = [batch.place, [...batch.ids.keys()]]
    const states = await statesOf(execute, place, ids)
    const ended = ids.filter((id) => states.get(id) !== 'active')
    if (ended.some((id) => states.get(id) === 'completed')) passedOn.add(place.name)
    await batches.end(place.name, ended, undefined)
  }

  boss.fetch = async (name, options) => {
    // It may be a running job that asks, and that must do what it would with no guard.
    const mayBeForJob = !options?.db && batches.hasHandler
    const rows = await fetch(name, mayBeForJob ? { ...options, db: { executeSql: despiteQuiet } } : options)
    const batch = batches.of(rows ?? [])
    if (!batch) return rows
    batch.mayRunElsewhere = passedOn.has(name)
    const timer = every(LOOK_MS, () => (batches.running.has(batch) ? look(batch).catch(ignore) : cancel(timer)))
    return rows
  }
}
