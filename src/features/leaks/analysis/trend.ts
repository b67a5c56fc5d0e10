// Steady, leak or bloat: what a timeline shows. Pure.
import { MB } from '../../../base/text.js'
import { growthOf, type Level } from '../growth.js'
import type { Point, Rise, Timeline } from '../timeline.js'

export type Area = 'heap' | 'buffers' | 'native' | 'sandbox' | 'children'

export type Trend =
  | { kind: 'unknown' | 'steady' | 'warming up' }
  /** Only of a dyno. It says nothing of a timeline. */
  | { kind: 'killed'; deaths: number }
  | { kind: 'leak'; area: Area; bytesPerHour: number; leftMs?: number }
  | { kind: 'bloat'; area: Area; steps: Rise[] }

const LEAST_POINTS = 12
/** A rise below this, or below a twentieth of the process, is noise. */
const LEAST_GROWTH_BYTES = 10 * MB
const PARTS = 6
/** V8 sizes its heap, and caches and pools fill, for about this long after a boot. */
export const WARM_UP_MS = 5 * 60_000
/** Growth of this much is no mere warm-up. */
const PLAIN_BYTES = 150 * MB

const AREAS: Record<Area, (point: Point) => number> = {
  heap: (point) => point[2],
  buffers: (point) => point[3],
  native: (point) => point[1] - point[2] - point[3] - (point[4] ?? 0) - (point[5] ?? 0),
  sandbox: (point) => point[4] ?? 0,
  children: (point) => point[5] ?? 0,
}

/** With `isConfirmed`, growth counts even if it seems to have ended, as it does when V8 collects hard near its limit. */
export function trendOf(timeline: Timeline, isConfirmed = false): Trend {
  const trend = trendIn(timeline, isConfirmed)
  return 'area' in trend && trend.area === 'native' && timeline.hasThreads ? { ...trend, area: 'sandbox' } : trend
}

export const spanMsOf = ({ points }: Pick<Timeline, 'points'>): number =>
  (points.at(-1)?.[0] ?? 0) - (points[0]?.[0] ?? 0)

/**
 * What every view says. A slope is a leak only once it has lasted, unless it has reached the limit, is large, or
 * `isConfirmed` by garbage collections. A watch that saw much of that time and no growth knows better than the slope.
 */
export function agreedTrendOf(timeline: Timeline, isConfirmed: boolean): Trend {
  const [trend, spanMs] = [trendOf(timeline), spanMsOf(timeline)]
  if (isConfirmed) return trend.kind === 'steady' ? trendOf(timeline, true) : trend
  if (trend.kind !== 'leak') return trend
  const isYoung = spanMs < WARM_UP_MS
  if (isYoung && mayBeBurst(timeline, trend.area)) return { kind: 'warming up' }
  if (trend.leftMs === 0) return trend
  if ((timeline.cleanWatchMs ?? 0) > spanMs / 2) return { kind: isYoung ? 'warming up' : 'steady' }
  return isYoung && (trend.bytesPerHour * spanMs) / 3_600_000 < PLAIN_BYTES ? { kind: 'warming up' } : trend
}

/** Heavy jobs raise the memory as fast as a leak does. But theirs also falls, and no garbage collection has kept it. */
function mayBeBurst({ points, collectedHeapBytes = Number.POSITIVE_INFINITY }: Timeline, area: Area): boolean {
  const levels = points.map(AREAS[area])
  const [first = 0, last = 0] = [levels[0], levels.at(-1)]
  let [highest, fallBytes] = [first, 0]
  for (const bytes of levels) [highest, fallBytes] = [Math.max(highest, bytes), Math.max(fallBytes, highest - bytes)]
  return fallBytes > (last - first) / 3 || (area === 'heap' && collectedHeapBytes - first < (last - first) / 3)
}

function trendIn({ points, steps, limitBytes }: Timeline, isConfirmed: boolean): Trend {
  const last = points.at(-1)
  if (!last || points.length < LEAST_POINTS) return { kind: 'unknown' }
  // Garbage comes and goes, so the lowest reading of each part of the timeline is what was kept.
  const lows = lowsOf(points, (point) => point[1])
  const levels = lows.map((point) => point[1])
  const rise = (from: number, to: number): number => (levels[to] ?? 0) - (levels[from] ?? 0)
  const noise = Math.max(LEAST_GROWTH_BYTES, last[1] / 20)
  const endBytes = Math.min(...points.slice(-3).map((point) => point[1]))
  const growth = endBytes - (levels[0] ?? 0)
  if (growth < noise) return { kind: 'steady' }

  const kept = steps.filter(
    (step) => step.jobs.length > 0 && lowestAfter(points, step.at) > step.fromBytes + step.bytes / 2,
  )
  const stepped = kept.reduce((sum, step) => sum + step.bytes, 0)
  const risingParts = levels.slice(1).filter((_, index) => rise(index, index + 1) > growth / 25).length
  // Sandboxes start in steps, which must not hide a leak that goes on after them.
  const goesOn =
    kept.every((step) => step.at < (lows[PARTS - 4]?.[0] ?? 0)) &&
    [3, 2, 1].every((back) => rise(PARTS - 1 - back, PARTS - back) > noise / 4)
  // Large steps that keep coming are a leak with a coarse grain.
  if (stepped > growth * 0.6 && !goesOn && (risingParts < PARTS - 2 || kept.length < 5)) {
    return { kind: 'bloat', area: areaOf(points, 0), steps: kept }
  }

  // The first part is warm-up, and growth that has ended is a cache.
  const late = [1, PARTS - 3, PARTS - 1].map((part): Level => [part, levels[part] ?? 0])
  const lateGrowth = growthOf(late, noise * 0.6, 0.4)
  if (isConfirmed ? lateGrowth.bytes < noise * 0.6 : !lateGrowth.goesOn) return { kind: 'steady' }
  const bytesPerMs = medianSlope(lows.slice(1))
  const leftMs = limitBytes === undefined ? undefined : Math.max(0, (limitBytes - last[1]) / bytesPerMs)
  return bytesPerMs > 0
    ? { kind: 'leak', area: areaOf(points, 1), bytesPerHour: bytesPerMs * 3_600_000, leftMs }
    : { kind: 'steady' }
}

function lowsOf(points: Point[], read: (point: Point) => number): Point[] {
  return Array.from({ length: PARTS }, (_, part) =>
    points
      .slice(Math.floor((part * points.length) / PARTS), Math.floor(((part + 1) * points.length) / PARTS))
      .reduce((low, point) => (read(point) < read(low) ? point : low)),
  )
}

function lowestAfter(points: Point[], at: number): number {
  const later = points.filter((point) => point[0] >= at)
  return later.length > 0 ? Math.min(...later.map((point) => point[1])) : 0
}

function areaOf(points: Point[], fromPart: number): Area {
  const growth = (area: Area): number => {
    const lows = lowsOf(points, AREAS[area]).map(AREAS[area])
    return Math.min(...points.slice(-3).map(AREAS[area]), Math.max(...lows.slice(-1)) + 50 * MB) - (lows[fromPart] ?? 0)
  }
  const [heap, buffers, native] = [growth('heap'), growth('buffers'), growth('native')]
  const [sandbox, children] = [growth('sandbox'), growth('children')]
  if (Math.max(sandbox, children) > Math.max(heap, buffers, native)) return sandbox > children ? 'sandbox' : 'children'
  // What is neither heap nor buffers includes V8's own overhead, which grows with them.
  if (native > 2 * Math.max(heap, buffers)) return 'native'
  return heap >= buffers ? 'heap' : 'buffers'
}

function medianSlope(points: Point[]): number {
  const slopes = points.flatMap((a, index) => points.slice(index + 1).map((b) => (b[1] - a[1]) / (b[0] - a[0] || 1)))
  return slopes.sort((a, b) => a - b)[Math.floor(slopes.length / 2)] ?? 0
}
