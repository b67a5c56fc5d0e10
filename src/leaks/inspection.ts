// One thread's part in a watch, be it a worker or one of its sandboxes: its readings, and the lines that it traces.
import { MB } from '../base/text.js'
import { collectAndRead, nativeObjects, type Surroundings } from './holdings.js'
import type { Marks } from './lines/marks.js'
import { type Trace, Tracer } from './lines/tracer.js'
import type { Holdings } from './windows.js'

const LEAST_NATIVE_BYTES = 5 * MB
/** Native growth as a multiple of JavaScript's, at which tracing stops, and at which it starts again. */
const NATIVE_TIMES = { stop: 6, start: 3 }
/** The lowest of this many readings leaves out what running jobs hold. */
const READINGS = 6

/** The profiler's samples count as native objects. So while native memory is what grows, nothing is traced. */
export class Inspection {
  #tracer = startTracer()
  #isNative = false
  #isRefined = false
  readonly #first: Holdings[] = []
  #recent: Holdings[] = []

  constructor(private readonly surroundings: () => Surroundings) {}

  get marks(): Marks | undefined {
    return this.#tracer?.marks
  }

  /** Forces a collection. */
  read(): Holdings {
    const holdings = collectAndRead(this.surroundings)
    holdings.heapBytes -= this.marks?.bytes ?? 0
    if (holdings.watched && this.#isNative) holdings.watched.nativeObjects = nativeObjects()
    if (this.#first.length < READINGS) this.#first.push(holdings)
    this.#recent = [...this.#recent.slice(1 - READINGS), holdings]
    const inJavaScript = this.#grown(({ heapBytes, bufferBytes }) => heapBytes + bufferBytes)
    const native = this.#grown(({ watched }) => watched?.nativeBytes ?? 0)
    const isNative = this.#isNative
      ? inJavaScript < Math.max(MB, native / NATIVE_TIMES.start)
      : native > Math.max(LEAST_NATIVE_BYTES, inJavaScript * NATIVE_TIMES.stop)
    if (isNative !== this.#isNative) {
      this.stop()
      this.#tracer = isNative ? undefined : startTracer()
      this.#isNative = isNative
    }
    this.#refineForTypedArrays()
    return holdings
  }

  keepCheap(): void {
    this.#tracer?.keepCheap()
  }

  async trace(): Promise<Trace> {
    return this.#tracer?.trace() ?? { lines: [], windows: [] }
  }

  stop(): void {
    this.#tracer?.stop()
    this.#tracer = undefined
  }

  /** Buffers grow that did not come from Buffer's functions, so only their wrappers can show the line. */
  #refineForTypedArrays(): void {
    const inBuffers = this.#grown(({ bufferBytes }) => bufferBytes)
    if (this.#isRefined || inBuffers < Math.max(MB, 2 * this.#grown(({ heapBytes }) => heapBytes))) return
    this.#isRefined = true
    if (this.#tracer && this.#tracer.bufferBytes < inBuffers / 4) this.#tracer.refine()
  }

  #grown(bytesOf: (holdings: Holdings) => number): number {
    return Math.min(...this.#recent.map(bytesOf)) - Math.min(...this.#first.map(bytesOf))
  }
}

/** Node may be built with no inspector. The windows still name the job. */
function startTracer(): Tracer | undefined {
  try {
    return new Tracer()
  } catch {
    return undefined
  }
}
