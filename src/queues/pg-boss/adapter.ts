// pg-boss 10. Its workers are private, so we follow its jobs through its database handle: from the query that fetches
// them to the one that records their end.
import { hasMethods, type QueueAdapter } from '../adapter.js'
import { InFlight } from '../gate.js'

interface Result {
  rows: { id: string }[]
}

interface Boss {
  work(...all: unknown[]): Promise<string>
  getDb(): { executeSql(sql: string, values?: unknown[]): Promise<Result> }
  stop(options: object): Promise<void>
  on(event: 'stopped', listener: () => void): unknown
}

const FETCH = /FROM (\S+)\.job\s[\s\S]*FOR UPDATE SKIP LOCKED/
const FAIL = /deleted_jobs AS \(\s*DELETE FROM (\S+)\.job\s/
const OWN_QUEUE = /^__pgboss__/

/** A fetch counts a retry whenever the job has started before, so the start is wiped too. It answers as `fail` does. */
const handBackSql = (schema: string): string => `
  WITH moved AS (
    UPDATE ${schema}.job SET started_on = NULL,
      state = (CASE WHEN retry_count > 0 THEN 'retry' ELSE 'created' END)::${schema}.job_state
    WHERE name = $1 AND id = ANY($2::uuid[]) AND state = 'active'
    RETURNING 1
  )
  SELECT COUNT(*) FROM moved`

export const pgBoss: QueueAdapter<Boss> = {
  name: 'pg-boss',
  matches: (target) => hasMethods(target, 'work', 'offWork', 'getDb'),
  attach(boss, jobs) {
    const database = boss.getDb()
    const execute = database.executeSql.bind(database)
    const work = boss.work.bind(boss)
    const inFlight = new InFlight()
    const queues = new Set<string>()
    /** How to end each running job. */
    const running = new Map<string, () => Promise<void> | undefined>()
    const handedBack = new Set<string>()
    let lastEnd: Promise<void> | undefined
    const state = { workers: 0, isQuiet: false, isClosing: false, isStopped: false }

    async function fetch(name: string, schema: string, query: () => Promise<Result>): Promise<Result> {
      queues.add(name)
      // The memory check after the last job may end in quiet.
      await lastEnd
      const result = state.isQuiet ? { rows: [] } : await query()
      const ids = new Set(result.rows.map(({ id }) => id))
      const handBack = (): Promise<unknown> => execute(handBackSql(schema), [name, [...ids]])
      if (ids.size === 0) return result
      if (state.isQuiet) return handBack().then(() => ({ rows: [] }))

      const giveUp = (): Promise<unknown> => {
        for (const id of ids) handedBack.add(id)
        return handBack()
      }
      const ended: Promise<void> = jobs.run(
        { name, id: [...ids][0], queue: name, handBack: giveUp },
        () =>
          new Promise<void>((end) => {
            for (const id of ids) {
              running.set(id, () => {
                running.delete(id)
                ids.delete(id)
                if (ids.size > 0) return undefined
                end()
                return ended
              })
            }
          }),
      )
      return result
    }

    database.executeSql = (sql, values) => {
      const [name, ids] = values ?? []
      if (typeof name !== 'string' || OWN_QUEUE.test(name)) return execute(sql, values)
      const schema = FETCH.exec(sql)?.[1]
      if (schema) return inFlight.add(fetch(name, schema, () => execute(sql, values)))
      if (!Array.isArray(ids)) return execute(sql, values)
      // Complete, fail, cancel and delete. A job that we handed back may be running elsewhere by now.
      const ours = ids.filter((id) => !handedBack.has(id))
      for (const id of ours) lastEnd = running.get(id)?.() ?? lastEnd
      // On stopping, pg-boss fails what still runs: jobs that it fetched before the guard was there.
      const failedIn = state.isClosing && FAIL.exec(sql)?.[1]
      return inFlight.add(failedIn ? execute(handBackSql(failedIn), [name, ours]) : execute(sql, values?.with(1, ours)))
    }
    boss.work = (...all) => {
      state.workers++
      return work(...all)
    }
    boss.on('stopped', () => Object.assign(state, { isStopped: true }))

    return {
      concurrency: () => Math.max(state.workers, queues.size, running.size),
      quiet: () => Object.assign(state, { isQuiet: true }),
      resume: () => Object.assign(state, { isQuiet: false }),
      isSettling: () => inFlight.count > 0,
      isClosed: () => state.isStopped,
      close() {
        state.isClosing = true
        return boss.stop({ graceful: false })
      },
      address: async () => ({ library: 'pg-boss', name: [...queues].join(', ') }),
      limits: ['pg-boss jobs get no abort signal, and no interrupted, retry or dead set.'],
    }
  },
}
