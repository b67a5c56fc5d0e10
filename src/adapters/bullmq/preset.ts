// `retries()`. It is only options, so it needs neither a guard nor the adapter. retries.ts gives them their effect.

/** @internal */
export const PRESET = 'heroku-jobs'
/** For a worker with no guard, which cannot know the preset's curve. */
const UNGUARDED_DELAY_MS = 3_600_000
/** @internal BullMQ applies a job's limits to its queue's whole failed set. So it is told to keep the job, and we apply them. */
export const KEEP = { count: -1, preset: PRESET }

export interface RetryOptions {
  attempts: number
  backoff: { type: 'fixed'; delay: number }
  removeOnFail: { count: number }
}

/**
 * BullMQ job options: 25 retries over about three weeks, and then 6 months among at most 10,000 such dead jobs.
 * Use it as a queue's `defaultJobOptions`. For one job, pass `retries(3)`, or `retries(false)` for none.
 */
export function retries(times: number | false = 25): RetryOptions {
  if (times !== false && !(Number.isInteger(times) && times >= 0)) {
    throw new TypeError(`heroku-jobs: retries() takes a whole number or false, not ${String(times)}.`)
  }
  const backoff = { type: 'fixed' as const, delay: UNGUARDED_DELAY_MS, preset: PRESET }
  return { attempts: (times || 0) + 1, backoff, removeOnFail: { ...KEEP } }
}
