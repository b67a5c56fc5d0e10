// Causes a watch's collections, and keeps their pauses short in a process that serves requests.
import { getHeapStatistics } from 'node:v8'
import { measureMemory } from 'node:vm'
import { MB } from '../../base/text.js'
import { ignore, tryWithin } from '../../base/time.js'
import type { Inspection } from '../../leaks/inspection.js'
import type { WindowRecorder } from '../../leaks/window-recorder.js'
import { keptHeapBytes } from '../../memory/collect.js'

const LONGEST_PAUSE_MS = 50
/** Until we have seen one: for a heap of small objects. */
const MS_A_MB = 1.5
const LONGEST_STEPS_MS = 10_000

export class Collector {
  /** Of the last few, in ms for each byte of heap. The machine may have been busy for any one. */
  #paces: number[] = []

  constructor(
    private readonly recorder: WindowRecorder,
    private readonly inspection: Inspection,
    private readonly mustBeBrief: () => boolean,
  ) {}

  get mayPause(): boolean {
    return !this.mustBeBrief() || this.#expectedMs <= LONGEST_PAUSE_MS
  }

  get #expectedMs(): number {
    return keptHeapBytes(false) * (this.#paces.length > 0 ? Math.min(...this.#paces) : MS_A_MB / MB)
  }

  /** Closes a window. Resolves with the time that it took from the app. */
  async collect(): Promise<number> {
    this.recorder.isForced = this.mayPause
    if (!this.recorder.isForced) {
      await tryWithin(LONGEST_STEPS_MS, collectInSteps)
      return this.#expectedMs
    }
    const startedAt = performance.now()
    try {
      this.recorder.close(this.inspection.read(), true)
    } catch {
      // Reading memory fails in a process that has run out of file descriptors. The window then grows longer.
    }
    const tookMs = performance.now() - startedAt
    this.#paces = [...this.#paces.slice(-4), tookMs / getHeapStatistics().used_heap_size]
    return tookMs
  }
}

/** This has V8 start the kind of collection that it makes by itself: in small steps, and mostly on other threads. */
function collectInSteps(): Promise<unknown> {
  const { emitWarning } = process
  // Node calls the function experimental, which is nothing that the app's team could act on.
  process.emitWarning = ignore
  try {
    return measureMemory({ execution: 'eager' })
  } finally {
    process.emitWarning = emitWarning
  }
}
