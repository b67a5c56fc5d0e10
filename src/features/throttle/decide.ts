// May a job start now? Pure.
import { GB, MB } from '../../base/text.js'

/** Jobs may fill this share of the quota, and of V8's limit. The rest is for what an estimate misses. */
const MOST = { ofQuota: 0.92, ofHeap: 0.7 }
/** Nothing has ended or grown for this long. The second is where one more job would be over the quota at once. */
const STILL_MS = { usual: 4000, overQuota: 10_000, least: 250, toPass: 1000 }

/** A job that needs less than this is never followed, and never waits. */
export const LIGHT_BYTES = 2 * MB

export interface Sizes {
  /** What the dyno may be expected to use. */
  lineBytes: number
  /** A job that needs less than this is small. */
  smallBytes: number
  /** What jobs may use whatever the dyno holds. */
  allowedBytes: number
  /** A name's first run may load this much code, which later runs do not need again. */
  loadingBytes: number
}

export function sizesOf(quotaBytes: number): Sizes {
  const unit = Math.min(quotaBytes, GB)
  return {
    lineBytes: quotaBytes * MOST.ofQuota,
    smallBytes: unit * 0.02,
    allowedBytes: unit * 0.05,
    loadingBytes: unit * 0.1,
  }
}

export interface Situation {
  quotaBytes: number
  heapLimitBytes: number
  needBytes: number
  /** What the dyno uses now, with the most that such a job has been seen to add. */
  leastBytes: number
  /** The dyno, and the heap, once this job and the running ones have all reached their peaks. */
  expectedBytes: number
  expectedHeapBytes: number
  /** What the dyno's running jobs hold or will, and the small ones among this process's. */
  runningBytes: number
  runningSmallBytes: number
  /** The most that a job needs which waits for memory ahead of this one, or 0. */
  aheadBytes: number
  /** A job like it has only just started, and has yet to show what it needs. */
  isWatched: boolean
  /** Ended jobs may have left garbage, and a garbage collection is affordable. */
  mayCollect: boolean
  /** Since a job last ended or started, or memory last grew. */
  stillMs: number
  /** Starts in a row that were made only for that stillness, and changed nothing. */
  stillStarts: number
  /** A running job is younger than the age at which its kind stops growing, or ends. */
  mayGrowSoon: boolean
  mayEndSoon: boolean
}

/** `start anyway` is for a job that does not fit, but that a running one may be waiting for. */
export type Verdict = 'start' | 'start anyway' | 'watch' | 'collect' | 'memory' | 'heap'

export function decide(now: Situation): Verdict {
  const { needBytes, aheadBytes } = now
  const { lineBytes, smallBytes, allowedBytes } = sizesOf(now.quotaBytes)
  if (now.isWatched) return 'watch'
  if (needBytes < smallBytes && now.runningSmallBytes + needBytes <= allowedBytes) return 'start'

  const hasMemory = now.expectedBytes <= lineBytes
  const hasHeap = now.expectedHeapBytes <= now.heapLimitBytes * MOST.ofHeap
  const isAlone = now.runningBytes <= allowedBytes
  // A job may pass one that waits for a large job to end: if it is far smaller, or may be what that job waits for.
  const isSmaller = needBytes < aheadBytes && now.runningBytes >= aheadBytes
  const mayPass = isSmaller && (needBytes < aheadBytes / 4 || now.stillMs >= STILL_MS.toPass)
  const isNext = aheadBytes === 0 || mayPass
  // Garbage that is freed while a job grows hides that growth, so it goes before the last job that fits.
  if (now.mayCollect && !(hasHeap && now.expectedBytes + needBytes <= lineBytes)) return 'collect'
  if (hasMemory && hasHeap && isNext) return 'start'
  if (aheadBytes > 0) return isSmaller && isStuck({ ...now, stillMs: 2 * now.stillMs }) ? 'start anyway' : 'memory'
  if (isAlone) return 'start'
  if (isStuck(now)) return 'start anyway'
  return hasMemory ? 'heap' : 'memory'
}

function isStuck({ leastBytes, quotaBytes, stillMs, stillStarts, mayGrowSoon, mayEndSoon }: Situation): boolean {
  const isOverQuota = leastBytes > quotaBytes
  if (mayGrowSoon || (isOverQuota && mayEndSoon)) return false
  return stillMs >= Math.max(STILL_MS.least, (isOverQuota ? STILL_MS.overQuota : STILL_MS.usual) / 2 ** stillStarts)
}

export function fitsInHeap(limitBytes: number, restingBytes: number, peakBytes: number): number {
  return Math.floor((limitBytes * MOST.ofHeap - restingBytes) / Math.max(peakBytes, 1))
}

/** How many jobs of that peak a dyno runs at once. It is 0 for a job that is over the line by itself. */
export function fitsIn(quotaBytes: number, restingBytes: number, peakBytes: number): number {
  return Math.max(0, Math.floor((sizesOf(quotaBytes).lineBytes - restingBytes) / Math.max(peakBytes, LIGHT_BYTES / 2)))
}
