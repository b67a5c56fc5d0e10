// What we recognise among pg-boss's queries, and the one that we add.

export interface Result {
  rows: { id: string; [OUTPUT]?: { message?: unknown } | null }[]
}

export type Execute = (sql: string, values?: unknown[]) => Promise<Result>

/** Each gives the schema. */
export const FETCH = /FROM (\S+)\.job\s[\s\S]*FOR UPDATE SKIP LOCKED/
export const FAIL = /deleted_jobs AS \(\s*DELETE FROM (\S+)\.job\s/

export const OUTPUT = 'heroku_jobs_output'
const UNIQUE_VIOLATION = '23505'

/** A job's output holds the reason for its last hand-back. */
export function withOutput(fetch: string): string {
  return fetch.replace(/RETURNING (?=j\.)/, `RETURNING j.output AS ${OUTPUT}, `)
}

/**
 * False if the job cannot wait again. A `short` or `stately` queue has room for one job in each waiting state, so both
 * are tried. A fetch counts a retry whenever the job has started before, so the start is wiped too.
 */
export async function handBack(
  execute: Execute,
  job: { schema: string; name: string; id: string },
  trace?: string,
): Promise<boolean> {
  const { schema, name, id } = job
  const output = trace === undefined ? null : JSON.stringify({ message: trace.replaceAll('\0', '') })
  for (const isOther of [false, true]) {
    const sql = `
      UPDATE ${schema}.job SET started_on = NULL, output = COALESCE($3::jsonb, output),
        state = (CASE WHEN (retry_count > 0) <> $4 THEN 'retry' ELSE 'created' END)::${schema}.job_state
      WHERE name = $1 AND id = $2::uuid AND state = 'active'
      RETURNING id`
    try {
      return (await execute(sql, [name, id, output, isOther])).rows.length > 0
    } catch (error) {
      if ((error as { code?: string }).code !== UNIQUE_VIOLATION) throw error
    }
  }
  return false
}
