// Is this reading a reason to restart? Pure.
import type { Limits } from './limits.js'
import type { Others } from './others.js'

/** From here on a restart waits for nothing. */
const CLOSE_TO_QUOTA = 0.95

export interface Usage {
  bytes: number
  bootBytes: number
  others: Others
  /** What the dyno will add, at its rate of growth, before it could be drained. */
  aheadBytes?: number
}

export interface Excess {
  kind: 'memory' | 'heap'
  bytes: number
  limitBytes: number
  /** Set when a new process would be over the limit too, so that a restart cannot help. */
  bootBytes?: number
}

export function dynoBytesOf({ bytes, others }: Usage): number {
  return bytes + others.bytes + (others.leavingBytes ?? 0)
}

export function isCloseToQuota(dynoBytes: number, { quotaBytes }: Pick<Limits, 'quotaBytes'>): boolean {
  return quotaBytes !== undefined && dynoBytes >= quotaBytes * CLOSE_TO_QUOTA
}

export function nearsQuota(usage: Usage, limits: Pick<Limits, 'quotaBytes'>): boolean {
  return isCloseToQuota(dynoBytesOf(usage) + (usage.aheadBytes ?? 0), limits)
}

/** What MAX_RSS is held against. */
export function limitedBytesOf({ bytes, others }: Usage, { isShared }: Limits): number {
  if (isShared) return bytes + others.bytes
  return bytes + (others.isLargest ? (others.strayBytes ?? 0) : 0)
}

export function excessOf(usage: Usage, limits: Limits): Excess | undefined {
  const { limitBytes, isShared, quotaBytes = 0 } = limits
  const bytes = limitedBytesOf(usage, limits)
  if (limitBytes === undefined || bytes <= limitBytes) return undefined
  const dynoBootBytes = usage.bootBytes + usage.others.bootBytes
  const bootBytes = isShared ? dynoBootBytes : usage.bootBytes
  // Even with a limit that is too low, a restart helps a process that has grown all the way to the quota.
  const grewToQuota = nearsQuota(usage, limits) && dynoBootBytes < quotaBytes * 0.8
  return {
    kind: 'memory',
    bytes,
    limitBytes,
    bootBytes: bootBytes > limitBytes && !grewToQuota ? bootBytes : undefined,
  }
}
