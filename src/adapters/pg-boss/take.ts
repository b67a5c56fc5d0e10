// Runs a fetch of pg-boss's, and lets through only the jobs that may start now. The others go back.
import { ignore, steadyNow } from '../../base/time.js'
import type { GuardForAdapters } from '../../core/jobs/attached.js'
import { SHORT_HOLD_MS, WaitingJobs } from '../waiting.js'
import { type Execute, handBack, type QueuePlace, type Result, type Row, STARTED_ON } from './sql.js'

/** A worker that gets no rows sleeps for the rest of its polling interval, which is this long by default. */
const PATIENCE_MS = 2000

interface Needs {
  execute: Execute
  jobs: GuardForAdapters
  slotsOf(queue: string): number
  /** Its jobs may wait for memory. */
  mayWait(queue: string): boolean
  isClosing(): boolean
}

/** `isHeld` is true while the process is quiet. */
type Take = (place: QueuePlace, query: () => Promise<Result>, isHeld: () => boolean) => Promise<Result>

export function jobTaker({ execute, jobs, slotsOf, mayWait, isClosing }: Needs): Take {
  const lines = new Map<string, WaitingJobs>()
  function lineOf(queue: string): WaitingJobs {
    const line =
      lines.get(queue) ??
      new WaitingJobs(jobs, { queue, slots: () => slotsOf(queue), isClosing, holdMs: SHORT_HOLD_MS })
    lines.set(queue, line)
    return line
  }

  /** Resolves with those that cannot go back, and so are run. */
  async function giveBack(place: QueuePlace, rows: Row[]): Promise<Row[]> {
    const left: Row[] = []
    for (const row of rows)
      if (!(await handBack(execute, place, { id: row.id, startedOn: row[STARTED_ON] }).catch(ignore))) left.push(row)
    return left
  }

  return async (place, query, isHeld) => {
    const unlessHeld = async (): Promise<Result> => {
      const result = isHeld() ? { rows: [] } : await query()
      return isHeld() ? { ...result, rows: await giveBack(place, result.rows) } : result
    }
    if (!mayWait(place.name)) return unlessHeld()
    const line = lineOf(place.name)
    for (const deadline = steadyNow() + PATIENCE_MS; ; ) {
      const result = (await line.fetch(unlessHeld, deadline - steadyNow())) ?? { rows: [] }
      let { rows } = result
      const putBack = async (): Promise<void> => {
        rows = await giveBack(place, rows)
      }
      const turn = rows.length > 0 && line.wait(place.name, () => ({ putBack }))
      if (!turn || (await turn) || rows.length > 0 || isHeld() || isClosing()) return { ...result, rows }
    }
  }
}
