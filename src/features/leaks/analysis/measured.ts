// What each measure shows over some windows: how much it grew, whether it goes on, and whom it is laid on. Pure.
import { MB } from '../../../base/text.js'
import type { Window } from '../windows.js'
import { type Factor, factorsOf, sum } from './factors.js'
import { type Charge, Fit, type FittedLife } from './fit.js'
import { MEASURES, type Measure } from './measures.js'

export const LEAST_WINDOWS = 20
export const HOUR_MS = 3_600_000
/** Where an exact count already shows a leak, RSS only has to show that it has a size. */
const LEAST_COUNTED_BYTES = 2 * MB

export interface Measured {
  measure: Measure
  total: number
  perHour: number
  ms: number
  keepsGrowing: boolean
  charges: Charge[]
}

export const msOf = (windows: Window[]): number => sum(windows.map((window) => window.ms))

/** Each measure gets a model of its own, so that the noise of one does not hide a leak in another. */
export function measureAll(lives: FittedLife[]): Measured[] {
  const windows = lives.flat()
  const factors = factorsOf(windows)
  const factorsFor = (some: Window[]): Factor[] => (some.length === windows.length ? factors : factorsOf(some))
  const all = MEASURES.flatMap((measure) => measured(lives, measure, factorsFor) ?? [])
  return [...all.filter(({ measure }) => measure.area !== 'native'), ...nativeOf(all, lives)]
}

/** Native memory's size and count, or nothing where something else explains them. */
function nativeOf(all: Measured[], lives: FittedLife[]): Measured[] {
  const rss = all.find(({ measure }) => measure.area === 'native' && measure.isRss)
  // V8's and the allocator's own records grow with the heap and with buffers.
  const inJavaScript = sum(all.map(({ measure, total }) => (measure.isRss || measure.counts ? 0 : total)))
  if (!rss || rss.total <= inJavaScript / 2) return []

  // A child process or a socket is a native object too, and no reason for native memory to grow.
  const handles = all.filter(({ measure: { counts } }) => counts === 'processes' || counts === 'sockets')
  const leavesHandles = new Set(handles.flatMap(({ charges }) => charges.map(({ key }) => key)))
  const objects = all
    .filter(({ measure }) => measure.counts === 'objects')
    .map((one) => ({ ...one, charges: one.charges.filter(({ key }) => !leavesHandles.has(key)) }))
  const isCounted = objects.some(
    ({ keepsGrowing, charges }) => charges.length > 0 || (keepsGrowing && handles.length === 0),
  )
  const hasSize = (life: FittedLife): boolean => {
    const { earlier, later } = risesOf(life, rss.measure)
    return later > 0 && earlier + later > LEAST_COUNTED_BYTES
  }
  // Their part and the noise add up, so what is left must stand out by itself.
  const ownShare = 1 - inJavaScript / 2 / rss.total
  const keepsGrowing = readIn(lives, rss.measure).some(
    (life) => keepsRising(life, rss.measure, ownShare) || (isCounted && hasSize(life)),
  )
  return keepsGrowing ? [{ ...rss, keepsGrowing }, ...objects] : []
}

function readIn(lives: FittedLife[], { of }: Measure): FittedLife[] {
  return lives.map((life) => life.filter((window) => of(window) !== undefined)).filter((life) => life.length)
}

/** Undefined where there is too little of it to be worth a model. */
function measured(
  all: FittedLife[],
  measure: Measure,
  factorsFor: (windows: Window[]) => Factor[],
): Measured | undefined {
  const lives = readIn(all, measure)
  const windows = lives.flat()
  const changes = windows.map((window) => measure.of(window) ?? 0)
  // What running jobs held at the start may hide a leak in the total.
  if (windows.length < LEAST_WINDOWS || sum(changes.filter((change) => change > 0)) < measure.least.inAll / 2)
    return undefined
  const { keepsGrowing, charges } = measure.isRss
    ? { keepsGrowing: lives.some((life) => keepsRising(life, measure)), charges: [] }
    : new Fit(lives, measure, factorsFor(windows))
  const total = Math.max(0, measure.isRss ? sum(lives.map((life) => settledGrowthOf(life, measure))) : sum(changes))
  const ms = msOf(windows) || 1
  return { measure, total, perHour: (total / ms) * HOUR_MS, ms, keepsGrowing, charges }
}

/** RSS swings by megabytes, and moves as a process warms up. So this compares the medians of its last three quarters. */
function risesOf(life: FittedLife, { of }: Measure): { earlier: number; later: number } {
  if (life.length < LEAST_WINDOWS) return { earlier: 0, later: 0 }
  let level = 0
  const levels = life.map((window) => {
    level += of(window) ?? 0
    return level
  })
  const [second = 0, third = 0, fourth = 0] = [1, 2, 3].map((quarter) => {
    const part = levels.slice((quarter * levels.length) / 4, ((quarter + 1) * levels.length) / 4).sort((a, b) => a - b)
    return part[part.length >> 1]
  })
  return { earlier: third - second, later: fourth - third }
}

function keepsRising(life: FittedLife, measure: Measure, share = 1): boolean {
  const { earlier, later } = risesOf(life, measure)
  // The windows of several sandboxes are in one life, and each of them warms up.
  const leastBytes = (measure.least.toGrow / 2) * (life[0]?.inSandbox ? 3 : 1)
  return (earlier + later) * share > leastBytes && Math.min(earlier, later) > (earlier + later) / 6
}

/** Over the whole life, at the pace of its later part. */
function settledGrowthOf(life: FittedLife, measure: Measure): number {
  if (life.length < LEAST_WINDOWS) return sum(life.map((window) => measure.of(window) ?? 0))
  const { earlier, later } = risesOf(life, measure)
  const between = life.slice((3 * life.length) / 8, (7 * life.length) / 8)
  return ((earlier + later) * msOf(life)) / (msOf(between) || 1)
}
