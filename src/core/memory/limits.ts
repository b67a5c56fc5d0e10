// The limits on memory, and whether a reading is a reason to restart. Pure.
import { formatBytes, MB } from '../../base/text.js'
import type { Settings } from '../../settings/table.js'
import type { Others } from './others.js'

export interface Limits {
  /** Undefined when the limit is off. */
  limitBytes?: number
  /** The limit is for the dyno's guarded processes together. */
  isShared: boolean
  quotaBytes?: number
  problem?: string
}

/** `setQuota` is the platform's way to give one. */
export function limitsOf(maxRss: Settings['maxRss'], quotaBytes: number | undefined, setQuota: string): Limits {
  if (!maxRss) return { isShared: false, quotaBytes }
  if ('percent' in maxRss) {
    if (quotaBytes) return { limitBytes: Math.round((quotaBytes * maxRss.percent) / 100), isShared: true, quotaBytes }
    const problem = `MAX_RSS=${maxRss.percent}% needs a quota, and none was found. ${setQuota} Or use a size. The memory limit is off.`
    return { isShared: false, problem }
  }
  const problem =
    quotaBytes && maxRss.bytes > quotaBytes
      ? `MAX_RSS (${formatBytes(maxRss.bytes)}) is above the quota (${formatBytes(quotaBytes)}), so the dyno swaps or is killed before it applies. Set it to 85%, or to ${formatBytes(quotaBytes * 0.85)}.`
      : undefined
  return { limitBytes: maxRss.bytes, isShared: false, quotaBytes, problem }
}

/** About what a Node process holds outside its heap. */
const OUTSIDE_HEAP_BYTES = 64 * MB
const MOST_OF_QUOTA = 0.9

/** The heap that would let each of the dyno's processes reach MAX_RSS. Undefined if this one does. */
export function fittingHeapBytes(heapBytes: number, limits: Limits, processes: number): number | undefined {
  const { limitBytes = 0, isShared, quotaBytes = Number.POSITIVE_INFINITY } = limits
  const fitting = Math.min(isShared ? limitBytes / processes : limitBytes, (quotaBytes * MOST_OF_QUOTA) / processes)
  return heapBytes + OUTSIDE_HEAP_BYTES < fitting ? fitting : undefined
}

export function heapComesFirst(heapBytes: number): string {
  return `V8's heap limit (${formatBytes(heapBytes)}) comes before MAX_RSS, so a leak in the heap brings a restart sooner.`
}

// Is this reading a reason to restart? Pure.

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

// How much a dyno will grow before a restart that begins now has drained it. Pure: the time is passed in.

/** The short one sees a fast leak at once, and the long one a slow leak through the noise. */
const WINDOWS_MS = [3000, 12_000, 48_000]
const KEPT_MS = 50_000
const SAMPLE_MS = 250
/** A rate is trusted for this many times the span in which it was seen. */
const REACH = 4
/** For the next check, the collection, the call and the SIGTERM. */
const RESTART_MS = 5000

export interface GrowthSample {
  bytes: number
  /** How long a drain would take, going by the jobs that run now. */
  drainMs: number
}

export class GrowthForecast {
  #samples: (GrowthSample & { at: number })[] = []
  #aheadBytes = 0
  #bytesPerMs = 0

  get aheadBytes(): number {
    return this.#aheadBytes
  }

  /** Just now. */
  get bytesPerMs(): number {
    return this.#bytesPerMs
  }

  note(at: number, read: () => GrowthSample): void {
    if (at - (this.#samples.at(-1)?.at ?? Number.NEGATIVE_INFINITY) < SAMPLE_MS) return
    this.#samples.push({ at, ...read() })
    while (at - (this.#samples[1]?.at ?? at) > KEPT_MS) this.#samples.shift()
    const horizonMs = RESTART_MS + Math.max(...this.#samples.map(({ drainMs }) => drainMs))
    this.#bytesPerMs = this.#rate(at, Math.min(...WINDOWS_MS))
    this.#aheadBytes = Math.max(0, ...WINDOWS_MS.map((ms) => this.#rate(at, ms) * Math.min(horizonMs, REACH * ms)))
  }

  /** Bytes a millisecond. One step is no rate: it must show in two thirds of the window. */
  #rate(now: number, windowMs: number): number {
    const marks = [3, 2, 1, 0].flatMap(
      (thirds) => this.#samples.findLast(({ at }) => at <= now - (thirds * windowMs) / 3) ?? [],
    )
    if (marks.length < 4) return 0
    const between = (from: number, to: number): number => {
      const [first, last] = [marks[from], marks[to]]
      return first && last && last !== first ? (last.bytes - first.bytes) / (last.at - first.at) : 0
    }
    const [, median = 0] = [between(0, 1), between(1, 2), between(2, 3)].sort((a, b) => a - b)
    return Math.min(median, between(0, 3))
  }
}
