// Counts of the jobs that have ended in this process, in memory that stays bounded however many names there are.

import { boundOf } from '../../base/histogram.js'
import { clip } from '../../base/text.js'
import { wallClockStepMs } from '../../base/time.js'
import { type NameCounts, type QueueWork, type Rates, WINDOWS_MS } from '../../fleet/queue-reports.js'
import { OTHER_JOBS } from '../../leaks/names.js'
import type { JobFacts } from '../../queues/job.js'
import type { Outcome, Run } from '../jobs/run.js'

const MOST_QUEUES = 1000
/** More than the leak tally has, so that the patterns that it makes of endless names find a place. */
const MOST_NAMES = 600
/** Counts by name cover this period and the one before it. */
const PERIOD_MS = 300_000
/** In a ring. */
const SECONDS = 64
const [ADDED, FINISHED, FAILED, RETRIED, FIELDS] = [0, 1, 2, 3, 4]

type RunTimes = Map<number, { n: number }>

interface NameStats {
  finished: number
  failed: number
  runTimes: RunTimes
}

/** Since the process started. */
export interface QueueTotals {
  outcomes: Record<Outcome, number>
  runTimes: RunTimes
  runMs: number
}

interface QueueStats extends QueueTotals {
  seconds: Uint32Array
  /** The latest that the ring has reached. */
  second: number
  names: Map<string, NameStats>
  earlierNames: Map<string, NameStats>
}

export class JobStats {
  readonly #queues = new Map<string, QueueStats>()
  #names = 0
  #step = { at: 0, ms: 0 }
  #periodAt: number
  #earlierPeriodAt: number

  constructor(private readonly startedAt: number) {
    this.#periodAt = this.#earlierPeriodAt = startedAt
  }

  /** By queue. Jobs that have none are under an empty name. */
  get totals(): ReadonlyMap<string, QueueTotals> {
    return this.#queues
  }

  /** On every job's path. `name` may be a pattern that stands for many. */
  note(job: JobFacts, name: string, outcome: Outcome, now: number, tookMs: number): void {
    if (now - this.#periodAt >= PERIOD_MS) this.#beginPeriod(now)
    const queue = this.#queues.get(job.queue ?? '') ?? this.#addQueue(job.queue ?? '', now)
    if (!queue) return
    const jobs = job.size ?? 1
    queue.outcomes[outcome] += jobs
    if (outcome === 'handed_back' || outcome === 'postponed') return

    const failed = outcome === 'failed' ? jobs : 0
    const second = advance(queue, now)
    add(queue, second, FINISHED, jobs)
    if (failed) add(queue, second, FAILED, failed)
    if (failed && job.hasAttemptsLeft) add(queue, second, RETRIED, failed)
    const addedSecond = Math.min(second, Math.floor(this.#addedAt(job, now) / 1000))
    if (second - addedSecond < SECONDS) add(queue, addedSecond, ADDED, jobs)

    const bound = boundOf(tookMs)
    const named = queue.names.get(name) ?? this.#addName(queue, name)
    named.finished += jobs
    named.failed += failed
    queue.runMs += Math.max(0, tookMs)
    countIn(named.runTimes, bound)
    countIn(queue.runTimes, bound)
  }

  /** `runs` are the jobs that still run. */
  rates(name: string, runs: Run[], now: number): QueueWork['rates'] {
    const queue = this.#queues.get(name)
    const second = queue ? advance(queue, now) : 0
    const over = (windowMs: number): Rates => {
      const newestFirst = (field: number): number[] =>
        Array.from({ length: windowMs / 1000 + 1 }, (_, back) => queue?.seconds[indexOf(second - back, field)] ?? 0)
      const sum = (field: number): number => newestFirst(field).reduce((all, jobs) => all + jobs)
      const spanMs = windowMs + (now % 1000)
      const ownSpanMs = Math.min(spanMs, now - this.startedAt)
      const running = runs.filter(({ job }) => job.queue === name && this.#addedAt(job, now) >= now - spanMs)
      return {
        added: running.reduce((jobs, { job }) => jobs + (job.size ?? 1), sum(ADDED)),
        finished: sum(FINISHED),
        failed: sum(FAILED),
        retried: sum(RETRIED),
        spanMs: ownSpanMs,
        addedSpanMs: Math.max(ownSpanMs, newestFirst(ADDED).findLastIndex(Boolean) * 1000),
      }
    }
    return { long: over(WINDOWS_MS.long), short: over(WINDOWS_MS.short) }
  }

  /** A name comes once for each period. */
  byName(name: string, now: number): QueueWork['byName'] {
    if (now - this.#periodAt >= PERIOD_MS) this.#beginPeriod(now)
    const { names = [], earlierNames = [] } = this.#queues.get(name) ?? {}
    const counts = [...earlierNames, ...names].map(
      ([name, { finished, failed, runTimes }]): NameCounts => ({
        name: clip(name, 200),
        finished,
        failed,
        runTimes: bucketsOf(runTimes),
      }),
    )
    return { spanMs: now - this.#earlierPeriodAt, names: counts }
  }

  /** By the steady clock. Its library gives a date. */
  #addedAt({ addedAt }: JobFacts, now: number): number {
    if (now - this.#step.at >= 1000) this.#step = { at: now, ms: wallClockStepMs() }
    return addedAt === undefined ? 0 : addedAt - this.#step.ms
  }

  #addQueue(name: string, now: number): QueueStats | undefined {
    if (this.#queues.size >= MOST_QUEUES) return undefined
    const queue: QueueStats = {
      ...noTotals(),
      seconds: new Uint32Array(SECONDS * FIELDS),
      second: Math.floor(now / 1000),
      names: new Map(),
      earlierNames: new Map(),
    }
    this.#queues.set(name, queue)
    return queue
  }

  #addName({ names }: QueueStats, wanted: string): NameStats {
    const name = this.#names < MOST_NAMES ? wanted : OTHER_JOBS
    const known = names.get(name)
    if (known) return known
    const named = { finished: 0, failed: 0, runTimes: new Map() }
    names.set(name, named)
    this.#names++
    return named
  }

  #beginPeriod(now: number): void {
    const isCrowded = this.#queues.size >= MOST_QUEUES / 2
    for (const [name, queue] of this.#queues) {
      // An app may make a queue for each customer, and close it again.
      if (isCrowded && queue.names.size === 0) this.#queues.delete(name)
      queue.earlierNames = queue.names
      queue.names = new Map()
    }
    this.#names = 0
    this.#earlierPeriodAt = this.#periodAt
    this.#periodAt = now
  }
}

export function noTotals(): QueueTotals {
  return { outcomes: { completed: 0, failed: 0, postponed: 0, handed_back: 0 }, runTimes: new Map(), runMs: 0 }
}

export function bucketsOf(runTimes: RunTimes): [number, number][] {
  return [...runTimes].map(([bound, { n }]) => [bound, n])
}

function countIn(runTimes: RunTimes, bound: number): void {
  const bucket = runTimes.get(bound)
  if (bucket) bucket.n++
  else runTimes.set(bound, { n: 1 })
}

function indexOf(second: number, field: number): number {
  return (second % SECONDS) * FIELDS + field
}

function add({ seconds }: QueueStats, second: number, field: number, jobs: number): void {
  const index = indexOf(second, field)
  seconds[index] = (seconds[index] as number) + jobs
}

/** Clears the seconds that have passed. Returns the current one. */
function advance(queue: QueueStats, now: number): number {
  const second = Math.floor(now / 1000)
  for (let passed = Math.max(queue.second, second - SECONDS) + 1; passed <= second; passed++)
    queue.seconds.fill(0, indexOf(passed, 0), indexOf(passed, FIELDS))
  queue.second = second
  return second
}
