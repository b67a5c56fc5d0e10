// On Postgres a job has no field for our notes, so a hand-back is kept in its log.
import { tryWithin } from '../../base/time.js'
import type { Interruption } from '../job.js'
import { Spare, type Using } from '../spare.js'
import { traceOf, wasInterruptedForMemory } from '../traces.js'
import { type Job, jobTableOf, type PostgresBackend, type Worker } from './internals.js'
import type { Notes } from './notes.js'

const LOG_MS = 1000

export class OnPostgres {
  readonly #spare: Spare<PostgresBackend>

  constructor(private readonly worker: Worker) {
    this.#spare = new Spare(
      async () => worker.backendFactory(worker.name, worker.opts, {}),
      (backend) => backend.close(),
    )
  }

  /** False if the job is no longer ours. */
  handBack(job: Job, token: string, why: Interruption, staysActive: boolean): Promise<boolean> {
    const { id = '' } = job
    const trace = why.isUncounted ? undefined : traceOf(why)
    return this.#using(async (backend) => {
      // A lock that has just been renewed is ours for the next two steps.
      if (!(await backend.extendLock(id, token, this.worker.opts.lockDuration))) return false
      if (trace) await tryWithin(LOG_MS, () => backend.addLog(id, trace, job.opts.keepLogs))
      if (!staysActive) return backend.moveJobFromActiveToWait(id, token).then(() => true)
      const sql = `
        UPDATE ${await jobTableOf(backend)}
        SET lock_token = NULL, locked_until_ms = 0, stalled_marked = true, stalled_count = stalled_count - 1
        WHERE queue = $1 AND id = $2 AND lock_token = $3 RETURNING id`
      return (await backend.query(sql, [this.worker.name, id, token])).rows.length > 0
    })
  }

  /** False if the job is no longer ours. */
  fail(job: Job, token: string, error: Error): Promise<boolean> {
    return this.#using(async (backend) => {
      if (!(await backend.extendLock(job.id ?? '', token, this.worker.opts.lockDuration))) return false
      await Object.assign(job as object as Pick<Job, 'moveToFailed'>, { backend }).moveToFailed(error, token)
      return true
    })
  }

  renew({ id = '' }: Job, token: string): Promise<unknown> {
    return this.#using((backend) => backend.extendLock(id, token, this.worker.opts.lockDuration))
  }

  /** A query of a worker that is closing may never be answered. */
  readonly #using: Using<PostgresBackend> = (act) =>
    this.worker.closing ? this.#spare.use(act) : act(this.worker.backend as PostgresBackend)
}

export async function notesFromLog(worker: Worker, { id = '' }: Job): Promise<Notes> {
  const log = await tryWithin(LOG_MS, () => worker.backend?.getJobLogs?.(id, 0, -1, true))
  return { runs: [], stalls: 0, wasCut: wasInterruptedForMemory(log?.logs) }
}
