// pg-boss 10. Its workers are private, so we wrap `work` and see their queries through the database handle.
import { hasMethods, type QueueAdapter } from './adapter.js'
import { InFlight } from './gate.js'

interface Job {
  id: string
}

type Handler = (jobs: Job[]) => Promise<unknown>

interface Database {
  executeSql(sql: string, values?: unknown[]): Promise<{ rows: Job[] }>
}

interface Boss {
  work(name: string, ...optionsAndHandler: unknown[]): Promise<string>
  getDb(): Database
  stop(options: object): Promise<void>
  on(event: 'stopped', listener: () => void): unknown
}

const FETCH = /FROM (\S+)\.job\s[\s\S]*FOR UPDATE SKIP LOCKED/
const SETTLE = /completed_on|deleted_jobs/

export const pgBoss: QueueAdapter<Boss> = {
  name: 'pg-boss',
  matches: (target) => hasMethods(target, 'work', 'offWork', 'getDb'),
  attach(boss, jobs) {
    const { work } = boss
    const worked = new Set<string>()
    const inFlight = new InFlight()
    let database: Database | undefined
    let schema = 'pgboss'
    let workers = 0
    let isQuiet = false
    let isStopped = false

    function watchQueries(): void {
      if (database === boss.getDb()) return
      const handle = boss.getDb()
      const { executeSql } = handle
      database = handle
      handle.executeSql = (sql, values) => {
        const fetched = worked.has(values?.[0] as string) ? FETCH.exec(sql) : null
        if (fetched && isQuiet) return Promise.resolve({ rows: [] })
        schema = fetched?.[1] ?? schema
        if (fetched)
          return inFlight.add(
            executeSql.call(handle, sql, values).then((result) => keep(values?.[0] as string, result)),
          )
        const result = executeSql.call(handle, sql, values)
        // pg-boss does not wait for a job's result to be written.
        return SETTLE.test(sql) ? inFlight.add(result) : result
      }
    }

    // A fetch counts a retry whenever the job has started before, so the start is wiped too.
    const handBack = async (name: string, batch: Job[]): Promise<unknown> =>
      database?.executeSql(
        `UPDATE ${schema}.job SET started_on = NULL,
           state = (CASE WHEN retry_count > 0 THEN 'retry' ELSE 'created' END)::${schema}.job_state
         WHERE name = $1 AND id = ANY($2::uuid[]) AND state = 'active'`,
        [name, batch.map((job) => job.id)],
      )

    /** Jobs that arrive just after we went quiet go back unseen. */
    async function keep(name: string, result: { rows: Job[] }): Promise<{ rows: Job[] }> {
      if (!isQuiet || result.rows.length === 0) return result
      await handBack(name, result.rows)
      return { rows: [] }
    }

    boss.work = (name, ...rest) => {
      const handler = rest.at(-1) as Handler
      if (typeof handler !== 'function') return work.call(boss, name, ...rest)
      watchQueries()
      worked.add(name)
      workers++
      const guarded: Handler = (batch) => {
        const giveUp = async (): Promise<void> => {
          await handBack(name, batch)
          // On stopping, pg-boss fails the jobs in this array, which by then may be running elsewhere.
          batch.length = 0
        }
        return jobs.run({ name, id: batch[0]?.id, queue: name, handBack: giveUp }, () => handler([...batch]))
      }
      return work.call(boss, name, ...rest.slice(0, -1), guarded)
    }
    boss.on('stopped', () => {
      isStopped = true
    })

    return {
      concurrency: () => workers,
      quiet: () => {
        isQuiet = true
      },
      resume: () => {
        isQuiet = false
      },
      isSettling: () => inFlight.count > 0,
      isClosed: () => isStopped,
      close: () => boss.stop({ graceful: false }),
      address: async () => ({ library: 'pg-boss', name: [...worked].join(', ') }),
      limits: ['pg-boss jobs get no abort signal, and no interrupted, retry or dead set.'],
    }
  },
}
