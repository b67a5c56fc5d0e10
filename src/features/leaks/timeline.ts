// Memory over a process's life, in bounded space.

import { clip, MB } from '../../base/text.js'
import { wallClockStepMs } from '../../base/time.js'
import type { Reading } from '../../core/memory/gauge.js'
import { lastFullCollection } from '../../machine/heap.js'

/** The last two are there only for a process that has children. */
export type Point = [
  at: number,
  bytes: number,
  heapBytes: number,
  bufferBytes: number,
  sandboxBytes?: number,
  childBytes?: number,
]

/** A sudden rise, with the jobs that were running or had just ended. */
export interface Rise {
  at: number
  fromBytes: number
  bytes: number
  jobs: string[]
  /** The same jobs one by one, with the likeliest cause first. */
  runs?: JobRef[]
}

export interface JobRef {
  name: string
  queue?: string
  id?: string
}

export interface Timeline {
  points: Point[]
  steps: Rise[]
  limitBytes?: number
  /** Names seen, for a leak that causes no collections and so leaves no windows. */
  jobNames?: string[]
  /** It has sandboxes that are threads, whose heaps cannot be told from native memory. */
  hasThreads?: boolean
  /** The length of its last watch, if that saw nothing grow. */
  cleanWatchMs?: number
  /** What the last full garbage collection left of the heap, or 0. */
  collectedHeapBytes?: number
}

const MOST_POINTS = 360
const MOST_STEPS = 30
const MOST_JOBS_A_STEP = 10
const NAMED_JOBS = 5
const STEP_BYTES = 20 * MB
const STEP_MS = 2000
const MAIN_SHARE = 0.3

export class TimelineRecorder {
  cleanWatchMs: number | undefined
  #points: Point[] = []
  #steps: Rise[] = []
  #gapMs = 0
  #lastBytes: number | undefined

  /** Called with every reading. `jobsNow` is only called for a step. */
  notice(at: number, bytes: number, jobsNow: () => JobRef[], bootBytes = bytes): void {
    const fromBytes = this.#lastBytes ?? bootBytes
    this.#lastBytes = bytes
    if (bytes - fromBytes < STEP_BYTES) return
    const last = this.#steps.at(-1)
    const all = jobsNow().map(({ name, queue, id }) => ({
      name: clip(String(name), 80),
      queue: queue && clip(queue, 80),
      id: id && clip(id, 80),
    }))
    const jobs = [...new Set(all.map(({ name }) => name))]
    if (last && at - last.at < STEP_MS && last.jobs.some((name) => jobs.includes(name))) {
      last.bytes = bytes - last.fromBytes
      // A job that ran through the whole rise is the likely cause.
      const stayed = last.runs?.filter((run) => all.some(({ queue, id }) => queue === run.queue && id === run.id))
      last.runs = stayed?.length ? stayed : [...(last.runs ?? []), ...all].slice(0, MOST_JOBS_A_STEP)
      return
    }
    const [names, runs] = [jobs.slice(0, MOST_JOBS_A_STEP), all.slice(0, MOST_JOBS_A_STEP)]
    this.#steps.push({ at, fromBytes, bytes: bytes - fromBytes, jobs: names, runs })
    if (this.#steps.length > MOST_STEPS) this.#steps.shift()
  }

  /** The step that explains most of the growth from `bootBytes` to `bytes`, if one does. */
  mainStep(bootBytes: number, bytes: number): Rise | undefined {
    const hasStayed = (step: Rise): boolean =>
      this.#points.every(([at, then]) => at <= step.at || then > step.fromBytes + step.bytes / 2)
    return this.#steps.findLast(
      (step) => step.jobs.length > 0 && step.bytes > (bytes - bootBytes) * MAIN_SHARE && hasStayed(step),
    )
  }

  sample(at: number, { bytes, heapBytes, bufferBytes, sandboxBytes = 0, childBytes = 0 }: Reading): void {
    const points = this.#points
    // The newest point is always kept, so the one before it is dropped when it is too close to its own predecessor.
    if (points.length > 1 && (points.at(-1)?.[0] ?? 0) - (points.at(-2)?.[0] ?? 0) < this.#gapMs) points.pop()
    const own = [at, bytes, heapBytes, bufferBytes] as const
    points.push(sandboxBytes + childBytes > 0 ? [...own, sandboxBytes, childBytes] : [...own])
    if (points.length <= MOST_POINTS) return
    this.#points = points.filter((_, index) => index % 2 === 0)
    this.#gapMs = (at - (points[0]?.[0] ?? at)) / this.#points.length
  }

  /** It is recorded by the steady clock, and read by the wall clock. */
  snapshot(limitBytes: number | undefined): Timeline {
    const stepMs = wallClockStepMs()
    const points = this.#points.map(([at, ...sizes]): Point => [at + stepMs, ...sizes])
    const steps = this.#steps.map((step) => ({ ...step, at: step.at + stepMs }))
    return {
      points,
      steps,
      limitBytes,
      cleanWatchMs: this.cleanWatchMs,
      collectedHeapBytes: lastFullCollection().heapBytes,
    }
  }
}

/** As in `"export" (id 42, queue "reports")`. */
export function jobsInWords({ jobs, runs }: Rise, quote = '"'): string {
  const words = runs?.map(({ name, queue, id }) => {
    const details = [id && `id ${id}`, queue && `queue ${quote}${queue}${quote}`].filter(Boolean).join(', ')
    return `${quote}${name}${quote}${details ? ` (${details})` : ''}`
  })
  const all = [...new Set(words ?? jobs)]
  return `${all.slice(0, NAMED_JOBS).join(', ')}${all.length > NAMED_JOBS ? ` and ${all.length - NAMED_JOBS} more` : ''}`
}
