import { uptimeMs } from '../../base/time.js'
import type { Settings } from '../../settings/table.js'

/** How an attempt at a restart ended. */
export type Outcome =
  // The process is on its way out.
  | 'stopping' // as when Heroku has accepted the call and sent SIGTERM
  | 'exiting'
  | 'recycled'
  // It stays, and a cause may ask again at once.
  | 'cause passed'
  | 'left to a sibling'
  | 'left quiet'
  // It stays until the jobs that it may not cut have ended.
  | 'put off'
  // It stays, and asking again has to wait.
  | 'one-off'
  | 'called' // Heroku has accepted a restart, and its SIGTERM is still to come
  | 'vetoed'
  | 'dry run'
  | 'cannot restart'
  | 'fault'

const MINUTE_MS = 60_000

const PAUSES_MS: Partial<Record<Outcome, number>> = {
  'one-off': 60 * MINUTE_MS,
  called: 5 * MINUTE_MS,
  vetoed: MINUTE_MS / 2,
  'dry run': 5 * MINUTE_MS,
  'cannot restart': 5 * MINUTE_MS,
  fault: MINUTE_MS,
}

/** The time until another attempt is worth making. */
export function pauseMsAfter(outcome: Outcome, { minUptimeMs }: Settings): number {
  const pauseMs = PAUSES_MS[outcome] ?? 0
  // A process that is old enough restarts by exiting.
  const youngMs = minUptimeMs - uptimeMs()
  return outcome === 'cannot restart' || (outcome === 'called' && youngMs > 0) ? Math.min(pauseMs, youngMs) : pauseMs
}
