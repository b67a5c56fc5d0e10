// A process's side of `jobs:profile`.
import { MB } from '../../../base/text.js'
import { sleep } from '../../../base/time.js'
import { gate } from '../../../intrusion/gate.js'
import { READING } from '../../../intrusion/heap-profiler.js'
import { Tracer } from '../lines/tracer.js'

const PURPOSE = "an operator's command"
const LEAST_UNTRACED_BYTES = 2 * MB
export const LONGEST_PROFILE_MS = 30 * 60_000

let isRunning = false

/** What was allocated in the next `durationMs` and is still held at its end. It stops by itself. */
export async function profileHeap(durationMs: number): ReturnType<Tracer['profile']> {
  if (isRunning) throw new Error('a profile is already running in this process; try again when it ends')
  isRunning = true
  let tracer: Tracer | undefined
  try {
    await refuseIfUnaffordable()
    const before = keptBufferBytes()
    await refuseIfUnaffordable()
    tracer = new Tracer(PURPOSE)
    await sleep(Math.min(durationMs, LONGEST_PROFILE_MS))
    await refuseIfUnaffordable()
    const profile = await tracer.profile()
    await gate.afterDueTimers()
    const untracedBytes = keptBufferBytes() - before - tracer.bufferBytes
    if (untracedBytes > Math.max(LEAST_UNTRACED_BYTES, tracer.bufferBytes))
      profile.holders.push({ bytes: untracedBytes, function: '(buffers whose line is not known)', at: '', samples: 0 })
    profile.holders.sort((a, b) => b.bytes - a.bytes)
    return profile
  } finally {
    isRunning = false
    tracer?.stop()
  }
}

async function refuseIfUnaffordable(): Promise<void> {
  await gate.afterDueTimers()
  const refusal = gate.refusal(PURPOSE, READING)
  if (refusal) throw new Error(`a profile needs a garbage collection, and ${refusal.text}`)
}

/** NaN if it is not known. */
function keptBufferBytes(): number {
  return gate.collect(PURPOSE) ? process.memoryUsage().arrayBuffers : Number.NaN
}
