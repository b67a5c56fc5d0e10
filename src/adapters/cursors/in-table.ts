// Queues on Postgres have no column that outlives a failure and is not the app's, so cursors get a table beside the jobs.
import { randomUUID } from 'node:crypto'
import { messageOf } from '../../base/text.js'
import { after, ignore } from '../../base/time.js'
import type { Database, SqlQuery } from './databases.js'
import type { CursorStore } from './store.js'

export interface JobInTable {
  query: SqlQuery
  /** Ours, with its schema. */
  table: string
  queue: string
  id: string
  /** Selects, as the text `born`, what tells the job from a later one with its id. It finds no job that has succeeded. */
  find(queue: string, id: string): string
  /** A condition on that row, which holds while the job runs here. It must use `$4`, which is `holder`. */
  isHeld: string
  holder: string
}

const NO_TABLE = '42P01'
/** Another process has just made it. */
const EXISTS = ['42P07', '42710', '23505']
/** The library has recorded a result by then. */
const SWEEP_MS = 1000

const sweeps = new Set<string>()

const codeOf = (error: unknown): string => String((error as { code?: string }).code)

export function inTable({ query, table, queue, id, find, isHeld, holder }: JobInTable): CursorStore {
  const values = [queue, id, randomUUID(), holder]
  const held = `${find('$1::text', '$2::text')} AND ${isHeld}`

  const claim = (): Promise<{ cursor: string | null }[]> =>
    query(
      `INSERT INTO ${table} AS own SELECT $1, $2, born, $3, NULL FROM (${held}) AS held
       ON CONFLICT (queue, id) DO UPDATE SET born = excluded.born, writer = excluded.writer,
         cursor = CASE WHEN own.born = excluded.born THEN own.cursor END
       RETURNING cursor`,
      values,
    )

  async function create(): Promise<void> {
    const sql = `CREATE TABLE IF NOT EXISTS ${table} (queue text, id text, born text, writer text, cursor text, PRIMARY KEY (queue, id))`
    await query(sql, []).catch((error) => {
      if (EXISTS.includes(codeOf(error))) return
      throw new Error(`it needs a table, and could not make it (${messageOf(error)}). Run: ${sql}`)
    })
  }

  const sweep = (): Promise<unknown> =>
    query(`DELETE FROM ${table} AS own WHERE NOT EXISTS (${find('own.queue', 'own.id')})`, [])

  function sweepSoon(): void {
    if (sweeps.has(table)) return
    sweeps.add(table)
    after(SWEEP_MS, () => sweeps.delete(table) && sweep().catch(ignore))
  }

  return {
    async open() {
      const [row] = await claim().catch((error) =>
        codeOf(error) === NO_TABLE ? create().then(claim) : Promise.reject(error),
      )
      sweepSoon()
      return row && { json: row.cursor ?? undefined }
    },
    // The writer's name alone allows it, since the library may have recorded this run's failure a moment ago.
    async write(json) {
      const [row] = await query<{ held: boolean }>(
        `UPDATE ${table} AS own SET cursor = $5, born = COALESCE((${held}), own.born)
         WHERE own.queue = $1 AND own.id = $2 AND writer = $3 RETURNING EXISTS (${held}) AS held`,
        [...values, json],
      )
      return row?.held === true
    },
    async clear() {
      sweepSoon()
      await query(
        `DELETE FROM ${table} WHERE queue = $1 AND id = $2 AND NOT EXISTS (${find('$1::text', '$2::text')})`,
        [queue, id],
      )
    },
  }
}

// The jobs of pg-boss and Graphile Worker, in their tables.

export interface JobRow {
  id: string
  /** pg-boss's. */
  name: string
  /** Graphile Worker's. */
  locked_by: string
}

export function libraryOfRow(job: object): Database['library'] | undefined {
  if ('task_identifier' in job && 'locked_by' in job) return 'graphile'
  return 'expireInSeconds' in job ? 'pg-boss' : undefined
}

const ROWS = {
  'pg-boss': {
    table: 'job',
    column: 'singleton_key',
    // An upsert puts a new payload in a waiting job's row.
    place: ({ name }: JobRow, schema: string) => ({
      table: `${schema}.heroku_jobs_pgboss_cursors`,
      queue: name,
      find: (queue: string, id: string) =>
        `SELECT extract(epoch FROM created_on) || md5(COALESCE(data::text, '')) AS born FROM ${schema}.job WHERE name = ${queue} AND job.id = ${id}::uuid AND state <> 'completed'`,
      isHeld: 'state::text = $4',
      holder: 'active',
    }),
  },
  graphile: {
    table: '_private_jobs',
    column: 'revision',
    // A job key puts a new job in the old one's row, and counts a revision.
    place: ({ locked_by }: JobRow, schema: string) => ({
      table: `${schema}.heroku_jobs_graphile_cursors`,
      queue: '',
      find: (queue: string, id: string) =>
        `SELECT extract(epoch FROM created_at) || ' ' || revision AS born FROM ${schema}._private_jobs AS job WHERE job.id = ${id}::bigint AND ${queue} = ''`,
      isHeld: 'locked_by = $4',
      holder: locked_by,
    }),
  },
}

const SCHEMAS = `
  SELECT relnamespace::regnamespace::text AS schema FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid
  WHERE relname = $1 AND attname = $2 AND has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(pg_class.oid, 'SELECT')`

/** Neither library tells its schema, so it is the one in which this job is running. */
export async function ofRow(job: JobRow, databases: Database[]): Promise<CursorStore | undefined> {
  let failure: unknown
  for (const database of databases) {
    try {
      const place = await placeIn(database, job)
      if (place) return inTable(place)
    } catch (error) {
      // It may be one that the app has closed.
      failure ??= error
    }
  }
  if (failure) throw failure
  return databases.length > 0 ? { open: async () => undefined, write: async () => false } : undefined
}

async function placeIn(database: Database, job: JobRow): Promise<JobInTable | undefined> {
  const { query, library } = database
  const { table, column, place } = ROWS[library]
  const ifThere = async (schema: string): Promise<JobInTable | undefined> => {
    const found = { query, id: job.id, ...place(job, schema) }
    const sql = `${found.find('$1::text', '$2::text')} AND ${found.isHeld.replace('$4', '$3')}`
    if ((await query(sql, [found.queue, found.id, found.holder])).length === 0) return undefined
    database.schema = schema
    return found
  }
  let found = database.schema ? await ifThere(database.schema) : undefined
  if (!found)
    for (const { schema } of await query<{ schema: string }>(SCHEMAS, [table, column])) found ??= await ifThere(schema)
  return found
}
