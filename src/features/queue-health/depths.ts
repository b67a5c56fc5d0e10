// Reads this process's queues, for metrics, for JOBS_MAX_LATENCY and for commands that cannot reach them.

import { type Sample, sampleOf } from '../../base/metrics.js'
import { tryWithin } from '../../base/time.js'
import type { Core, WorkerFacts } from '../../core/feature.js'
import { keyOfQueue, type QueueDepth } from '../../core/fleet/queues.js'

/** A queue is read for at most this share of the time, so that a huge table does not load the app's database. */
const SHARE_OF_TIME = 0.1
/** A client may drop a command with no answer. */
const LOST_MS = 300_000

const lastReads = new WeakMap<WorkerFacts, { depths: Promise<QueueDepth[]>; againAt: number }>()

/** Each queue comes once. One that cannot be read in time is left out. */
export async function readOwnDepths(
  { guarded }: Core['workload'],
  timeoutMs: number,
  libraries?: string[],
): Promise<QueueDepth[]> {
  const wanted = guarded.filter(({ library }) => libraries?.includes(library) ?? true)
  const all = await Promise.all(wanted.map(({ attachment }) => tryWithin(timeoutMs, () => readOne(attachment))))
  return worstOfEach(all.flatMap((depths = []) => depths))
}

function readOne(attachment: WorkerFacts): Promise<QueueDepth[]> {
  const startedAt = performance.now()
  const last = lastReads.get(attachment)
  if (last && startedAt < last.againAt) return last.depths
  const next = { depths: (async () => (await attachment.depth?.read()) ?? [])(), againAt: startedAt + LOST_MS }
  lastReads.set(attachment, next)
  const keepFor = (share: number) => (): void => {
    next.againAt = startedAt + Math.min(LOST_MS, (performance.now() - startedAt) / share)
  }
  // On Redis a slow answer means an outage, since the read itself is short.
  next.depths.then(keepFor(attachment.depth?.prefix ? 1 : SHARE_OF_TIME), keepFor(1))
  return next.depths
}

/** For queues of one name in two places, which are shown as one. The longer wait must not be hidden. */
export function worstOfEach(depths: QueueDepth[]): QueueDepth[] {
  const sorted = depths.toSorted((a, b) => a.latencyMs - b.latencyMs)
  return [...new Map(sorted.map((depth) => [keyOfQueue(depth), depth])).values()]
}

const DEPTHS_MS = 2000

export async function depthSamples(workload: Core['workload']): Promise<Sample[]> {
  return (await readOwnDepths(workload, DEPTHS_MS)).flatMap(
    ({ name: queue, waiting, latencyMs, isPaused, delayed, failed }) => [
      ...sampleOf('queue_waiting', waiting, { queue }),
      ...sampleOf('queue_latency_seconds', latencyMs / 1000, { queue }),
      ...sampleOf('queue_paused', Number(isPaused === true), { queue }),
      ...sampleOf('queue_jobs', delayed, { queue, set: 'delayed' }),
      ...sampleOf('queue_jobs', failed, { queue, set: 'failed' }),
    ],
  )
}
