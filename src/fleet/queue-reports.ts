// What is known of a queue's health: its depth, which is read from the queue, and what its workers have counted.

/** Rates are taken over both. The short one shows what happens after a burst. */
export const WINDOWS_MS = { long: 60_000, short: 10_000 }

export type ByWindow<Value> = Record<keyof typeof WINDOWS_MS, Value>

export interface QueueId {
  /** As its adapter is named, such as `bullmq` or `pg-boss`. */
  library: string
  name: string
  prefix?: string
}

export interface QueueDepth extends QueueId {
  /** Jobs that are ready to run. */
  waiting: number
  /** How long the oldest of them has been ready. It is 0 with none. */
  latencyMs: number
  /** An older job may have been missed. */
  isLowerBound?: boolean
  /** Not yet due. */
  delayed?: number
  failed?: number
  /** In any process, guarded or not. */
  active?: number
  isPaused?: boolean
  /** How many of the waiting jobs were added within each window, and have not run yet. */
  newlyWaiting?: ByWindow<number>
  /** The waiting jobs by name, if that was asked for. In a long queue these are estimates. */
  waitingByName?: [name: string, jobs: number][]
}

/** One process's slots for one queue. */
export interface QueueSlots extends QueueId {
  busy: number
  slots: number
  /** Where other queues use the same slots: how many those have taken. */
  busyElsewhere?: number
  /** The app has paused its worker. */
  isPaused?: boolean
}

export interface Rates {
  /** Jobs that were added within the window, and have since started in this process. */
  added: number
  /** Runs that have ended, also in a failure. */
  finished: number
  failed: number
  /** Those of the failed that will be retried. */
  retried: number
  /** The time that these counts cover, which is less than the window in a new process. */
  spanMs: number
  /** The time that `added` covers. It is longer than `spanMs` if some of those jobs are older than the process. */
  addedSpanMs: number
}

export interface NameCounts {
  name: string
  finished: number
  failed: number
  /** See `Buckets`. */
  runTimes: [number, number][]
}

/** A process's answer for one of its queues. */
export interface QueueWork extends QueueSlots {
  rates: ByWindow<Rates>
  /** Only for the queue that was asked about. */
  byName?: { spanMs: number; names: NameCounts[] }
}

export function keyOfQueue({ library, name, prefix = '' }: QueueId): string {
  return JSON.stringify([library, prefix, name])
}

/** For queues of one name in two places, which are shown as one. The longer wait must not be hidden. */
export function worstOfEach(depths: QueueDepth[]): QueueDepth[] {
  const sorted = depths.toSorted((a, b) => a.latencyMs - b.latencyMs)
  return [...new Map(sorted.map((depth) => [keyOfQueue(depth), depth])).values()]
}
