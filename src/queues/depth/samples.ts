// What a sample of waiting jobs says: when each became ready to run, and how many are new. Pure.
import { parseObject } from '../../base/text.js'
import type { Band, BeeSample, HashSample } from './script.js'

/** When a job's last run ended with no result. Bee-Queue itself keeps no such time. */
export const ENDED_AT = 'heroku-jobs:v1:ended-at'

export interface Sample {
  position: number
  id?: string
  name?: string
  /** With its delay. It is 0 for a job that has run before. */
  addedAt: number
  /** It was not ready before this. */
  earliestAt: number
  /** Undefined where the job does not tell, as after a retry by hand. */
  readyAt: number | undefined
  /** `likely` holds unless the app has changed the job's delay. `rough` leaves out its last run's length or backoff. */
  trust: 'sure' | 'likely' | 'rough'
}

interface Options {
  delay?: number
  timestamp?: number
  backoff?: number | { type?: string; strategy?: string; delay?: number; jitter?: number; preset?: string }
  stacktraces?: unknown[]
  [ENDED_AT]?: number
}

export function sampleOfHash(fields: HashSample, library: string): Sample {
  const [position, name, timestamp, json, processedOn, failures, retriedOn, attempts, hasPast, id] = fields
  const { delay, backoff } = parseObject<Options>(json) ?? {}
  const [createdAt, startedAt] = [Number(timestamp), Number(processedOn)]
  const addedAt = createdAt + (Number(delay) || 0)
  const job = { position, id, name, addedAt: startedAt ? 0 : addedAt, earliestAt: Math.max(createdAt, startedAt) }
  if (Number(retriedOn) > startedAt) return { ...job, readyAt: Number(retriedOn), trust: 'sure' }
  if (!startedAt && (attempts || hasPast)) return { ...job, readyAt: undefined, trust: 'rough' }
  if (!startedAt) return { ...job, readyAt: addedAt, trust: delay ? 'likely' : 'sure' }
  const failedAt = parseObject<{ lastAt: number }>(failures)?.lastAt ?? 0
  const backoffMs = attempts ? backoffMsOf(backoff, attempts, library) : 0
  const trust = failedAt >= startedAt && backoffMs !== undefined ? 'likely' : 'rough'
  return { ...job, readyAt: Math.max(failedAt, startedAt) + (backoffMs ?? 0), trust }
}

function backoffMsOf(backoff: Options['backoff'] = 0, attempts: number, library: string): number | undefined {
  if (typeof backoff !== 'object') return backoff
  const { type, delay = 0, jitter, preset } = backoff ?? {}
  if (jitter || preset) return undefined
  if (type === 'exponential') return delay * (library === 'bull' ? 2 ** attempts - 1 : 2 ** (attempts - 1))
  return type === 'fixed' ? delay : undefined
}

export function sampleOfBee([position, tail]: BeeSample, queue: string): Sample[] {
  const { options } = parseObject<{ options: Options }>(`{${tail}`) ?? {}
  if (!options?.timestamp) return []
  const { timestamp, delay = 0, backoff, stacktraces = [], [ENDED_AT]: endedAt } = options
  const addedAt = Math.max(timestamp, delay)
  const job = { position, name: queue, addedAt: stacktraces.length > 0 ? 0 : addedAt, earliestAt: addedAt }
  if (!endedAt) return [{ ...job, readyAt: addedAt, trust: stacktraces.length > 0 ? 'rough' : 'sure' }]
  const { strategy = '', delay: nextMs = 0 } = typeof backoff === 'object' && backoff ? backoff : {}
  // An exponential backoff is stored already doubled.
  const backoffMs = { fixed: nextMs, exponential: nextMs / 2 }[strategy] ?? 0
  return [{ ...job, readyAt: endedAt + backoffMs, trust: 'likely' }]
}

/** The jobs of a band that may be its oldest. One behind a job whose time is sure became ready later than that job. */
export function candidatesOf([, samples]: Band<Sample>): { sure: Sample[]; unsure: Sample[] } {
  const sure = samples.filter(({ trust }) => trust === 'sure')
  return { sure, unsure: samples.filter(({ position }) => position < (sure[0]?.position ?? Number.POSITIVE_INFINITY)) }
}

/** Between two samples, jobs are taken to have arrived evenly. */
export function addedSince(at: number, bands: Band<Sample>[]): number {
  let jobs = 0
  for (const [, samples] of bands)
    for (const [index, { position, addedAt }] of samples.entries()) {
      if (addedAt >= at) jobs++
      const next = samples[index + 1]
      if (!next) continue
      const [older, newer] = [Math.min(addedAt, next.addedAt), Math.max(addedAt, next.addedAt)]
      // Beside a retry, nothing tells where the new jobs begin.
      const partly = older === 0 ? 0.5 : (newer - at) / (newer - older)
      const share = older >= at ? 1 : newer < at ? 0 : partly
      jobs += share * (next.position - position - 1)
    }
  return Math.round(jobs)
}

/** Each sample stands for the jobs up to the next. */
export function countsByName(bands: Band<Sample>[]): [string, number][] {
  const counts = new Map<string, number>()
  for (const [size, samples] of bands)
    for (const [index, { position, name = '' }] of samples.entries())
      counts.set(name, (counts.get(name) ?? 0) + (samples[index + 1]?.position ?? size) - position)
  return [...counts]
}
