import type { Job } from './internals.js'

const PRESET = 'heroku-jobs'
/** For a worker with no guard, which cannot know the preset's curve. */
const UNGUARDED_DELAY_MS = 3_600_000
/** @internal */
export const KEPT_DEAD = { age: 183 * 86_400, count: 10_000 }
/** BullMQ applies a job's limits to its queue's whole failed set. So it is told to keep the job, and we apply them. */
const KEEP = { count: -1, preset: PRESET }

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

/** @internal The wait after a job's nth failure, counting from 0. */
export function retryDelayMs(failures: number, random = Math.random()): number {
  return Math.round((failures ** 4 + 15 + random * 10 * (failures + 1)) * 1000)
}

/** @internal Just before a failure is recorded. Only this copy of the options changes. */
export function applyBackoff({ opts, attemptsMade }: Job): void {
  if (isPreset(opts.backoff)) opts.backoff = { type: 'fixed', delay: retryDelayMs(attemptsMade) }
}

/** @internal A stored job may have the limits themselves. Only this copy of the options changes. */
export function takeOverLimits({ opts }: Job): void {
  if (!isPreset(opts.backoff)) return
  const { age, count } = (opts.removeOnFail ?? {}) as Partial<typeof KEPT_DEAD>
  if (age === KEPT_DEAD.age && count === KEPT_DEAD.count) opts.removeOnFail = KEEP
}

/** @internal */
export function isPreset(option: unknown): boolean {
  return (option as { preset?: string } | undefined)?.preset === PRESET
}
