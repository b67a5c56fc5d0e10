// Memory over a process's life, in bounded space.
import { clip, MB } from '../base/text.js'
import type { Reading } from './gauge.js'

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
export interface Step {
  at: number
  fromBytes: number
  bytes: number
  jobs: string[]
}

export interface Timeline {
  points: Point[]
  steps: Step[]
  limitBytes?: number
  /** Names seen, for a leak that causes no collections and so leaves no windows. */
  jobNames?: string[]
  /** It has sandboxes that are threads, whose heaps cannot be told from native memory. */
  hasThreads?: boolean
}

const MOST_POINTS = 360
const MOST_STEPS = 30
const MOST_JOBS_A_STEP = 10
const STEP_BYTES = 20 * MB
const STEP_MS = 2000

export class TimelineRecorder {
  #points: Point[] = []
  #steps: Step[] = []
  #gapMs = 0
  #lastBytes = Number.POSITIVE_INFINITY

  /** Called with every reading. `jobNames` is only called for a step. */
  notice(at: number, bytes: number, jobNames: () => string[]): void {
    const fromBytes = this.#lastBytes
    this.#lastBytes = bytes
    if (bytes - fromBytes < STEP_BYTES) return
    const last = this.#steps.at(-1)
    const jobs = jobNames().map((name) => clip(name, 80))
    const continues = last && at - last.at < STEP_MS && last.jobs.some((name) => jobs.includes(name))
    if (continues) last.bytes = bytes - last.fromBytes
    else
      this.#steps.push({ at, fromBytes, bytes: bytes - fromBytes, jobs: [...new Set(jobs)].slice(0, MOST_JOBS_A_STEP) })
    if (this.#steps.length > MOST_STEPS) this.#steps.shift()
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

  snapshot(limitBytes: number | undefined): Timeline {
    return { points: this.#points, steps: this.#steps, limitBytes }
  }
}
