import type { Session } from 'node:inspector'
import { constants, type PerformanceEntry, PerformanceObserver } from 'node:perf_hooks'
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'

/** An inspector session inside the process. It opens no port and needs no flag. */
export function openInspector(): Session {
  const { Session } = require('node:inspector') as typeof import('node:inspector')
  const session = new Session()
  session.connect()
  return session
}

/** A thorough collection, which also gives freed pages back to the operating system. */
export async function collectGarbage(): Promise<void> {
  let session: Session | undefined
  try {
    session = openInspector()
    await new Promise((done) => session?.post('HeapProfiler.collectGarbage', done))
    // Disconnecting from inside the inspector's own callback hangs some versions of Node.
    await new Promise(setImmediate)
  } catch {
    collectNow()
  } finally {
    session?.disconnect()
  }
}

type Gc = (options?: { type: 'minor' }) => void
let gc: Gc | undefined

/** A full collection with no job running in between, so that counts and bytes describe the same instant. */
export function collectNow(): void {
  gc ??= (globalThis as { gc?: Gc }).gc ?? exposeGc()
  gc()
  // Dead buffers are freed in the background. The next collection, however small, waits for that.
  gc({ type: 'minor' })
}

function exposeGc(): Gc {
  setFlagsFromString('--expose-gc')
  const exposed = runInNewContext('gc') as Gc
  setFlagsFromString('--no-expose-gc')
  return exposed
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
  const observer = new PerformanceObserver((list) => list.getEntries().some(isFull) && listener())
  observer.observe({ entryTypes: ['gc'] })
  return () => observer.disconnect()
}
