// Run times, counted in buckets that are 12% apart. Counts from several processes add up with no loss. Pure.

const STEPS = [100, 112, 125, 140, 160, 180, 200, 224, 250, 280, 315, 355, 400, 450, 500, 560, 630, 710, 800, 900]
/** Each bucket's upper bound in milliseconds, up to a day. Round numbers such as 25, 50 and 100 are among them. */
const BOUNDS = [0, ...Array.from({ length: 8 }, (_, power) => STEPS.map((step) => (step * 10 ** power) / 100)).flat()]

/** Pairs of a bucket's upper bound in milliseconds, and its count. A bound may come more than once. */
export type Buckets = Iterable<[boundMs: number, count: number]>

/** On every job's path. */
export function boundOf(ms: number): number {
  let [low, high] = [0, BOUNDS.length - 1]
  while (low < high) {
    const middle = (low + high) >> 1
    if ((BOUNDS[middle] as number) < ms) low = middle + 1
    else high = middle
  }
  return BOUNDS[low] as number
}

/** `share` is 0.5 for the median. Undefined if nothing was counted. */
export function quantileMs(buckets: Buckets, share: number): number | undefined {
  const sorted = [...buckets].filter(([, count]) => count > 0).sort(([a], [b]) => a - b)
  let left = share * sorted.reduce((sum, [, count]) => sum + count, 0)
  for (const [boundMs, count] of sorted) {
    left -= count
    // The middle of the bucket.
    if (left <= 0) return Math.round(boundMs * 0.945)
  }
  return undefined
}
