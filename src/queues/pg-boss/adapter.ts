// pg-boss 10. Its workers are private, so we follow its jobs through its database handle: from the query that fetches
// them to the one that records their end.
import { messageOf } from '../../base/text.js'
import { ignore, until } from '../../base/time.js'
import { type GuardedJob, hasMethods, type QueueAdapter } from '../adapter.js'
import { InFlight } from '../gate.js'
import { traceOf, wasCutForMemory } from '../traces.js'
import { type Execute, FAIL, FETCH, handBack, OUTPUT, type Result, withOutput } from './sql.js'

interface Boss {
  work(...all: unknown[]): Promise<string>
  fail(name: string, ids: string[], reason: string): Promise<unknown>
  getDb(): { executeSql: Execute; close?(): Promise<void> }
  stop(options: object): Promise<void>
  on(event: 'stopped', listener: () => void): unknown
}

/** The jobs of one fetch, which are one run. */
interface Batch {
  name: string
  /** Those that have no result yet. */
  ids: Set<string>
  /** Resolves when the guard lets the result be recorded. */
  end(error?: Error): Promise<void>
  /** The app's own `stop` waits for the handler, which may never end for jobs that are no longer ours. */
  endHandler?(): void
}

type Handler = (rows: Result['rows']) => unknown

const OWN_QUEUE = /^__pgboss__/
const EXPIRED = /^handler execution exceeded \d+ms/
const LONGEST_RECORDING_MS = 2000

export const pgBoss: QueueAdapter<Boss> = {
  name: 'pg-boss',
  matches: (target) => hasMethods(target, 'work', 'offWork', 'getDb'),
  attach(boss, jobs) {
    const database = boss.getDb()
    const execute = database.executeSql.bind(database)
    const closeDatabase = database.close?.bind(database)
    const work = boss.work.bind(boss)
    const inFlight = new InFlight()
    const queues = new Set<string>()
    const batches = new Set<Batch>()
    /** These may be running elsewhere by now, so no result of ours may reach them. */
    const handedBack = new Set<string>()
    let lastEnd: Promise<void> | undefined
    const state = { workers: 0, isQuiet: false, isClosing: false, isStopped: false }

    async function fetch(name: string, schema: string, query: () => Promise<Result>): Promise<Result> {
      queues.add(name)
      // The memory check after the last job may end in quiet.
      await lastEnd
      const result = state.isQuiet ? { rows: [] } : await query()
      const rows: Result['rows'] = []
      const isLate = state.isQuiet
      // One that cannot go back is run.
      for (const row of result.rows)
        if (!isLate || !(await handBack(execute, { schema, name, id: row.id }).catch(ignore))) rows.push(row)
      const wasCut = wasCutForMemory(rows.map((row) => row[OUTPUT]?.message))
      for (const row of rows) delete row[OUTPUT]
      if (rows.length > 0) follow(name, schema, new Set(rows.map(({ id }) => id)), wasCut)
      return { ...result, rows }
    }

    function follow(name: string, schema: string, ids: Set<string>, wasCut: boolean): void {
      const guarded: GuardedJob = {
        name,
        id: [...ids][0],
        queue: name,
        mustFinish: wasCut,
        isFinal: (error) => EXPIRED.test(messageOf(error)),
        handedBackError: () => new Error('handed back'),
        async interrupt(why) {
          await giveBack(name, schema, [...ids], traceOf({ ...why, isForMemory: why.isForMemory || wasCut }))
          for (const id of ids) if (handedBack.has(id)) ids.delete(id)
          if (ids.size === 0) batch.endHandler?.()
          return ids.size === 0
        },
      }
      const batch: Batch = { name, ids, end: async () => {} }
      const run = (): Promise<void> =>
        new Promise((resolve, reject) => {
          batch.end = (error) => {
            error ? reject(error) : resolve()
            return ended
          }
        })
      const forget = (): void => void batches.delete(batch)
      const ended: Promise<void> = jobs.run(guarded, run).then(forget, forget)
      batches.add(batch)
    }

    async function giveBack(name: string, schema: string, ids: string[], trace?: string): Promise<void> {
      await Promise.all(
        ids.map(async (id) => (await handBack(execute, { schema, name, id }, trace)) && handedBack.add(id)),
      )
    }

    /** Complete, fail, cancel and delete. */
    async function record(sql: string, values: unknown[]): Promise<Result> {
      const [name, ids, output] = values as [string, string[], object | null]
      const failedIn = FAIL.exec(sql)?.[1]
      const notBack = (): string[] => ids.filter((id) => !handedBack.has(id))
      for (const batch of batches) {
        const ending = ids.filter((id) => batch.ids.has(id))
        if (ending.length === 0) continue
        const isFailure = failedIn !== undefined && ending.length === batch.ids.size
        if (!isFailure) for (const id of ending) batch.ids.delete(id)
        if (isFailure) lastEnd = batch.end(Object.assign(new Error(JSON.stringify(output)), output))
        else if (batch.ids.size === 0) lastEnd = batch.end()
        if (isFailure) await lastEnd
      }
      // On stopping, pg-boss fails what still runs, such as jobs that it fetched before the guard was there.
      if (failedIn && state.isClosing) await giveBack(name, failedIn, notBack()).catch(ignore)
      return execute(sql, values.with(1, notBack()))
    }

    function endable(handler: Handler): Handler {
      return (rows) =>
        new Promise((resolve, reject) => {
          const batch = [...batches].find(({ ids }) => rows.some(({ id }) => ids.has(id)))
          if (batch) batch.endHandler = () => resolve(undefined)
          Promise.resolve(handler(rows)).then(resolve, reject)
        })
    }

    database.executeSql = (sql, values) => {
      const [name, ids] = values ?? []
      if (!values || typeof name !== 'string' || OWN_QUEUE.test(name)) return execute(sql, values)
      const schema = FETCH.exec(sql)?.[1]
      if (schema) return inFlight.add(fetch(name, schema, () => execute(withOutput(sql), values)))
      return Array.isArray(ids) ? inFlight.add(record(sql, values)) : execute(sql, values)
    }
    // pg-boss does not wait for a result to be recorded.
    if (closeDatabase)
      database.close = () => until(() => inFlight.count === 0, { timeoutMs: LONGEST_RECORDING_MS }).then(closeDatabase)
    boss.work = (...all) => {
      state.workers++
      return work(...all.map((one) => (typeof one === 'function' ? endable(one as Handler) : one)))
    }
    boss.on('stopped', () => Object.assign(state, { isStopped: true }))

    /** As `stop` would, which does nothing while the app's own call of it waits. */
    const failWhatRuns = (): Promise<unknown> =>
      Promise.allSettled(
        [...batches].map(async (batch) => {
          const ids = [...batch.ids]
          await boss.fail(batch.name, ids, 'pg-boss shut down while active')
          for (const id of ids) handedBack.add(id)
          batch.endHandler?.()
        }),
      )

    return {
      concurrency: () =>
        Math.max(
          state.workers,
          queues.size,
          [...batches].reduce((sum, { ids }) => sum + ids.size, 0),
        ),
      quiet: () => Object.assign(state, { isQuiet: true }),
      resume: () => Object.assign(state, { isQuiet: false }),
      isSettling: () => inFlight.count > 0,
      isClosed: () => state.isStopped,
      async close() {
        await failWhatRuns()
        state.isClosing = true
        await boss.stop({ graceful: false })
      },
      leaveOpen: failWhatRuns,
      address: async () => ({ library: 'pg-boss', name: [...queues].join(', ') }),
      limits: ['pg-boss jobs get no abort signal, and no interrupted, retry or dead set.'],
    }
  },
}
