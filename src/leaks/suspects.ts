// Which jobs keep memory, and where does it grow? docs/leak-method.md explains the method. Pure.
import { featuresOf, sum } from './features.js'
import type { Findings, Growth, Suspect } from './findings.js'
import { type Charge, Fit, type Life } from './fit.js'
import { MEASURES, type Measure } from './measures.js'
import { nameOf } from './names.js'
import type { Window } from './windows.js'

const LEAST_WINDOWS = 20
const MOST_WINDOWS = 4000
/** Of a size that is taken from RSS, which lags behind what is kept. */
const RSS_MARGIN = 0.3
const HOUR_MS = 3_600_000
/** The most telling first. */
export const VERDICTS = ['suspects', 'unattributed', 'clean', 'too little evidence'] as const

export function findSuspects(lives: Life[], mostWindows = MOST_WINDOWS): Findings {
  const among = (isWanted: (window: Window) => boolean | undefined): Findings =>
    examine(
      newest(
        lives.map((life) => life.filter(isWanted)),
        mostWindows,
      ),
    )
  // A watch's windows are far less noisy, so the two kinds are never mixed.
  const watched = among((window) => window.exact && !window.inSandbox)
  const natural = among((window) => !window.exact)
  const isNaturalBetter =
    watched.verdict === 'too little evidence'
      ? natural.windows >= watched.windows
      : watched.suspects.length === 0 && natural.suspects.length > 0
  return withSandboxes(
    isNaturalBetter ? natural : watched,
    among((window) => window.inSandbox),
  )
}

function newest(lives: Life[], mostWindows: number): Life[] {
  let room = mostWindows
  return lives.flatMap((life) => {
    const kept = room > 0 ? life.slice(-room) : []
    room -= kept.length
    return kept.length > 0 ? [kept] : []
  })
}

interface Measured {
  measure: Measure
  total: number
  perHour: number
  ms: number
  keepsGrowing: boolean
  charges: Charge[]
}

function examine(lives: Life[]): Findings {
  const windows = lives.flat()
  const ms = msOf(windows)
  const found = {
    windows: windows.length,
    jobs: sum(windows.map((window) => sum(window.finished.values()))),
    ms,
    watchedMs: msOf(windows.filter((window) => window.watched)),
    growthBytesPerHour: (sum(windows.map((window) => window.heapBytes + window.bufferBytes)) / (ms || 1)) * HOUR_MS,
  }
  if (windows.length < LEAST_WINDOWS)
    return { verdict: 'too little evidence', suspects: [], growth: plainGrowthOf(windows), ...found }

  // Each measure gets a model of its own, so that the noise of one does not hide a leak in another.
  const all = MEASURES.flatMap((measure) => measured(lives, measure) ?? [])
  // V8's and the allocator's own records grow with the heap and with buffers.
  const inJavaScript = sum(all.map(({ measure, total }) => (measure.isRss || measure.counts ? 0 : total)))
  const native = all.find(({ measure }) => measure.area === 'native' && measure.isRss)
  // Sockets and much else are native objects too, of no size to speak of.
  const growsNatively = native?.keepsGrowing && native.total > inJavaScript / 2
  const real = all.filter(({ measure }) => measure.area !== 'native' || growsNatively)
  const program = programOf(windows)
  const suspects = suspectsOf(real, program)
  const growth = growthOf(real, program)
  const verdict = verdictOf(suspects, growth)
  const growthBytesPerHour = Math.max(found.growthBytesPerHour, sum(growth.map((one) => one.bytesPerHour)))
  return { verdict, suspects, growth, ...found, growthBytesPerHour }
}

/** A few windows can tell where it grows, if nearly all of them agree. */
function plainGrowthOf(windows: Window[]): Growth[] {
  return MEASURES.filter(({ isRss, counts }) => !isRss && !counts).flatMap(({ area, of, least }) => {
    const changes = windows.map((window) => of(window) ?? 0)
    const isPlain =
      changes.length >= 4 && changes.filter((change) => change > least.inAll / 4).length >= changes.length * 0.7
    return isPlain && sum(changes) > 2 * least.toGrow
      ? { area, bytesPerHour: Math.round((sum(changes) / msOf(windows)) * HOUR_MS) }
      : []
  })
}

const msOf = (windows: Window[]): number => sum(windows.map((window) => window.ms))

/** Undefined where there is too little of it to be worth a model. */
function measured(all: Life[], measure: Measure): Measured | undefined {
  const lives = all
    .map((life) => life.filter((window) => measure.of(window) !== undefined))
    .filter((life) => life.length)
  const windows = lives.flat()
  const total = sum(windows.map((window) => measure.of(window) ?? 0))
  const rises = sum(windows.map((window) => Math.max(0, measure.of(window) ?? 0)))
  // What running jobs held at the start may hide a leak in the total.
  if (windows.length < LEAST_WINDOWS || rises < measure.least.inAll / 2) return undefined
  const { keepsGrowing, charges } = measure.isRss
    ? { keepsGrowing: lives.some((life) => keepsRising(life, measure)), charges: [] }
    : new Fit(lives, measure, featuresOf(windows))
  const ms = msOf(windows) || 1
  return { measure, total: Math.max(0, total), perHour: (Math.max(0, total) / ms) * HOUR_MS, ms, keepsGrowing, charges }
}

/** RSS swings by megabytes, and rises as a process warms up. So this compares the medians of its later quarters. */
function keepsRising(life: Life, { of, least }: Measure): boolean {
  let level = 0
  const levels = life.map((window) => {
    level += of(window) ?? 0
    return level
  })
  const [second = 0, third = 0, fourth = 0] = [1, 2, 3].map((quarter) => {
    const part = levels.slice((quarter * levels.length) / 4, ((quarter + 1) * levels.length) / 4).sort((a, b) => a - b)
    return part[part.length >> 1]
  })
  // The windows of several sandboxes are in one life, and each of them warms up.
  const leastBytes = (least.toGrow / 2) * (life[0]?.inSandbox ? 3 : 1)
  return (
    life.length >= LEAST_WINDOWS &&
    fourth - second > leastBytes &&
    Math.min(third - second, fourth - third) > (fourth - second) / 6
  )
}

function programOf(windows: Window[]): string | undefined {
  const totals = new Map<string, number>()
  for (const { programs = {} } of windows)
    for (const [program, bytes] of Object.entries(programs)) totals.set(program, (totals.get(program) ?? 0) + bytes)
  return [...totals].sort((a, b) => b[1] - a[1])[0]?.[0]
}

function growthOf(all: Measured[], program: string | undefined): Growth[] {
  return all
    .filter(
      ({ measure, keepsGrowing, charges }) => measure.counts !== 'objects' && (keepsGrowing || charges.length > 0),
    )
    .map(({ measure: { area, counts }, perHour }) => ({
      area,
      bytesPerHour: counts ? 0 : Math.round(perHour),
      countPerHour: counts && Math.max(1, Math.round(perHour)),
      program: area === 'children' ? program : undefined,
    }))
    .sort((a, b) => b.bytesPerHour - a.bytesPerHour)
}

function suspectsOf(all: Measured[], program: string | undefined): Suspect[] {
  // A child process or a socket is a native object too, and no reason for native memory to grow.
  const leavesHandles = (key: string): boolean =>
    all.some(
      ({ measure: { counts }, charges }) =>
        (counts === 'processes' || counts === 'sockets') && charges.some((one) => one.key === key),
    )
  const each = all.flatMap(({ measure: { area, counts }, charges, perHour, ms }) =>
    charges
      .filter(({ key }) => counts !== 'objects' || !leavesHandles(key))
      .map(({ key, aJob, margin, jobs, isSure }): Suspect => {
        const rss = all.find(({ measure }) => measure.area === area && measure.isRss)
        const unitBytes = counts ? (rss?.perHour ?? 0) / (perHour || 1) : 1
        return {
          ...nameOf(key),
          bytesPerJob: Math.round(aJob * unitBytes),
          marginBytes: Math.round(Math.max(margin, rss ? aJob * RSS_MARGIN : 0) * unitBytes),
          jobs,
          bytes: Math.round(aJob * unitBytes * jobs),
          bytesPerHour: Math.round((aJob * unitBytes * jobs * HOUR_MS) / ms),
          area,
          program: area === 'children' ? program : undefined,
          leaves: counts && counts !== 'objects' ? { [counts]: Number(aJob.toFixed(2)) } : undefined,
          confidence: isSure ? 'high' : 'medium',
        }
      }),
  )
  return merged(each)
}

/** Worst first. A job that keeps several things is listed once, under the largest. */
function merged(suspects: Suspect[]): Suspect[] {
  const byJob = new Map<string, Suspect>()
  for (const one of suspects.toSorted((a, b) => b.bytes - a.bytes)) {
    const job = JSON.stringify([one.queue, one.name])
    const larger = byJob.get(job)
    byJob.set(
      job,
      larger
        ? {
            ...larger,
            bytes: larger.bytes + one.bytes,
            bytesPerJob: larger.bytesPerJob + one.bytesPerJob,
            bytesPerHour: larger.bytesPerHour + one.bytesPerHour,
            program: larger.program ?? one.program,
            leaves: (larger.leaves || one.leaves) && { ...larger.leaves, ...one.leaves },
            confidence: larger.confidence === 'high' ? 'high' : one.confidence,
          }
        : one,
    )
  }
  return [...byJob.values()].sort((a, b) => b.bytes - a.bytes)
}

function withSandboxes(own: Findings, sandboxes: Findings): Findings {
  if (sandboxes.verdict === 'too little evidence') return own
  // Their windows overlap in time, so their rates are those of one sandbox.
  const times = Math.max(1, sandboxes.ms / (own.ms || sandboxes.ms))
  const inAll = (perHour: number): number => Math.round(perHour * times)
  const suspects = merged([
    ...own.suspects,
    ...sandboxes.suspects.map(
      (one): Suspect => ({ ...one, area: 'sandbox', sandboxArea: one.area, bytesPerHour: inAll(one.bytesPerHour) }),
    ),
  ])
  const growth = [
    // From outside, a new sandbox and its garbage look like growth.
    ...own.growth.filter(({ area }) => area !== 'sandbox'),
    ...sandboxes.growth.map(
      ({ countPerHour, ...one }): Growth =>
        countPerHour
          ? { ...one, countPerHour: inAll(countPerHour) }
          : { ...one, area: 'sandbox', sandboxArea: one.area, bytesPerHour: inAll(one.bytesPerHour) },
    ),
  ].sort((a, b) => b.bytesPerHour - a.bytesPerHour)
  const verdict = own.windows < LEAST_WINDOWS && growth.length === 0 ? own.verdict : verdictOf(suspects, growth)
  return {
    ...own,
    verdict,
    suspects,
    growth,
    growthBytesPerHour: Math.max(own.growthBytesPerHour, sum(growth.map((one) => one.bytesPerHour))),
  }
}

function verdictOf(suspects: Suspect[], growth: Growth[]): Findings['verdict'] {
  return suspects.length > 0 ? 'suspects' : growth.length > 0 ? 'unattributed' : 'clean'
}
