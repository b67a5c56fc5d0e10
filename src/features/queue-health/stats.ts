// Counts of the jobs that have ended in this process, in memory that stays bounded however many names there are.
import { boundOf } from '../../base/histogram.js'
import { Tally } from '../../base/job-names.js'
import { clip } from '../../base/text.js'
import { wallClockStepMs } from '../../base/time.js'
import { type ByWindow, type QueueSlots, WINDOWS_MS } from '../../core/fleet/queues.js'
import type { EndedRuns, RunOutcome } from '../../core/jobs/ended.js'
import type { RunFacts } from '../../core/jobs/run.js'

const MOST_QUEUES = 1000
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
  outcomes: Record<RunOutcome, number>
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
  /** Gives a pattern in place of a name, once there are too many. */
  #names = new Tally()
  #periodAt: number
  #earlierPeriodAt: number

  constructor(private readonly startedAt: number) {
    this.#periodAt = this.#earlierPeriodAt = startedAt
  }

  /** By queue. Jobs that have none are under an empty name. */
  get totals(): ReadonlyMap<string, QueueTotals> {
    return this.#queues
  }

  /** `now` is when they ended. */
  note({ name, queue: queueName = '', outcomes, retried, tookMs, addedAt }: EndedRuns, now: number): void {
    if (now - this.#periodAt >= PERIOD_MS) this.#beginPeriod(now)
    const queue = this.#queues.get(queueName) ?? this.#addQueue(queueName, now)
    if (!queue) return
    for (const outcome of Object.keys(outcomes) as RunOutcome[]) queue.outcomes[outcome] += outcomes[outcome]
    const { completed, failed } = outcomes
    if (completed + failed === 0) return

    const second = advance(queue, now)
    add(queue, second, FINISHED, completed + failed)
    add(queue, second, FAILED, failed)
    add(queue, second, RETRIED, retried)
    const stepMs = wallClockStepMs()
    for (const date of addedAt) {
      const addedSecond = Math.min(second, Math.floor((date - stepMs) / 1000))
      if (second - addedSecond < SECONDS) add(queue, addedSecond, ADDED, 1)
    }

    const counted = this.#names.add(name, queueName, 0)
    const named = queue.names.get(counted) ?? { finished: 0, failed: 0, runTimes: new Map() }
    queue.names.set(counted, named)
    named.finished += completed + failed
    named.failed += failed
    for (const ms of tookMs) {
      const bound = boundOf(ms)
      queue.runMs += ms
      countIn(named.runTimes, bound)
      countIn(queue.runTimes, bound)
    }
  }

  /** `runs` are the jobs that still run. */
  rates(name: string, runs: readonly RunFacts[], now: number): QueueWork['rates'] {
    const queue = this.#queues.get(name)
    const second = queue ? advance(queue, now) : 0
    const over = (windowMs: number): Rates => {
      const newestFirst = (field: number): number[] =>
        Array.from({ length: windowMs / 1000 + 1 }, (_, back) => queue?.seconds[indexOf(second - back, field)] ?? 0)
      const sum = (field: number): number => newestFirst(field).reduce((all, jobs) => all + jobs)
      const spanMs = windowMs + (now % 1000)
      const ownSpanMs = Math.min(spanMs, now - this.startedAt)
      const running = runs.filter(
        ({ job }) => job.queue === name && (job.addedAt ?? 0) - wallClockStepMs() >= now - spanMs,
      )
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

  #beginPeriod(now: number): void {
    const isCrowded = this.#queues.size >= MOST_QUEUES / 2
    for (const [name, queue] of this.#queues) {
      // An app may make a queue for each customer, and close it again.
      if (isCrowded && queue.names.size === 0) this.#queues.delete(name)
      queue.earlierNames = queue.names
      queue.names = new Map()
    }
    this.#names = new Tally()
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

export interface Rates {
  /** Jobs that were added within the window, and have since started in this process. */
  added: number
  /** Runs that have ended, also in a failure. */
  finished: number
  failed: number
  /** Those of the failed that will be retried. */
  retried: number
  /** The time that these counts cover, which is less than the window in a new process. */
  spanMs: number
  /** The time that `added` covers. It is longer than `spanMs` if some of those jobs are older than the process. */
  addedSpanMs: number
}

export interface NameCounts {
  name: string
  finished: number
  failed: number
  /** See `Buckets`. */
  runTimes: [number, number][]
}

/** A process's answer for one of its queues. */
export interface QueueWork extends QueueSlots {
  rates: ByWindow<Rates>
  /** Only for the queue that was asked about. */
  byName?: { spanMs: number; names: NameCounts[] }
}
