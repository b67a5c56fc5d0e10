// pg-boss 10 to 12. Its workers are private, so we follow its jobs through its database handle and its handlers.
import type { EventEmitter } from 'node:events'
import { setTimeout as pause } from 'node:timers/promises'
import { inspect } from 'node:util'
import { hasMethods } from '../../base/shapes.js'
import { ignore, sleep, until, uptimeMs } from '../../base/time.js'
import type { Adapter, Attached, GuardForAdapters } from '../../core/jobs/attached.js'
import { leftToLibrary } from '../../core/jobs/unseen.js'
import { LONGEST_USE_MS, Spare } from '../clients.js'
import { InFlight } from '../flow.js'
import { wasInterruptedForMemory } from '../traces.js'
import { notUnderstood } from '../unseen.js'
import { Batches, type Fetcher, followOwnFetches } from './batches.js'
import { introduce } from './introduce.js'
import {
  activeSince,
  type Execute,
  endsJobs,
  OUTPUT,
  placeOfFailure,
  placeOfFetch,
  type QueuePlace,
  READY_AT,
  RETRY_COUNT,
  RETRY_LIMIT,
  type Result,
  type Row,
  retryable,
  STARTED_ON,
  waitingJobs,
  withOurColumns,
  withoutOurColumns,
} from './sql.js'
import { jobTaker } from './take.js'

interface Transaction {
  commit(): Promise<void>
  rollback(): Promise<void>
}

interface Database {
  opened?: boolean
  executeSql: Execute
  beginTransaction?(...all: unknown[]): Promise<Transaction>
  close?(): Promise<void>
}

/** pg-boss's own, and not one that the app has given it. */
interface OwnDatabase extends Database, EventEmitter {
  config: object
  open(): Promise<void>
}

interface Boss extends Fetcher {
  start(...all: unknown[]): Promise<unknown>
  work(...all: unknown[]): Promise<string>
  fail(name: string, ids: string[], output: object, options: object): Promise<unknown>
  offWork(name: string, options: object): Promise<void>
  getDb(): Database
  stop(options: object): Promise<void>
  on(event: 'stopped', listener: () => void): unknown
}

type Handler = (rows: Row[], ...more: unknown[]) => unknown

const OWN_QUEUE = /^__pgboss__/
const SCHEDULER = '__pgboss__send-it'
const LONGEST_RECORDING_MS = 2000
/** A new worker fetches at once. */
const FIRST_FETCH_MS = 3000
const QUIET_FETCH_MS = 50
const LOOK_MS = 250
/** A job's `heartbeatSeconds` is at least 10, and pg-boss renews it at half of that. */
const HEARTBEAT_SLACK_MS = 5000
const NOT_UNDERSTOOD = notUnderstood('pg-boss', '10', '12.40')

export const pgBoss: Adapter<Boss> = {
  name: 'pg-boss',
  introduce,
  attach(boss, jobs) {
    if (hasMethods(boss, 'getDb', 'start', 'fetch', 'fail') && hasMethods(boss.getDb(), 'executeSql'))
      return attach(boss, jobs)
    return leftToLibrary(NOT_UNDERSTOOD)
  },
}

function attach(boss: Boss, jobs: GuardForAdapters): Attached {
  const database = boss.getDb()
  const execute = database.executeSql.bind(database)
  const work = boss.work.bind(boss)
  const inFlight = new InFlight()
  const evenIfStopped = outlastingStop(database, (...all) => inFlight.add(execute(...all)))
  const batches = new Batches({
    execute: evenIfStopped,
    jobs,
    fail: (name, ids, error) => boss.fail(name, ids, error, { db: { executeSql: evenIfStopped } }),
  })
  /** Those that it fetches from. */
  const queues = new Map<string, QueuePlace>()
  /** The slots of those that `work` was called for since it was guarded. */
  const worked = new Map<string, number>()
  const guardedAt = uptimeMs()
  let heard: Promise<void> | undefined
  const state = { workers: 0, isQuiet: false, isClosing: false, isStopped: false, hasSignal: 'getSpy' in boss }
  /** We hold jobs back only in a fetch that we recognise. */
  const fetches = { firstWorkAt: Number.POSITIVE_INFINITY, hasMissedOne: false, mayBeLate: database.opened !== false }

  const takeJobs = jobTaker({
    execute,
    jobs,
    slotsOf: (name) => worked.get(name) ?? 1,
    // The app may take no rows to mean that its queue is empty.
    mayWait: (name) => !ownFetches.has(name),
    isClosing: () => state.isClosing || state.isStopped,
  })

  async function fetch(place: QueuePlace, query: () => Promise<Result>, isHeld: () => boolean): Promise<Result> {
    queues.set(place.name, place)
    if (fetches.mayBeLate && !worked.has(place.name)) inFlight.add(earlierJobsEnd(place)).catch(ignore)
    await Promise.all([heard, batches.lastEnd])
    const result = await takeJobs(place, query, isHeld)
    const { rows } = result
    const wasInterrupted = wasInterruptedForMemory(rows.map((row) => row[OUTPUT]?.message))
    const runsOnce = rows.some((row) => row[RETRY_LIMIT] === 0)
    const hasAttemptsLeft = rows.some((row) => (row[RETRY_COUNT] ?? 0) < (row[RETRY_LIMIT] ?? 0))
    const { [READY_AT]: readyAt = 0, [RETRY_COUNT]: retries = 0 } = rows[0] ?? {}
    const history = { addedAt: retries > 0 ? undefined : Number(readyAt) * 1000, hasAttemptsLeft }
    const ids = new Map(rows.map((row) => [row.id, row[STARTED_ON] ?? '']))
    await batches.takeAgain(place.name, [...ids.keys()])
    if (ids.size > 0) batches.follow(place, ids, { wasInterrupted, runsOnce, ...history })
    return { ...result, rows: rows.map(withoutOurColumns) }
  }

  /** Some loops fetch again at once, and with no query to wait for would block the event loop. */
  function unhurried(result: Result): Result | Promise<Result> {
    return state.isQuiet && result.rows.length === 0 ? pause(QUIET_FETCH_MS, result) : result
  }

  /** `work` was called before `guard`. Any job that began between our boot and then may be running here. */
  async function earlierJobsEnd(place: QueuePlace): Promise<void> {
    fetches.mayBeLate = false
    const isUnknown = (row: Row): boolean => !batches.of([row])
    const ages = (): [number, number] => [uptimeMs(), uptimeMs() - guardedAt - LOOK_MS]
    do await sleep(LOOK_MS)
    while ((await activeSince(execute, place, ages())).some(isUnknown))
  }

  async function record(sql: string, values: unknown[], more: unknown[]): Promise<Result> {
    const [name, ids, output] = values as [string, string[], object | null]
    const failedIn = placeOfFailure(sql, name)
    const stillOurs = (): string[] => batches.stillOurs(name, ids)
    await batches.end(name, ids, failedIn && Object.assign(new Error(inspect(output)), output))
    // On stopping, pg-boss fails what still runs, such as jobs that it fetched before the guard was there.
    if (failedIn && state.isClosing)
      await retryable(execute, failedIn, stillOurs())
        .then((ids) =>
          batches.giveBack(
            failedIn,
            ids.map((id) => [id]),
          ),
        )
        .catch(ignore)
    return execute(sql, values.with(1, stillOurs()), ...more)
  }

  function followed(handler: Handler): Handler {
    return (rows, ...more) => {
      const batch = Array.isArray(rows) ? batches.of(rows) : undefined
      if (!batch) {
        fetches.hasMissedOne = true
        return handler(rows, ...more)
      }
      state.hasSignal = rows[0] !== undefined && 'signal' in rows[0]
      return batches.handle(batch, rows, () => handler(rows, ...more))
    }
  }

  function watched(isHeld: () => boolean, sql: string, values?: unknown[], ...more: unknown[]): Promise<Result> {
    const place = placeOfFetch(sql, values)
    const name = place?.name ?? values?.[0]
    if (typeof name !== 'string' || OWN_QUEUE.test(name)) return execute(sql, values, ...more)
    if (place)
      return inFlight.add(fetch(place, () => execute(withOurColumns(sql), values, ...more), isHeld)).then(unhurried)
    if (values && endsJobs(sql, values)) return inFlight.add(record(sql, values, more))
    return queues.has(name) ? inFlight.add(execute(sql, values, ...more)) : execute(sql, values, ...more)
  }

  database.executeSql = watched.bind(undefined, () => state.isQuiet)
  const ownFetches = followOwnFetches(
    boss,
    batches,
    execute,
    watched.bind(undefined, () => false),
  )
  awaitRecording(database, inFlight)
  const start = boss.start.bind(boss)
  boss.start = (...all) => {
    if (state.isStopped) {
      Object.assign(state, { isStopped: false, isClosing: false, workers: 0 })
      for (const name of worked.keys()) worked.set(name, 0)
      jobs.onReopened(pgBoss.name, attachment)
    }
    return start(...all)
  }
  boss.work = (...all) => {
    const [name, options] = all as [string, { localConcurrency?: number; batchSize?: number } | undefined]
    worked.set(name, (worked.get(name) ?? 0) + (options?.localConcurrency ?? 1) * (options?.batchSize ?? 1))
    state.workers += options?.localConcurrency ?? 1
    fetches.firstWorkAt = Math.min(fetches.firstWorkAt, uptimeMs())
    return work(...all.map((one) => (typeof one === 'function' ? followed(one as Handler) : one)))
  }
  boss.on('stopped', () => Object.assign(state, { isStopped: true }))

  const awaitsFirstFetch = (): boolean => state.workers > 0 && queues.size === 0 && !state.isStopped
  const isBlind = (): boolean =>
    fetches.hasMissedOne || (awaitsFirstFetch() && uptimeMs() - fetches.firstWorkAt > FIRST_FETCH_MS)
  const names = (): string[] =>
    [...new Set([...worked.keys(), ...queues.keys()])].filter((name) => !OWN_QUEUE.test(name))

  const attachment: Attached = {
    concurrency: () =>
      Math.max(
        state.workers,
        queues.size,
        [...batches.running].reduce((sum, { ids }) => sum + ids.size, 0),
      ),
    quiet: () => Object.assign(state, { isQuiet: true }),
    resume: () => Object.assign(state, { isQuiet: false }),
    fetchAfter(orders) {
      heard = orders
    },
    isSettling: () => inFlight.count > 0 || (awaitsFirstFetch() && !isBlind()),
    isClosed: () => state.isStopped,
    async close() {
      // Stopping it would fail the jobs that we cannot see.
      if (isBlind()) return
      state.isClosing = true
      // Early releases of 12 would first wait a whole second for their scheduler.
      await boss.offWork(SCHEDULER, { wait: false }).catch(ignore)
      await boss.stop({ graceful: false })
    },
    tracking: {
      hasWorker: () => state.workers + queues.size > 0,
      unseen: () =>
        isBlind() ? `pg-boss works, but no fetch of its own was recognised. ${NOT_UNDERSTOOD}` : undefined,
    },
    closing: { staysOpenForApp: true },
    locks: { slackMs: () => HEARTBEAT_SLACK_MS },
    depth: {
      address: async () => ({ library: 'pg-boss', name: [...queues.keys()].join(', ') }),
      queues: () => names().map((name) => ({ name, slots: worked.get(name) ?? 1 })),
      async read() {
        const [place] = queues.values()
        if (!place) return []
        const { depthsOnPostgres } = await import('../depth/on-postgres.js')
        return depthsOnPostgres(async (sql) => (await execute(sql)).rows, pgBoss.name, waitingJobs(place), names())
      },
    },
    get limits() {
      const signal = state.hasSignal ? [] : ['pg-boss jobs get no abort signal before pg-boss 12.4.']
      return ['pg-boss has no interrupted, retry or dead set.', ...signal]
    },
  }
  return attachment
}

/** A job whose code still runs is ours after `stop` too. */
function outlastingStop(database: Database, execute: Execute): Execute {
  const spare = new Spare(
    async () => {
      const Class = database.constructor as new (config: object) => OwnDatabase
      const patience = { connectionTimeoutMillis: LONGEST_USE_MS, query_timeout: LONGEST_USE_MS }
      const copy = new Class({ ...(database as OwnDatabase).config, ...patience }).on('error', ignore)
      await copy.open()
      return copy
    },
    (copy) => copy.close?.(),
  )
  return (...all) => (database.opened === false ? spare.use((copy) => copy.executeSql(...all)) : execute(...all))
}

/** Version 10 does not wait for a result to be recorded, and a transactional worker of version 12 records it in a commit. */
function awaitRecording(database: Database, inFlight: InFlight): void {
  const close = database.close?.bind(database)
  const begin = database.beginTransaction?.bind(database)
  if (close)
    database.close = async () => {
      await until(() => inFlight.count === 0, { timeoutMs: LONGEST_RECORDING_MS })
      await close()
    }
  if (!begin) return
  database.beginTransaction = async (...all) => {
    const transaction = await begin(...all)
    void inFlight.add(
      new Promise<void>((end) => {
        for (const name of ['commit', 'rollback'] as const) {
          const act = transaction[name].bind(transaction)
          transaction[name] = () => act().finally(end)
        }
      }),
    )
    return transaction
  }
}
