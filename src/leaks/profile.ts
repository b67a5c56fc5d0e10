// A process's side of `jobs:profile`.
import { KB } from '../base/text.js'
import { sleep } from '../base/time.js'
import { Tracer } from './lines/tracer.js'

const SAMPLING_BYTES = 128 * KB
export const LONGEST_PROFILE_MS = 30 * 60_000

let isRunning = false

/** What was allocated in the next `durationMs` and is still held at its end. It stops by itself. */
export async function profileHeap(durationMs: number): ReturnType<Tracer['profile']> {
  if (isRunning) throw new Error('a profile is already running in this process; try again when it ends')
  const tracer = new Tracer(SAMPLING_BYTES)
  isRunning = true
  try {
    await sleep(Math.min(durationMs, LONGEST_PROFILE_MS))
    return await tracer.profile()
  } finally {
    isRunning = false
    tracer.stop()
  }
}
