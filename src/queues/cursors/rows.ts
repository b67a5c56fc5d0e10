// The jobs of pg-boss and Graphile Worker, in their tables.
import type { Database } from './databases.js'
import { inTable, type JobInTable } from './in-table.js'
import type { CursorStore } from './store.js'

export interface Row {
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
    place: ({ name }: Row, schema: string) => ({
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
    place: ({ locked_by }: Row, schema: string) => ({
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
export async function ofRow(job: Row, databases: Database[]): Promise<CursorStore | undefined> {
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

async function placeIn(database: Database, job: Row): Promise<JobInTable | undefined> {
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
