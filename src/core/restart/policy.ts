// Every decision of a restart, as a pure function of plain values.
import type { Answer } from '../../redis/answers.js'
import { type Cause, canWait, isForMemory } from '../fleet/orders.js'
import type { AwaitedJobs } from '../fleet/registry.js'

const MINUTE_MS = 60_000

/** What a restart may do to get through. */
export interface Terms {
  /** It may interrupt jobs and exit, and once its drain has begun, it goes on even if its cause passes. */
  mustSucceed: boolean
  /** It counts towards the backoff, and a failure is followed by a pause. */
  isPaced: boolean
}

export const REAL: Terms = { mustSucceed: true, isPaced: true }
/** A drill takes the same steps, and gives up where a real restart would cost something. */
export const TRIAL: Terms = { mustSucceed: false, isPaced: false }

/** A restart within `quickMs` of the boot is a quick one. After `tolerated` in a row, the next waits. */
export interface Backoff {
  quickMs: number
  tolerated: number
}

const USUAL_BACKOFF: Backoff = { quickMs: MINUTE_MS, tolerated: 3 }
const LONGEST_BACKOFF = 32

/** `ofExits` is the platform's, for a restart by exiting. A number in JOBS_QUICK_RESTART_TIME wins. */
export function backoffOf(quickMs: number | 'auto', ofExits?: Backoff): Backoff {
  return quickMs === 'auto' ? (ofExits ?? USUAL_BACKOFF) : { ...USUAL_BACKOFF, quickMs }
}

/** How long a dyno that keeps restarting soon after boot works on first. */
export function backoffMs(quickInARow: number, uptimeMs: number, { quickMs, tolerated }: Backoff): number {
  if (quickInARow < tolerated || uptimeMs >= quickMs) return 0
  return quickMs * Math.min(LONGEST_BACKOFF, 2 ** (quickInARow - tolerated)) - uptimeMs
}

/** In a row, which takes 3 s or more. A shorter outage must not send every dyno that waits for its turn out of work. */
const MOST_UNKNOWNS = 12
/** Fewer are enough where each takes long: Redis hangs, or jobs block the event loop. */
const SLOW_UNKNOWNS = { least: 4, ms: 10_000 }

export interface Asked {
  answer: Answer
  /** With this one. */
  unknownsInARow: number
  /** From when the first of them was asked for to when the last was. */
  unknownForMs: number
  /** A dyno restarts itself without Redis if it has to. Whoever restarts it from outside cannot. */
  redis: 'needed' | 'optional' | 'not set'
  /** The dyno is close to its quota. */
  isUrgent: boolean
}

/** For the turn, and for the mutex among a dyno's processes. */
export function afterAsking({
  answer,
  unknownsInARow,
  unknownForMs,
  redis,
  isUrgent,
}: Asked): 'granted' | 'go without' | 'wait' {
  if (answer !== 'unknown') return answer === 'yes' ? 'granted' : 'wait'
  const isSlow = unknownsInARow >= SLOW_UNKNOWNS.least && unknownForMs >= SLOW_UNKNOWNS.ms
  const givesUp =
    redis === 'not set' || (redis === 'optional' && (isUrgent || isSlow || unknownsInARow > MOST_UNKNOWNS))
  return givesUp ? 'go without' : 'wait'
}

const LONGEST_OUTAGE_MS = 3000

/** While Redis is down, siblings cannot hear of the restart. After a short wait for it, SIGTERM is left to drain them. */
export function waitsForSiblings(redisDownMs: number | undefined, isUrgent: boolean): boolean {
  return redisDownMs === undefined || (redisDownMs < LONGEST_OUTAGE_MS && !isUrgent)
}

export interface BeforeCall {
  hasLock: Answer
  wasCalled: Answer
  /** The caller runs on the dyno itself. */
  isOwnDyno: boolean
}

/** `ask first`: the platform must not show a later boot. */
export function beforeCall({
  hasLock,
  wasCalled,
  isOwnDyno,
}: BeforeCall): 'called before' | 'call' | 'ask first' | 'wait' {
  if (wasCalled === 'yes') return 'called before'
  if (hasLock === 'yes' && wasCalled === 'no') return 'call'
  return isOwnDyno && hasLock !== 'no' ? 'ask first' : 'wait'
}

/** After a call that failed and may work later. `jitter` is from 0 to 1. */
export function retryDelayMs(failures: number, jitter: number): number {
  return Math.min(15_000, 1000 * 2 ** (failures - 1)) * (1 + jitter / 4)
}

/** A dyno that has drained is idle for one call, and for a second if the first has failed at once. */
export const WHILE_IDLE = { retryMs: 1500, timeoutMs: 4000 }

/** How long it works after that many failed tries in a row, each of which has cost it a drain. */
export function workMsAfter(failures: number): number {
  return failures > 0 ? Math.min(MINUTE_MS, 2000 * 3 ** (failures - 1)) : 0
}

export interface ExitFacts {
  terms: Terms
  uptimeMs: number
  minUptimeMs: number
  /** The platform has accepted the restart, and its router may send requests for minutes more. */
  servesUntilSigterm: boolean
}

/** In place of a call that did not work. The platform takes an exit for a crash, and holds back a dyno that repeats it. */
export function mayExit({ terms, uptimeMs, minUptimeMs, servesUntilSigterm }: ExitFacts): boolean {
  return terms.mustSucceed && !servesUntilSigterm && uptimeMs >= minUptimeMs
}

export interface WaitFacts {
  cause: Cause
  /** A job runs that no restart for memory may interrupt. */
  mustFinish: 'runsOnce' | 'cutBefore' | undefined
  /** A job has outlasted the grace time. */
  hasLongJob: boolean
  /** JOBS_GRACE_TIME is `auto`. */
  mayOutlastGrace: boolean
  knowsQuota: boolean
  /** The dyno is neither close to its quota nor about to be killed. Undefined where the cause does not say. */
  hasFreeMemory: boolean | undefined
}

/** Why a restart waits for running jobs, if it does. It interrupts none while the dyno has free memory, and none twice. */
export function whyWaitForJobs(facts: WaitFacts): AwaitedJobs['why'] | undefined {
  const { cause, mustFinish, hasLongJob, mayOutlastGrace, knowsQuota, hasFreeMemory } = facts
  if (!isForMemory(cause) && !canWait(cause)) return undefined
  if (mustFinish) return mustFinish
  if (!hasLongJob || !mayOutlastGrace || !hasFreeMemory) return undefined
  return canWait(cause) ? 'noHurry' : knowsQuota ? 'room' : undefined
}

/** How a process's attempt at a restart ended. A drill stores these words in Redis. */
export type RestartOutcome =
  // The process is on its way out.
  | 'stopping' // as when the platform has accepted the call and sent SIGTERM
  | 'exiting'
  | 'recycled'
  // It stays, and a cause may ask again at once.
  | 'cause passed'
  | 'left to a sibling'
  | 'left quiet'
  // It stays until the jobs that it may not interrupt have ended.
  | 'put off'
  // It stays, and asking again has to wait.
  | 'one-off'
  | 'called' // The platform has accepted a restart, and its SIGTERM is still to come
  | 'not allowed' // The platform does not allow the restart yet
  | 'refused' // The platform's API has failed, and is tried again within JOBS_API_RETRY_TIME
  | 'no restart left'
  | 'vetoed'
  | 'dry run'
  | 'cannot restart'
  | 'fault'

const PAUSES_MS: Partial<Record<RestartOutcome, number>> = {
  'one-off': 60 * MINUTE_MS,
  called: 5 * MINUTE_MS,
  'not allowed': 5000,
  'no restart left': 10 * MINUTE_MS,
  vetoed: MINUTE_MS / 2,
  'dry run': 5 * MINUTE_MS,
  'cannot restart': 5 * MINUTE_MS,
  fault: MINUTE_MS,
}

/** The time until another attempt is worth making. */
export function pauseMsAfter(outcome: RestartOutcome, facts: Omit<ExitFacts, 'servesUntilSigterm'>): number {
  const pauseMs = facts.terms.isPaced ? (PAUSES_MS[outcome] ?? 0) : 0
  // A process that is old enough restarts by exiting.
  const youngMs = Math.max(0, facts.minUptimeMs - facts.uptimeMs)
  return outcome === 'cannot restart' || (outcome === 'called' && youngMs > 0) ? Math.min(pauseMs, youngMs) : pauseMs
}
