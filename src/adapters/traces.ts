// For libraries with no field for our notes: an interruption is kept where the library keeps a job's errors.
import { clip, textOf } from '../base/text.js'
import type { Interruption } from '../core/jobs/job.js'

const HANDED_BACK = 'heroku-jobs handed this job back'
const FOR_MEMORY = `${HANDED_BACK} in a restart for memory`

/** Postgres stores neither a NUL nor half a character. */
export function errorTextOf({ error }: Interruption): string | undefined {
  return error === undefined ? undefined : clip(textOf(error), 2000).replace(/[\0\p{Surrogate}]/gu, '')
}

/** Undefined where there is nothing to keep. */
export function traceOf(why: Interruption): string | undefined {
  const error = errorTextOf(why)
  if (error === undefined && !why.isForMemory) return undefined
  return `${why.isForMemory ? FOR_MEMORY : HANDED_BACK}${error === undefined ? '' : `, after an error: ${error}`}`
}

export function wasInterruptedForMemory(traces: unknown[] | undefined): boolean {
  return traces?.some((trace) => typeof trace === 'string' && trace.startsWith(FOR_MEMORY)) ?? false
}
