// V8's heap: its size, its limit and its full garbage collections. Nothing here forces one.

import { constants, type PerformanceEntry, PerformanceObserver } from 'node:perf_hooks'
import { getHeapSpaceStatistics, getHeapStatistics } from 'node:v8'
import { resourceLimits } from 'node:worker_threads'
import { MB } from '../base/text.js'
import { nodeFlags } from '../settings/environment.js'

/**
 * V8's limit is on the old generation's pages, and objects of an awkward size leave a quarter of each empty. Young
 * objects may be on their way there.
 */
export function heapPageBytes(): number {
  return getHeapSpaceStatistics().reduce(
    (sum, space) => sum + (space.space_name.startsWith('new_') ? space.space_used_size : space.space_size),
    0,
  )
}

/** Without the young objects, most of which are garbage. */
export function oldPageBytes(): number {
  return getHeapSpaceStatistics().reduce(
    (sum, space) => sum + (space.space_name.startsWith('new_') ? 0 : space.space_size),
    0,
  )
}

// Where V8 gives up, and whether that comes before MAX_RSS.

/** V8's own figure includes the young generation, which cannot hold a leak and takes three semi-spaces. */
export function heapLimitBytes(): number {
  const total = getHeapStatistics().heap_size_limit
  // A thread is told the limits that it was given, and a flag overrules them.
  const ofThread = (resourceLimits.maxOldGenerationSizeMb ?? Number.POSITIVE_INFINITY) * MB
  const bytes =
    flagBytes('old') ??
    Math.min(ofThread, total - 3 * 2 ** Math.ceil(Math.log2(flagBytes('semi') ?? semiSpaceBytes(total))))
  return Math.min(total, bytes)
}

function flagBytes(space: 'old' | 'semi'): number | undefined {
  const flag = nodeFlags().findLast((text) => new RegExp(`^--?max[-_]${space}[-_]space[-_]size=[1-9]`).test(text))
  return flag ? Number.parseInt(flag.split('=')[1] ?? '', 10) * MB : undefined
}

/** V8 does not tell, so this follows what Node 20, 22 and 24 choose. */
function semiSpaceBytes(totalBytes: number): number {
  if (totalBytes <= 260 * MB) return MB
  const [oldToSemi, mostBytes] = Number.parseInt(process.versions.v8, 10) < 13 ? [128, 16 * MB] : [32, 64 * MB]
  return Math.min(mostBytes, totalBytes / (oldToSemi + 3))
}

// Hears of V8's full garbage collections. It forces none.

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
