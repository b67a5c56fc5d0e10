// One thread's part in a watch, be it a worker or one of its sandboxes: its readings, its lines and its holders.
import { MB } from '../base/text.js'
import { gate } from '../intrusion/gate.js'
import { READING, readProfile } from '../intrusion/heap-profiler.js'
import type { Purpose } from '../intrusion/policy.js'
import { HolderSearch } from './holders/search.js'
import { nativeObjects, readHoldings, type Surroundings } from './holdings.js'
import type { Marks } from './lines/marks.js'
import { type Trace, Tracer } from './lines/tracer.js'
import type { Holdings } from './windows.js'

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
  readonly #first: Holdings[] = []
  #recent: Holdings[] = []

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
  read(): Holdings | undefined {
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

  #grown(bytesOf: (holdings: Holdings) => number): number {
    return Math.min(...this.#recent.map(bytesOf)) - Math.min(...this.#first.map(bytesOf))
  }
}
