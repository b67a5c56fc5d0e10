// Finds a job's run and the place of its cursor.
import { setTimeout as pause } from 'node:timers/promises'
import { type Database, IN_TRANSACTION } from '../../adapters/cursors/databases.js'
import { isSandboxed, storeOf, unpackJob } from '../../adapters/cursors/find.js'
import { type JobRow, libraryOfRow } from '../../adapters/cursors/in-table.js'
import { messageOf } from '../../base/text.js'
import type { ProcessGuard } from '../../core/guard.js'
import { OpenCheckpoint } from './checkpoint.js'

/** A job that cannot read its cursor fails, since starting from nothing would repeat its items. */
const RETRY_MS = [100, 500, 2000]
const KEPT_RUNS = 1000

const NO_QUEUE =
  "checkpoint() takes the job that BullMQ, Bull, Bee-Queue or pg-boss gave to the handler, or Graphile Worker's helpers. A copy of it, a batch, a wrapped call or a job of your own adapter has no place for a cursor."
const IN_SANDBOX =
  'checkpoint() cannot work in a sandboxed processor, which has no way to its queue. Give the worker a function in place of the file.'
const TRANSACTIONAL =
  'checkpoint() cannot work in a transactional worker: a rollback would undo items that the cursor has passed. Turn that option off, and commit before each save.'
const NO_DATABASE =
  "checkpoint() does not know this job's database, so its cursor lasts for this run only. Call guard() before the first job, with JOBS_DISABLED if you want no guard."

const opened = new WeakMap<object, Promise<OpenCheckpoint>>()
/** By id. With no guard nothing tells us that a row's run has failed, so its retry asks for the last save. */
const lastRuns = new Map<string, WeakRef<OpenCheckpoint>>()
let hasWarned = false

export function openCheckpoint(given: unknown, guard: ProcessGuard | undefined): Promise<OpenCheckpoint> {
  const { job, database } =
    typeof given === 'object' && given ? unpackJob(given) : { job: undefined, database: undefined }
  if (typeof job !== 'object' || !job || Array.isArray(job)) throw new TypeError(`heroku-jobs: ${NO_QUEUE}`)
  if (isSandboxed(job)) throw new Error(`heroku-jobs: ${IN_SANDBOX}`)
  if (IN_TRANSACTION in job) throw new Error(`heroku-jobs: ${TRANSACTIONAL}`)
  const point = opened.get(job) ?? open(job, database, guard)
  opened.set(job, point)
  point.catch(() => opened.delete(job))
  return point
}

async function open(
  job: object,
  database: Database | undefined,
  guard: ProcessGuard | undefined,
): Promise<OpenCheckpoint> {
  const point = new OpenCheckpoint()
  if (!guard && libraryOfRow(job)) await takeOver((job as JobRow).id, point)
  const found = await withRetries(async () => {
    const store = await storeOf(job, database)
    return !store ? 'no queue' : (await point.open(store)) ? 'open' : 'not running'
  })
  if (found === 'no queue') {
    // With no job running, this is a test's stand-in for one.
    if (guard?.isBusy && !('queue' in job && 'timestamp' in job)) throw new TypeError(`heroku-jobs: ${NO_QUEUE}`)
    if (libraryOfRow(job) && !hasWarned) process.emitWarning(`heroku-jobs: ${NO_DATABASE}`)
    hasWarned ||= libraryOfRow(job) !== undefined
    return point
  }
  point.run = guard?.follow(job, point)
  if (found === 'not running' && point.run) throw point.lose()
  return point
}

async function takeOver(id: string, point: OpenCheckpoint): Promise<void> {
  await lastRuns.get(id)?.deref()?.flush()
  lastRuns.delete(id)
  lastRuns.set(id, new WeakRef(point))
  if (lastRuns.size > KEPT_RUNS) lastRuns.delete(lastRuns.keys().next().value as string)
}

async function withRetries<Result>(act: () => Promise<Result>): Promise<Result> {
  for (const delayMs of RETRY_MS) {
    try {
      return await act()
    } catch {
      await pause(delayMs)
    }
  }
  return act().catch((cause) => {
    throw new Error(`heroku-jobs: checkpoint() could not read the job's cursor: ${messageOf(cause)}`, { cause })
  })
}
