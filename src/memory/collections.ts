// Hears of V8's full garbage collections. It forces none.
import { constants, type PerformanceEntry, PerformanceObserver } from 'node:perf_hooks'
import { getHeapSpaceStatistics, getHeapStatistics } from 'node:v8'
import { heapPageBytes } from './heap.js'

let last = { at: Number.NEGATIVE_INFINITY, heapBytes: 0, bufferBytes: 0 }

/** The last that `onFullCollection` has heard of, and the heap's pages when it did. */
export function lastFullCollection(): typeof last {
  return last
}

/** What the heap and the buffers have gained since the last, and so may be garbage. */
export function bytesSinceFullCollection(): number {
  return (
    Math.max(0, heapPageBytes() - last.heapBytes) + Math.max(0, getHeapStatistics().external_memory - last.bufferBytes)
  )
}

/**
 * What the last full collection left. Compiled code comes and goes, and no job keeps it. We hear of a collection that
 * we did not force a little late, and what jobs have made since is in the young spaces.
 */
export function keptHeapBytes(wasJustNow: boolean): number {
  const leftOut = wasJustNow ? /^(code|trusted)_/ : /^(code|trusted|new)_/
  return getHeapSpaceStatistics().reduce(
    (sum, space) => sum + (leftOut.test(space.space_name) ? 0 : space.space_used_size),
    0,
  )
}

/** The listener is called a little after each. Returns the way to stop. */
export function onFullCollection(listener: () => void): () => void {
  const isFull = (entry: PerformanceEntry): boolean =>
    (entry as { detail?: { kind?: number } }).detail?.kind === constants.NODE_PERFORMANCE_GC_MAJOR
  const observer = new PerformanceObserver((list) => {
    if (!list.getEntries().some(isFull)) return
    last = { at: performance.now(), heapBytes: heapPageBytes(), bufferBytes: getHeapStatistics().external_memory }
    listener()
  })
  observer.observe({ entryTypes: ['gc'] })
  return () => observer.disconnect()
}
