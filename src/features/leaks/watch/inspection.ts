// One thread's part in a watch, be it a worker or one of its sandboxes: its readings, its lines and its holders.

import { getHeapStatistics } from 'node:v8'
import { isMainThread } from 'node:worker_threads'
import { clip, MB } from '../../../base/text.js'
import { gate } from '../../../intrusion/gate.js'
import { READING, readProfile } from '../../../intrusion/heap-profiler.js'
import type { Purpose } from '../../../intrusion/policy.js'
import type { Relative } from '../../../machine/family.js'
import { keptHeapBytes } from '../../../machine/heap.js'
import { openDescriptors, readSize, readText } from '../../../machine/processes.js'
import { HolderSearch } from '../holders/search.js'
import type { Marks } from '../lines/marks.js'
import { type Trace, Tracer } from '../lines/tracer.js'
import type { Footprint } from '../windows.js'

const LEAST_NATIVE_BYTES = 5 * MB
/** Native growth as a multiple of JavaScript's, at which tracing stops, and at which it starts again. */
const NATIVE_TIMES = { stop: 6, start: 3 }
/** The lowest of this many readings leaves out what running jobs hold. */
const READINGS = 6

/** While native memory is what grows, it counts native objects in place of tracing lines. */
export class Inspection {
  readonly search: HolderSearch
  #tracer: Tracer | undefined
  #trace: Trace = { lines: [], windows: [] }
  #isNative = false
  readonly #first: Footprint[] = []
  #recent: Footprint[] = []

  constructor(
    readonly purpose: Purpose,
    private readonly surroundings: () => Surroundings,
    ownParts: object[] = [],
  ) {
    this.search = new HolderSearch(purpose, [this, ...ownParts])
  }

  get marks(): Marks | undefined {
    return this.#tracer?.marks
  }

  /** For a restart, which is worth a longer pause than a process that works on can be given. */
  get lastPurpose(): Purpose {
    return this.purpose === 'leak detection' ? "the restart's leak report" : this.purpose
  }

  /** Forces a garbage collection. Undefined if the host cannot afford one now. */
  read(): Footprint | undefined {
    if (!this.#isNative) this.#tracer ??= this.#startTracer()
    if (!gate.collect(this.purpose)) return undefined
    const holdings = readHoldings(this.surroundings)
    holdings.heapBytes -= this.marks?.bytes ?? 0
    if (holdings.watched && this.#isNative) holdings.watched.nativeObjects = this.#countNativeObjects()
    if (this.#first.length < READINGS) this.#first.push(holdings)
    this.#recent = [...this.#recent.slice(1 - READINGS), holdings]
    const inJavaScript = this.#grown(({ heapBytes, bufferBytes }) => heapBytes + bufferBytes)
    const native = this.#grown(({ watched }) => watched?.nativeBytes ?? 0)
    this.#isNative = this.#isNative
      ? inJavaScript < Math.max(MB, native / NATIVE_TIMES.start)
      : native > Math.max(LEAST_NATIVE_BYTES, inJavaScript * NATIVE_TIMES.stop)
    if (this.#isNative) this.stop()
    this.#refineForTypedArrays()
    return holdings
  }

  /** If the host cannot afford a new trace, the last one stands. */
  async trace(purpose = this.purpose): Promise<Trace> {
    this.#trace = (await this.#tracer?.trace(purpose)) ?? this.#trace
    return this.#trace
  }

  stop(): void {
    this.#tracer?.stop()
    this.#tracer = undefined
    this.#trace = { lines: [], windows: [] }
  }

  /** None is started that could never be read. With no tracer, the windows still name the job. */
  #startTracer(): Tracer | undefined {
    try {
      return gate.allows(this.lastPurpose, READING) ? new Tracer(this.purpose) : undefined
    } catch {
      // Node has no inspector, or denies it to us.
      return undefined
    }
  }

  /** V8 counts each of the profiler's samples as one too. */
  #countNativeObjects(): number | undefined {
    const withSamples = nativeObjects()
    const profile = readProfile(this.purpose)
    return profile === 'skipped' ? undefined : withSamples - (profile?.samples.length ?? 0)
  }

  /** Buffers grow that did not come from Buffer's functions, so only their wrappers can show the line. */
  #refineForTypedArrays(): void {
    const inBuffers = this.#grown(({ bufferBytes }) => bufferBytes)
    if (inBuffers < Math.max(MB, 2 * this.#grown(({ heapBytes }) => heapBytes))) return
    // A running job's buffers may hide it at any one reading, so each reading asks again.
    if (this.#tracer?.isRefined === false && this.#tracer.bufferBytes < inBuffers / 4) this.#tracer.refine()
  }

  #grown(bytesOf: (holdings: Footprint) => number): number {
    return Math.min(...this.#recent.map(bytesOf)) - Math.min(...this.#first.map(bytesOf))
  }
}

// All that a watch reads of this process, just after a full garbage collection.

export interface Surroundings {
  relatives: Relative[]
  sandboxPids: number[]
  /** Sandboxes that are threads, whose heaps cannot be told from native memory. */
  hasThreads: boolean
}

export function readHoldings(surroundings: () => Surroundings): Footprint {
  const heapBytes = keptHeapBytes(true)
  const bufferBytes = process.memoryUsage().arrayBuffers
  // Timers that do not keep the process alive are not listed. Ours are all of that kind.
  const timers = process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length
  // The rest belongs to the whole process.
  if (!isMainThread) return { heapBytes, bufferBytes, watched: { timers } }

  const watched = { nativeBytes: 0, childBytes: 0, sandboxBytes: 0, processes: 0, sockets: 0, files: 0, timers }
  const programs: Record<string, number> = Object.create(null)
  const { relatives, sandboxPids, hasThreads } = surroundings()
  const outsideBytes =
    (ownBytesOf(process.pid) || process.memoryUsage.rss()) - getHeapStatistics().total_physical_size - bufferBytes
  watched[hasThreads ? 'sandboxBytes' : 'nativeBytes'] = outsideBytes
  for (const { pid, branch } of relatives) {
    const bytes = ownBytesOf(pid)
    if (sandboxPids.includes(branch)) watched.sandboxBytes += bytes
    else {
      const program = programOf(pid)
      programs[program] = (programs[program] ?? 0) + bytes
      watched.childBytes += bytes
      watched.processes++
    }
  }
  for (const target of openDescriptors()) watched[target.startsWith('socket:') ? 'sockets' : 'files']++
  return { heapBytes, bufferBytes, watched, programs }
}

/** Whatever native code keeps for a JavaScript object, it holds that object by a handle or two, of 32 bytes each. */
export function nativeObjects(): number {
  return Math.round(getHeapStatistics().used_global_handles_size / 32)
}

function ownBytesOf(pid: number): number {
  const { bytes, fileBytes } = readSize(pid)
  return bytes - fileBytes
}

/** With no arguments, which may hold secrets. Some programs rewrite their command line as one string. */
function programOf(pid: number): string {
  const [path = ''] = readText(`/proc/${pid}/cmdline`).split(/[\0 ]/, 1)
  return clip(path.slice(path.lastIndexOf('/') + 1), 40) || 'a program'
}
