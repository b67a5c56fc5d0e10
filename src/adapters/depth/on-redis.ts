// The depth of a BullMQ, Bull or Bee-Queue queue, for a worker or for a command.

import { parseObject } from '../../base/text.js'
import { type QueueDepth, type QueueId, WINDOWS_MS } from '../../core/fleet/queues.js'
import {
  type Band,
  type BeeSample,
  EVENTS,
  EVENTS_PAGE,
  type EventsReply,
  type HashSample,
  SAMPLE,
  type SampleReply,
} from './script.js'

/** Runs a script that takes one key. */
export type Evaluate = (script: string, key: string, ...values: string[]) => Promise<unknown>

/** Into how many parts the samples divide a queue, at least. */
const PARTS = { usually: 20, forNames: 800 }
/** BullMQ keeps 10,000 events by default. Fewer are read for a job that gives a time of its own. */
const MOST_EVENTS = { toCheck: 2000, toFind: 12_000 }
const MOST_LOOKED_UP = 200

export async function depthOnRedis(evaluate: Evaluate, id: QueueId, withNames = false): Promise<QueueDepth> {
  const { library, name, prefix } = id
  const base = `${prefix}:${name}:`
  const parts = withNames ? PARTS.forNames : PARTS.usually
  const reply = (await evaluate(SAMPLE, `${base}id`, base, library, String(parts))) as SampleReply
  const [now, isPaused, isPartial, active, failed, [delayed, due, firstDueAt, dueInLong, dueInShort], stored] = reply
  const bands = stored.map(([size, samples]): Band<WaitingSample> => {
    const read = (one: unknown): WaitingSample | WaitingSample[] =>
      library === 'bee-queue'
        ? sampleOfBee(one as BeeSample, name)
        : sampleOfHash((one as unknown[]).map(asText) as HashSample, library)
    return [size, samples.flatMap(read)]
  })

  const candidates = bands.map(candidatesOf)
  const sureAt = Math.min(
    now,
    firstDueAt,
    ...candidates.flatMap(({ sure }) => sure.map(({ readyAt = now }) => readyAt)),
  )
  // Only a job that could change the answer by much is looked up.
  const marginMs = Math.max(500, (now - sureAt) / 20)
  const unsure = candidates.flatMap((one) => one.unsure).filter(({ earliestAt }) => earliestAt < sureAt - marginMs)
  const times =
    library === 'bullmq' && unsure.length > 0
      ? await timesFromEvents(evaluate, `${base}events`, unsure.slice(0, MOST_LOOKED_UP))
      : unsure.map(({ readyAt }) => ({ at: readyAt ?? now, isLatest: readyAt === undefined }))
  const [oldest] = [{ at: sureAt, isLatest: false }, ...times].sort((a, b) => a.at - b.at)

  return {
    library,
    name,
    prefix,
    waiting: bands.reduce((sum, [size]) => sum + size, due),
    latencyMs: Math.round(now - (oldest?.at ?? now)),
    isLowerBound: isPartial === 1 || oldest?.isLatest || undefined,
    delayed,
    failed,
    active,
    isPaused: isPaused === 1,
    newlyWaiting: {
      long: dueInLong + addedSince(now - WINDOWS_MS.long, bands),
      short: dueInShort + addedSince(now - WINDOWS_MS.short, bands),
    },
    waitingByName: withNames ? countsByName(bands) : undefined,
  }
}

/** An app's client may be set to return buffers. */
function asText(field: unknown): unknown {
  return Buffer.isBuffer(field) ? field.toString() : field
}

/** `isLatest` means that the job became ready at this time or earlier. */
interface ReadyTime {
  at: number
  isLatest: boolean
}

/** BullMQ stores no time for a job's return to its queue, but it adds an event for it. */
async function timesFromEvents(evaluate: Evaluate, key: string, jobs: WaitingSample[]): Promise<ReadyTime[]> {
  const timeOf = (eventId: string): number => Number.parseInt(eventId, 10)
  const waits = new Map<string | undefined, { at: number; wasDelayed: boolean; dueAt?: number }>()
  const isOpen = ({ id }: WaitingSample): boolean => {
    const wait = waits.get(id)
    return !wait || (wait.wasDelayed && wait.dueAt === undefined)
  }
  let from = '+'
  let readBackTo = Number.POSITIVE_INFINITY
  for (let read = 0; ; read += EVENTS_PAGE) {
    const open = jobs.filter(
      (job) =>
        isOpen(job) && job.earliestAt < readBackTo && read < MOST_EVENTS[job.trust === 'likely' ? 'toCheck' : 'toFind'],
    )
    if (open.length === 0) break
    const [count, oldestId, found] = (await evaluate(
      EVENTS,
      key,
      from,
      ...open.map(({ id = '' }) => id),
    )) as EventsReply
    for (const [id, eventId, event, detail] of found) {
      const wait = waits.get(id)
      if (!wait && event === 'waiting') waits.set(id, { at: timeOf(eventId), wasDelayed: detail === 'delayed' })
      else if (wait?.wasDelayed && event === 'delayed') wait.dueAt ??= Number(detail) || wait.at
    }
    if (count > 0) [from, readBackTo] = [oldestId, timeOf(oldestId)]
    if (count < EVENTS_PAGE) break
  }
  return jobs.map(({ id, readyAt = Number.POSITIVE_INFINITY, earliestAt, trust }) => {
    const wait = waits.get(id)
    // With no worker free, a delayed job is moved some time after it is due.
    if (wait) return { at: Math.min(wait.at, wait.dueAt ?? (trust === 'likely' ? readyAt : wait.at)), isLatest: false }
    const latestAt = Math.max(readBackTo, earliestAt)
    return { at: Math.min(readyAt, latestAt), isLatest: trust !== 'likely' && latestAt < readyAt }
  })
}

// What a sample of waiting jobs says: when each became ready to run, and how many are new. Pure.

/** When a job's last run ended with no result. Bee-Queue itself keeps no such time. */
export const ENDED_AT = 'heroku-jobs:v1:ended-at'

export interface WaitingSample {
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

export function sampleOfHash(fields: HashSample, library: string): WaitingSample {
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

export function sampleOfBee([position, tail]: BeeSample, queue: string): WaitingSample[] {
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
export function candidatesOf([, samples]: Band<WaitingSample>): { sure: WaitingSample[]; unsure: WaitingSample[] } {
  const sure = samples.filter(({ trust }) => trust === 'sure')
  return { sure, unsure: samples.filter(({ position }) => position < (sure[0]?.position ?? Number.POSITIVE_INFINITY)) }
}

/** Between two samples, jobs are taken to have arrived evenly. */
export function addedSince(at: number, bands: Band<WaitingSample>[]): number {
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
export function countsByName(bands: Band<WaitingSample>[]): [string, number][] {
  const counts = new Map<string, number>()
  for (const [size, samples] of bands)
    for (const [index, { position, name = '' }] of samples.entries())
      counts.set(name, (counts.get(name) ?? 0) + (samples[index + 1]?.position ?? size) - position)
  return [...counts]
}
