// A process's side of `jobs:profile`.
import { KB, MB } from '../base/text.js'
import { sleep } from '../base/time.js'
import { collectNow } from '../memory/collect.js'
import { Tracer } from './lines/tracer.js'

const SAMPLING_BYTES = 128 * KB
const LEAST_UNTRACED_BYTES = 2 * MB
export const LONGEST_PROFILE_MS = 30 * 60_000

let isRunning = false

/** What was allocated in the next `durationMs` and is still held at its end. It stops by itself. */
export async function profileHeap(durationMs: number): ReturnType<Tracer['profile']> {
  if (isRunning) throw new Error('a profile is already running in this process; try again when it ends')
  const before = keptBufferBytes()
  const tracer = new Tracer(SAMPLING_BYTES)
  isRunning = true
  try {
    await sleep(Math.min(durationMs, LONGEST_PROFILE_MS))
    const untracedBytes = keptBufferBytes() - before - tracer.bufferBytes
    const profile = await tracer.profile()
    if (untracedBytes > Math.max(LEAST_UNTRACED_BYTES, tracer.bufferBytes))
      profile.holders.push({ bytes: untracedBytes, function: '(buffers whose line is not known)', at: '', samples: 0 })
    profile.holders.sort((a, b) => b.bytes - a.bytes)
    return profile
  } finally {
    isRunning = false
    tracer.stop()
  }
}

function keptBufferBytes(): number {
  collectNow()
  return process.memoryUsage().arrayBuffers
}
