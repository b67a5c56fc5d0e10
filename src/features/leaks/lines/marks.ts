// Windows that need no collection of their own. The profiler numbers its samples in order, so an object of ours that it
// samples is a mark in time, and what is still held from between two marks is what that window kept.

import { performance } from 'node:perf_hooks'
import { addCounts } from '../../../base/job-names.js'
import { MB } from '../../../base/text.js'
import { gate } from '../../../intrusion/gate.js'
import type { Profile } from '../../../intrusion/heap-profiler.js'
import { walkOneSlice } from '../holders/walk.js'
import type { Window } from '../windows.js'
import { nodesUnder } from './profile-stacks.js'

/** Seven in ten of this size are sampled, and each is reported at just its own size. */
const INTERVALS_A_MARK = 1.2
const MOST = { marks: 200, bytes: 8 * MB }
/** What is younger may be in use. */
const SETTLE_MS = 2000
const SLOT_BYTES = 8
/** Between the sizes of two marks. An array's headers, which a sample may or may not include, are less. */
const STEP_BYTES = 128

export interface Counts {
  /** Since the last mark. */
  finished: Map<string, number>
  /** Now. */
  running: Map<string, number>
}

interface Mark {
  at: number
  /** As JSON, which is smaller. */
  counts: string
  array: unknown[]
}

function allocateMark(length: number): unknown[] {
  return new Array(length)
}

const bytesOf = ({ array }: Mark): number => array.length * SLOT_BYTES

export class Marks {
  /** What they hold, which is no part of the app's growth. */
  bytes = 0
  #marks: Mark[] = []

  constructor(private readonly intervalBytes: number) {}

  /** False once it has all that it may. If the app comes to need their memory, it lets them go. */
  makeSpace(): boolean {
    const { spareHeapBytes } = gate
    if (spareHeapBytes === 0) {
      this.#marks = []
      this.bytes = 0
    }
    return this.#marks.length < MOST.marks && this.bytes < Math.min(MOST.bytes, spareHeapBytes)
  }

  /** Each has a size of its own, by which its sample is known. */
  add({ finished, running }: Counts): void {
    const steps = Math.ceil((this.intervalBytes * INTERVALS_A_MARK) / STEP_BYTES) + this.#marks.length
    const mark = {
      at: performance.now(),
      counts: JSON.stringify([[...finished], [...running]]),
      array: allocateMark((steps * STEP_BYTES) / SLOT_BYTES),
    }
    this.#marks.push(mark)
    this.bytes += bytesOf(mark) + mark.counts.length
  }

  windowsIn({ head, samples }: Profile, bufferBytesBetween: (from: number, to: number) => number): Window[] {
    const ours = new Set(nodesUnder(head, allocateMark.name))
    const ofWalks = new Set(nodesUnder(head, walkOneSlice.name))
    const ordinals = new Map(
      samples
        .filter(({ nodeId }) => ours.has(nodeId))
        .map(({ size, ordinal }) => [size - (size % STEP_BYTES), ordinal]),
    )
    const held = samples
      .filter(({ nodeId }) => !ours.has(nodeId) && !ofWalks.has(nodeId))
      .sort((a, b) => b.ordinal - a.ordinal)
    const windows: Window[] = []
    let last: { at: number; running: [string, number][] } | undefined
    let finished = new Map<string, number>()
    for (const mark of this.#marks.filter(({ at }) => at < performance.now() - SETTLE_MS)) {
      const [since, now] = JSON.parse(mark.counts) as [[string, number][], [string, number][]]
      addCounts(finished, since)
      const ordinal = ordinals.get(bytesOf(mark))
      if (ordinal === undefined) continue
      let heapBytes = 0
      while ((held.at(-1)?.ordinal ?? ordinal) < ordinal) heapBytes += held.pop()?.size ?? 0
      const running = new Map(now)
      addCounts(running, last?.running ?? [], -1)
      if (last)
        windows.push({
          ms: mark.at - last.at,
          heapBytes,
          bufferBytes: bufferBytesBetween(last.at, mark.at),
          exact: true,
          finished,
          running,
        })
      last = { at: mark.at, running: now }
      finished = new Map()
    }
    return windows
  }
}
