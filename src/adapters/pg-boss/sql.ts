// What we recognise among pg-boss's queries, and those that we add.

export interface Row {
  id: string
  /** Its queue's. */
  name: string
  state?: string
  /** From 12.4. */
  signal?: AbortSignal
  [OUTPUT]?: { message?: unknown } | null
  [RETRY_LIMIT]?: number
  [RETRY_COUNT]?: number
  [READY_AT]?: string
  [STARTED_ON]?: string
}

export interface Result {
  rows: Row[]
}

export type Execute = (sql: string, values?: unknown[], ...more: unknown[]) => Promise<Result>

/** A queue, and the table that holds its jobs. */
export interface QueuePlace {
  schema: string
  table: string
  name: string
  canBlock?: boolean
  /** In later releases of 12, a job whose heartbeat stops is failed. */
  hasHeartbeats?: boolean
}

const FETCH = /UPDATE (\S+)\.(\w+) j SET\s+state = 'active',[\s\S]*?WHERE name = (?:\$1|'([^']+)')[\s\S]*RETURNING j\./
/** 10.0.0 updates a failed job, and later releases write it anew. */
const FAIL =
  /(?:deleted_jobs AS \(\s*DELETE FROM|UPDATE(?= \S+ SET\s+state = CASE\s+WHEN retry_count <)) (\S+)\.(\w+)\s/
/** They name jobs, and leave them running. */
const NO_END = /^\s*SELECT|SET heartbeat_on/

export const OUTPUT = 'heroku_jobs_output'
export const RETRY_LIMIT = 'heroku_jobs_retry_limit'
export const RETRY_COUNT = 'heroku_jobs_retry_count'
export const READY_AT = 'heroku_jobs_ready_at'
export const STARTED_ON = 'heroku_jobs_started_on'
/** A run is known by this text, so every query must write it alike. */
const startOf = (column: string): string => `extract(epoch FROM ${column})::text`
const UNIQUE_VIOLATION = '23505'

/** Version 10 passes the queue's name as a value, and later ones write it into the text. */
export function placeOfFetch(sql: string, values: unknown[] = []): QueuePlace | undefined {
  const [, schema, table = '', name = String(values[0])] = FETCH.exec(sql) ?? []
  if (!schema) return undefined
  return { schema, table, name, canBlock: /NOT (j\.)?blocked/.test(sql), hasHeartbeats: sql.includes('heartbeat_on') }
}

export function placeOfFailure(sql: string, name: string): QueuePlace | undefined {
  const [, schema, table = ''] = FAIL.exec(sql) ?? []
  return schema ? { schema, table, name } : undefined
}

/** Complete, fail, cancel, delete and the like. */
export function endsJobs(sql: string, values: unknown[] = []): boolean {
  return typeof values[0] === 'string' && Array.isArray(values[1]) && !NO_END.test(sql)
}

/** A job's output holds the reason for its last hand-back, and a retry limit of 0 forbids a second run. */
export function withOurColumns(fetch: string): string {
  const ours = `j.output AS ${OUTPUT}, j.retry_limit AS ${RETRY_LIMIT}, j.retry_count AS ${RETRY_COUNT}, ${startOf('j.start_after')} AS ${READY_AT}, ${startOf('j.started_on')} AS ${STARTED_ON}`
  return fetch.replace(/RETURNING (?=j\.)/, `RETURNING ${ours}, `)
}

/** A copy, since deleting them would make the row slow to use. */
export function withoutOurColumns(row: Row): Row {
  const own: Record<string, unknown> = {}
  for (const column in row) if (!column.startsWith('heroku_jobs_')) own[column] = row[column as keyof Row]
  return own as unknown as Row
}

/** Of every queue in the schema. In later releases of 12 a job may be `blocked` until others have finished, and the fetch then says so. */
export function waitingJobs({ schema, canBlock }: QueuePlace): string {
  return `SELECT name AS queue, GREATEST(start_after, created_on) AS ready_at, state = 'created' AS is_new FROM ${schema}.job
    WHERE state < 'active' AND left(name, 10) <> '__pgboss__' ${canBlock ? 'AND NOT blocked' : ''}`
}

export async function statesOf(execute: Execute, place: QueuePlace, ids: string[]): Promise<Map<string, unknown>> {
  const sql = `SELECT id, state FROM ${place.schema}.${place.table} WHERE name = $1 AND id = ANY($2::uuid[])`
  return new Map((await execute(sql, [place.name, ids])).rows.map(({ id, state }) => [id, state]))
}

/** Those that are still in the run that began at their start time. */
export async function stillStarted(execute: Execute, place: QueuePlace, ids: Map<string, string>): Promise<string[]> {
  const sql = `
    SELECT id, ${startOf('started_on')} AS ${STARTED_ON} FROM ${place.schema}.${place.table}
    WHERE name = $1 AND id = ANY($2::uuid[]) AND state = 'active'`
  const { rows } = await execute(sql, [place.name, [...ids.keys()]])
  return rows.flatMap((row) => (row[STARTED_ON] === ids.get(row.id) ? row.id : []))
}

/** Of those that are still in the run that began at their start time. */
export async function renewHeartbeats(execute: Execute, place: QueuePlace, ids: Map<string, string>): Promise<void> {
  const sql = `
    UPDATE ${place.schema}.${place.table} SET heartbeat_on = now()
    WHERE name = $1 AND id = ANY($2::uuid[]) AND state = 'active' AND heartbeat_seconds IS NOT NULL
      AND ${startOf('started_on')} = ($3::text[])[array_position($2::uuid[], id)]`
  if (place.hasHeartbeats) await execute(sql, [place.name, [...ids.keys()], [...ids.values()]])
}

/** Those of these jobs that may run twice. */
export async function retryable(
  execute: Execute,
  { schema, table, name }: QueuePlace,
  ids: string[],
): Promise<string[]> {
  const sql = `SELECT id FROM ${schema}.${table} WHERE name = $1 AND id = ANY($2::uuid[]) AND retry_limit > 0`
  return (await execute(sql, [name, ids])).rows.map(({ id }) => id)
}

/** Whichever process runs them: pg-boss does not record that. */
export async function activeSince(execute: Execute, { schema }: QueuePlace, agesMs: [number, number]): Promise<Row[]> {
  const sql = `
    SELECT name, id FROM ${schema}.job WHERE state = 'active'
      AND started_on BETWEEN now() - $1::float * interval '1 ms' AND now() - $2::float * interval '1 ms'`
  return (await execute(sql, agesMs)).rows
}

/**
 * False if the job is not ours, or cannot wait again. A `short` or `stately` queue has one place in each waiting state.
 * There it waits as a retry if it can, since in the other place it would make pg-boss refuse the next job. A fetch counts
 * a retry whenever the job has started before, so the start is wiped too.
 */
export async function handBack(
  execute: Execute,
  place: QueuePlace,
  { id, startedOn }: { id: string; startedOn?: string },
  trace?: string,
): Promise<boolean> {
  const { schema, table, name } = place
  const output = trace === undefined ? null : JSON.stringify({ message: trace })
  for (const isOther of [false, true]) {
    const sql = `
      UPDATE ${schema}.${table} SET started_on = NULL, output = COALESCE($3::jsonb, output),
        state = (CASE WHEN (retry_count > 0 OR COALESCE(policy, '') IN ('short', 'stately')) <> $4 THEN 'retry' ELSE 'created' END)::${schema}.job_state
      WHERE name = $1 AND id = $2::uuid AND state = 'active'
        AND ($5::text IS NULL OR ${startOf('started_on')} = $5)
      RETURNING id`
    try {
      return (await execute(sql, [name, id, output, isOther, startedOn ?? null])).rows.length > 0
    } catch (error) {
      if ((error as { code?: string }).code !== UNIQUE_VIOLATION) throw error
    }
  }
  return false
}

/** False if `handBack` would find both places taken. */
export async function hasPlace(execute: Execute, { schema, table, name }: QueuePlace, id: string): Promise<boolean> {
  const sql = `
    SELECT DISTINCT other.state FROM ${schema}.${table} own JOIN ${schema}.${table} other USING (name, policy)
    WHERE name = $1 AND own.id = $2::uuid AND policy = 'stately' AND other.state IN ('created', 'retry')
      AND COALESCE(other.singleton_key, '') = COALESCE(own.singleton_key, '')`
  return (await execute(sql, [name, id])).rows.length < 2
}
