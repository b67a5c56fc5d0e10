// Reads this process's queues, for metrics, for JOBS_MAX_LATENCY and for commands that cannot reach them.

import { tryWithin } from '../../base/time.js'
import { type QueueDepth, worstOfEach } from '../../fleet/queue-reports.js'
import type { Attached } from '../../queues/attached.js'
import type { Workload } from '../jobs/workload.js'

/** A queue is read for at most this share of the time, so that a huge table does not load the app's database. */
const SHARE_OF_TIME = 0.1
/** A client may drop a command with no answer. */
const LOST_MS = 300_000

export class Depths {
  readonly #last = new WeakMap<Attached, { depths: Promise<QueueDepth[]>; againAt: number }>()

  constructor(private readonly workload: Pick<Workload, 'guarded'>) {}

  /** Each queue comes once. One that cannot be read in time is left out. */
  async read(timeoutMs: number, libraries?: string[]): Promise<QueueDepth[]> {
    const wanted = this.workload.guarded.filter(({ library }) => libraries?.includes(library) ?? true)
    const all = await Promise.all(wanted.map(({ attachment }) => tryWithin(timeoutMs, () => this.#read(attachment))))
    return worstOfEach(all.flatMap((depths = []) => depths))
  }

  #read(attachment: Attached): Promise<QueueDepth[]> {
    const startedAt = performance.now()
    const last = this.#last.get(attachment)
    if (last && startedAt < last.againAt) return last.depths
    const next = { depths: (async () => (await attachment.depth?.read()) ?? [])(), againAt: startedAt + LOST_MS }
    this.#last.set(attachment, next)
    const keepFor = (share: number) => (): void => {
      next.againAt = startedAt + Math.min(LOST_MS, (performance.now() - startedAt) / share)
    }
    // On Redis a slow answer means an outage, since the read itself is short.
    next.depths.then(keepFor(attachment.depth?.prefix ? 1 : SHARE_OF_TIME), keepFor(1))
    return next.depths
  }
}
