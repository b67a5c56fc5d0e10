const DAY_S = 86_400
/** For a worker with no guard, which cannot know the preset's curve. */
const UNGUARDED_DELAY_MS = 3_600_000

export interface RetryOptions {
  attempts: number
  backoff: { type: 'fixed'; delay: number }
  removeOnFail: { age: number; count: number }
}

/**
 * BullMQ job options: 25 retries over about three weeks, and then 6 months among at most 10,000 dead jobs.
 * Use it as a queue's `defaultJobOptions`. For one job, pass `retries(3)`, or `retries(false)` for none.
 */
export function retries(times: number | false = 25): RetryOptions {
  if (times !== false && !(Number.isInteger(times) && times >= 0)) {
    throw new TypeError(`heroku-jobs: retries() takes a whole number or false, not ${String(times)}.`)
  }
  const backoff = { type: 'fixed' as const, delay: UNGUARDED_DELAY_MS, preset: 'heroku-jobs' }
  return { attempts: (times || 0) + 1, backoff, removeOnFail: { age: 183 * DAY_S, count: 10_000 } }
}

/** @internal The wait after a job's nth failure, counting from 0. */
export function retryDelayMs(failures: number, random = Math.random()): number {
  return Math.round((failures ** 4 + 15 + random * 10 * (failures + 1)) * 1000)
}

/** @internal */
export function usesPreset(backoff: unknown): boolean {
  return (backoff as { preset?: string } | undefined)?.preset === 'heroku-jobs'
}
