// Is this reading a reason to restart? Pure.
import { CLOSE_TO_QUOTA, type Limits } from './limits.js'

/** V8 gives up on a heap well before it is full, once collections stop helping. */
const HEAP_OVER = 0.75
const HEAP_URGENT = 0.85

export interface Usage {
  bytes: number
  bootBytes: number
  /** The dyno's other guarded processes, and its manager. */
  otherBytes: number
  otherBootBytes: number
  heapBytes: number
  bootHeapBytes: number
  heapLimitBytes: number
}

export interface Excess {
  kind: 'memory' | 'heap'
  bytes: number
  limitBytes: number
  /** Set when a new process would be over the limit too, so that a restart cannot help. */
  bootBytes?: number
}

export function isUrgent(usage: Usage, { quotaBytes }: Limits): boolean {
  if (usage.heapBytes >= usage.heapLimitBytes * HEAP_URGENT) return true
  return quotaBytes !== undefined && usage.bytes + usage.otherBytes >= quotaBytes * CLOSE_TO_QUOTA
}

export function excessOf(usage: Usage, limits: Limits): Excess | undefined {
  const { limitBytes, isShared, quotaBytes } = limits
  if (limitBytes === undefined) return undefined
  const heapLimit = usage.heapLimitBytes * HEAP_OVER
  if (usage.heapBytes > heapLimit && usage.bootHeapBytes <= heapLimit) {
    return { kind: 'heap', bytes: usage.heapBytes, limitBytes: usage.heapLimitBytes }
  }
  const bytes = usage.bytes + (isShared ? usage.otherBytes : 0)
  if (bytes <= limitBytes) return undefined
  const bootBytes = usage.bootBytes + (isShared ? usage.otherBootBytes : 0)
  // Even with a limit that is too low, a restart helps a process that has grown all the way to the quota.
  const grewToQuota = isUrgent(usage, limits) && usage.bootBytes + usage.otherBootBytes < (quotaBytes ?? 0) * 0.8
  return {
    kind: 'memory',
    bytes,
    limitBytes,
    bootBytes: bootBytes > limitBytes && !grewToQuota ? bootBytes : undefined,
  }
}
