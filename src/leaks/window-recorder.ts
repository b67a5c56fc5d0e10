import { constants, type PerformanceEntry, PerformanceObserver } from 'node:perf_hooks'
import { getHeapSpaceStatistics, getHeapStatistics } from 'node:v8'
import { after } from '../base/time.js'
import { collectNow } from '../memory/collect.js'
import { Tally, type Window } from './windows.js'

interface Edge {
  at: number
  heapBytes: number
  bufferBytes: number
  exact: boolean
  running: Map<string, number>
}

/** A watch spends at most this share of the time collecting. */
const WATCH_DUTY = 0.15
const SHORTEST_WINDOW_MS = 100
/** About as many windows as Redis keeps, so that a long watch collects no more often than it needs to. */
const WINDOWS_A_WATCH = 600

/** Closes a window at each full collection: those that happen anyway and, during a watch, ones that it forces. */
export class WindowRecorder {
  readonly tally = new Tally()
  readonly #observer: PerformanceObserver
  #last: Edge | undefined
  #watch: NodeJS.Timeout | undefined

  constructor(
    private readonly runningNames: () => string[],
    private readonly onWindow: (window: Window) => void,
  ) {
    const isFull = (entry: PerformanceEntry): boolean =>
      (entry as { detail?: { kind?: number } }).detail?.kind === constants.NODE_PERFORMANCE_GC_MAJOR
    this.#observer = new PerformanceObserver((list) => {
      const isDue = performance.now() - (this.#last?.at ?? 0) >= SHORTEST_WINDOW_MS
      if (!this.#watch && isDue && list.getEntries().some(isFull)) this.#close(false)
    })
    this.#observer.observe({ entryTypes: ['gc'] })
  }

  watch(durationMs: number): void {
    const endsAt = performance.now() + durationMs
    const look = (): void => {
      const startedAt = performance.now()
      try {
        collectNow()
        this.#close(true)
      } catch {
        // Reading memory fails in a process that has run out of file descriptors. The window then grows longer.
      }
      const now = performance.now()
      const gapMs = Math.max(
        SHORTEST_WINDOW_MS,
        durationMs / WINDOWS_A_WATCH,
        ((now - startedAt) * (1 - WATCH_DUTY)) / WATCH_DUTY,
      )
      // Uneven gaps keep a timer's leak from moving in step with the windows.
      this.#watch = now < endsAt ? after(Math.min(endsAt - now, gapMs * (1 + Math.random() / 2)), look) : undefined
    }
    clearTimeout(this.#watch)
    this.#watch = after(0, look)
  }

  stop(): void {
    this.#observer.disconnect()
    clearTimeout(this.#watch)
  }

  #close(exact: boolean): void {
    // We hear of a natural collection a little late, and what jobs have made since is in the young spaces.
    // Compiled code comes and goes, and no job keeps it.
    const leftOut = exact ? /^(code|trusted)_/ : /^(code|trusted|new)_/
    const spaces = getHeapSpaceStatistics().filter((space) => !leftOut.test(space.space_name))
    const edge: Edge = {
      at: performance.now(),
      heapBytes: spaces.reduce((sum, space) => sum + space.space_used_size, 0),
      bufferBytes: exact ? process.memoryUsage().arrayBuffers : getHeapStatistics().external_memory,
      exact,
      running: new Map(),
    }
    for (const name of this.runningNames()) edge.running.set(name, (edge.running.get(name) ?? 0) + 1)
    const [last, finished] = [this.#last, this.tally.take()]
    this.#last = edge
    // The two kinds of reading cannot be compared.
    if (last?.exact !== exact) return
    const running = new Map(edge.running)
    for (const [name, n] of last.running) running.set(name, (running.get(name) ?? 0) - n)
    this.onWindow({
      ms: edge.at - last.at,
      heapBytes: edge.heapBytes - last.heapBytes,
      bufferBytes: edge.bufferBytes - last.bufferBytes,
      exact,
      finished,
      running,
    })
  }
}
