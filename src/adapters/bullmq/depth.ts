import type { QueueDepth } from '../../core/fleet/queues.js'
import { depthsOnPostgres } from '../depth/on-postgres.js'
import { depthOnRedis } from '../depth/on-redis.js'
import { runScript, type Worker } from './internals.js'

/** A job's last `waiting` event tells when a retry or a parent became ready. Its own columns are the fallback. */
const JOBS = `
  SELECT queue, to_timestamp(CASE WHEN state = 'delayed' THEN process_at_ms
    WHEN processed_at_ms IS NULL AND stacktrace IS NULL AND jsonb_typeof(opts->'delay') = 'number' AND (opts->>'delay')::numeric > 0
      THEN LEAST(at, added_at_ms + (opts->>'delay')::numeric)
    ELSE COALESCE(at, GREATEST(added_at_ms, processed_at_ms)) END / 1000.0) AS ready_at,
    processed_at_ms IS NULL AS is_new
  FROM job LEFT JOIN (
    SELECT data->>'jobId' AS id, max(created_at_ms) AS at FROM event WHERE queue = $1 AND event = 'waiting' GROUP BY 1
  ) events USING (id)
  WHERE queue = $1 AND (state = 'waiting' OR state = 'delayed')`

const PAUSED = "SELECT 1 FROM meta WHERE queue = $1 AND field = 'paused'"

export async function depthsOf(worker: Worker, isOnRedis: boolean): Promise<QueueDepth[]> {
  const id = { library: 'bullmq', name: worker.name, prefix: worker.opts.prefix ?? 'bull' }
  if (isOnRedis)
    return [await depthOnRedis((script, key, ...values) => runScript(worker, script, [key], ...values), id)]
  const query = async (sql: string): Promise<unknown[]> => (await worker.backend?.query?.(sql, [id.name]))?.rows ?? []
  const depths = await depthsOnPostgres(query, id.library, JOBS, [id.name])
  const isPaused = (await query(PAUSED)).length > 0
  return depths.map((depth) => ({ ...depth, ...id, isPaused }))
}
