// Knows each library's job by its shape, and gives it a place for its cursor.

import { hasMethods } from '../../base/shapes.js'
import type { Keyed } from '../bull/internals.js'
import { type Connected, jobTableOf, runScript } from '../bullmq/internals.js'
import { queryThrough, type WithClient } from '../graphile/internals.js'
import { type Database, databasesOf } from './databases.js'
import { inHash } from './in-hash.js'
import { type BeeJob, inOptions } from './in-options.js'
import { inTable, type JobRow, libraryOfRow, ofRow } from './in-table.js'
import { type CursorStore, followingMoves } from './store.js'

/** The fields that we read, of any library's job. */
interface AnyJob {
  id: string
  token?: string
  processedOn?: number
  queue: Connected & Keyed
  task_identifier?: string
}

/** A job as the app has it. Graphile Worker's `helpers` bring their database along. */
export function unpackJob(given: object): { job: object; database?: Database } {
  const { job, withPgClient } = given as { job?: AnyJob; withPgClient?: WithClient }
  if (!job?.task_identifier) return { job: Array.isArray(given) && given.length === 1 ? given[0] : given }
  return { job, database: withPgClient && { library: 'graphile', query: queryThrough(withPgClient) } }
}

/** A sandbox has a copy of the job, and no way to its queue. */
export function isSandboxed(job: object): boolean {
  const isBullMQs = 'returnValue' in job && hasMethods(job, 'updateProgress', 'updateData')
  return !('queue' in job) && (isBullMQs || /\bbull[\\/]lib[\\/]process[\\/]master\.js$/.test(process.argv[1] ?? ''))
}

/** Undefined for an object that leads to no queue. */
export async function storeOf(given: object, database?: Database): Promise<CursorStore | undefined> {
  const job = given as AnyJob
  const library = libraryOfRow(job)
  if (library) return ofRow(given as JobRow, [...databasesOf(library), ...(database ? [database] : [])])
  if (!hasMethods(job.queue, 'toKey')) return undefined
  if (hasMethods(job.queue, 'createJob', 'checkStalledJobs')) return inOptions(given as BeeJob)
  if (hasMethods(job.queue, 'process')) return ofBull(job)
  return job.token ? ofBullMQ(job, job.token) : undefined
}

function ofBull(job: AnyJob): CursorStore {
  const { queue, id, processedOn } = job
  return inHash(job, {
    key: queue.toKey(String(id)),
    token: queue.token,
    processedOn,
    run: (lua, keys, ...values) => queue.client.eval(lua, keys.length, ...keys, ...values),
  })
}

async function ofBullMQ(job: AnyJob, token: string): Promise<CursorStore> {
  const { queue, id } = job
  const query = queue.backend?.query?.bind(queue.backend)
  if (!query) return inHash(job, { key: queue.toKey(id), token, run: (...all) => runScript(queue, ...all) })
  const jobs = await jobTableOf({ query })
  const store = inTable({
    query: async (sql, values) => (await query(sql, values)).rows as never,
    table: 'heroku_jobs_bullmq_cursors',
    queue: queue.name,
    id,
    find: (name, key) =>
      `SELECT added_at_ms::text AS born FROM ${jobs} AS job WHERE job.queue = ${name} AND job.id = ${key} AND state <> 'completed'`,
    isHeld: 'lock_token = $4',
    holder: token,
  })
  return followingMoves(job, store)
}
