// On Postgres a job has no field for our notes, so a hand-back is kept in its log.
import { tryWithin } from '../../base/time.js'
import type { Interruption } from '../adapter.js'
import { traceOf, wasInterruptedForMemory } from '../traces.js'
import type { Job, Worker } from './internals.js'
import { moveToHead } from './move-to-head.js'
import type { Notes } from './notes.js'

const LOG_MS = 1000

export async function handBackWithLog(worker: Worker, job: Job, token: string, why: Interruption): Promise<void> {
  const trace = traceOf(why)
  if (trace) await tryWithin(LOG_MS, () => job.log(trace))
  await moveToHead(worker, job, token)
}

export async function notesFromLog(worker: Worker, { id = '' }: Job): Promise<Notes> {
  const log = await tryWithin(LOG_MS, () => worker.backend?.getJobLogs?.(id, 0, -1, true))
  return { runs: [], stalls: 0, wasCut: wasInterruptedForMemory(log?.logs) }
}
