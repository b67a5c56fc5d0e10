// V8's sampling heap profiler. Unlike a heap snapshot, it costs almost no memory.
import type { HeapProfiler } from 'node:inspector'
import { promisify } from 'node:util'
import { sleep } from '../base/time.js'
import { collectGarbage, openInspector } from '../memory/collect.js'

const SAMPLING_BYTES = 128 * 1024
export const LONGEST_PROFILE_MS = 30 * 60_000

let isRunning = false

/** What was allocated in the next `durationMs` and is still held at its end. It stops by itself. */
export async function profileHeap(durationMs: number): Promise<HeapProfiler.SamplingHeapProfile> {
  if (isRunning) throw new Error('a profile is already running in this process; try again when it ends')
  const session = openInspector()
  const post = promisify(session.post.bind(session)) as (method: string, parameters?: object) => Promise<unknown>
  isRunning = true
  try {
    await post('HeapProfiler.startSampling', { samplingInterval: SAMPLING_BYTES })
    await sleep(Math.min(durationMs, LONGEST_PROFILE_MS))
    await collectGarbage()
    return ((await post('HeapProfiler.stopSampling')) as HeapProfiler.StopSamplingReturnType).profile
  } finally {
    isRunning = false
    session.disconnect()
  }
}

export interface Holder {
  bytes: number
  function: string
  /** File and line of the function. */
  at: string
}

/** Largest first. What a built-in or Node itself allocates is laid on the nearest caller that has a file. */
export function holdersOf(profile: HeapProfiler.SamplingHeapProfile): Holder[] {
  const holders = new Map<string, Holder>()
  const visit = (node: HeapProfiler.SamplingHeapProfileNode, caller: Omit<Holder, 'bytes'>): void => {
    const { url, functionName, lineNumber } = node.callFrame
    const hasFile = url !== '' && !url.startsWith('node:')
    const owner = hasFile
      ? { function: functionName || '(anonymous)', at: `${url.replace('file://', '')}:${lineNumber + 1}` }
      : caller
    const key = `${owner.function} ${owner.at}`
    if (node.selfSize > 0) holders.set(key, { ...owner, bytes: (holders.get(key)?.bytes ?? 0) + node.selfSize })
    for (const child of node.children) visit(child, owner)
  }
  visit(profile.head, { function: '(Node and V8)', at: '' })
  return [...holders.values()].sort((a, b) => b.bytes - a.bytes)
}
