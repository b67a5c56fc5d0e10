// How long a shutdown may take. Pure.
import type { Shutdown } from '../platform.js'

export const DEFAULT_TIMEOUT_MS = 25_000
/** The steps after the wait for jobs share this time, so that 25 s end inside a deadline of 30. */
export const AFTER_TIMEOUT_MS = 3800
/** Where the platform's deadline cannot be changed. */
export const LONGEST_CAPPED_MS = 27_000
/** The end of a known deadline is kept for those steps: this much, or a quarter of a short one. */
const RESERVE_MS = 5000
/** An app with a shutdown of its own gets at least this long where no deadline is known. */
const APP_MS = 29_000

/** `own`: no platform has asked for it, as in a restart by exiting. */
export type StopReason = 'signal' | 'signal that the app handles' | 'own'

/** Each is counted from the start of the shutdown, and is infinite where we impose no deadline. */
export interface ShutdownTime {
  /** Running jobs are then handed back. */
  jobsMs: number
  /** Our last step has ended. */
  stepsMs: number
  /** The process exits, even if the app's own shutdown has not ended. */
  exitMs: number
}

export function shutdownTime(timeoutMs: number | 'auto', shutdown: Shutdown, reason: StopReason): ShutdownTime {
  const { deadlineMs = Number.POSITIVE_INFINITY, capsTimeout } = shutdown
  const reserveMs = Math.min(RESERVE_MS, deadlineMs / 4)
  const hasDeadline = Number.isFinite(deadlineMs)
  const automaticMs = {
    signal: hasDeadline ? deadlineMs - reserveMs : DEFAULT_TIMEOUT_MS,
    'signal that the app handles': deadlineMs - reserveMs,
    // The platform's signal may still come, and must find enough time left.
    own: Math.min(DEFAULT_TIMEOUT_MS, deadlineMs - reserveMs),
  }[reason]
  const jobsMs = timeoutMs === 'auto' ? automaticMs : capsTimeout ? Math.min(timeoutMs, LONGEST_CAPPED_MS) : timeoutMs
  const lastStepMs = deadlineMs - reserveMs * 0.24
  // A timeout beyond the deadline is the user's word that the platform waits longer.
  if (hasDeadline && jobsMs < lastStepMs && (reason !== 'own' || capsTimeout))
    return { jobsMs, stepsMs: Math.min(jobsMs + AFTER_TIMEOUT_MS, lastStepMs), exitMs: deadlineMs - reserveMs / 5 }
  return { jobsMs, stepsMs: jobsMs + AFTER_TIMEOUT_MS, exitMs: Math.max(APP_MS, jobsMs + 4000) }
}
