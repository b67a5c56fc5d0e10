// The depth of queues on Postgres. Only a worker reads it, on its library's own connection.
import { type QueueDepth, WINDOWS_MS } from '../../core/fleet/queues.js'

const MOST_QUEUES = 1000

/** `jobs` selects `queue`, `ready_at` and `is_new` (it is no retry) for each job that waits, or is not yet due. */
export async function depthsOnPostgres(
  query: (sql: string) => Promise<unknown[]>,
  library: string,
  jobs: string,
  /** These are listed even if they are empty. */
  worked: string[],
): Promise<QueueDepth[]> {
  const since = (ms: number): string =>
    `count(*) FILTER (WHERE is_new AND ready_at BETWEEN now() - interval '${ms} ms' AND now())::float8`
  const rows = (await query(`
    SELECT queue, count(*) FILTER (WHERE ready_at <= now())::float8 AS waiting,
      count(*) FILTER (WHERE ready_at > now())::float8 AS delayed,
      (extract(epoch FROM now() - LEAST(min(ready_at), now())) * 1000)::float8 AS latency,
      ${since(WINDOWS_MS.long)} AS long, ${since(WINDOWS_MS.short)} AS short
    FROM (${jobs}) jobs GROUP BY queue ORDER BY waiting DESC LIMIT ${MOST_QUEUES}`)) as Record<string, unknown>[]
  const byName = new Map(rows.map((row) => [String(row.queue), row]))
  return [...new Set([...worked, ...byName.keys()])].map((name) => {
    const figure = (column: string): number => Math.round(Number(byName.get(name)?.[column] ?? 0))
    return {
      library,
      name,
      waiting: figure('waiting'),
      latencyMs: figure('latency'),
      delayed: figure('delayed'),
      newlyWaiting: { long: figure('long'), short: figure('short') },
    }
  })
}
