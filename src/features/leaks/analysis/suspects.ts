// Which jobs keep memory, and where does it grow? docs/internals/leak-method.md explains the method. Pure.

import { nameOf } from '../../../base/job-names.js'
import type { Window } from '../windows.js'
import { sum } from './factors.js'
import type { Findings, Growth, Suspect } from './findings.js'
import type { FittedLife } from './fit.js'
import { HOUR_MS, LEAST_WINDOWS, type Measured, measureAll, msOf } from './measured.js'
import { MEASURES } from './measures.js'

const MOST_WINDOWS = 4000
/** Of a size that is taken from RSS, which lags behind what is kept. */
const RSS_MARGIN = 0.3
/** The most telling first. */
export const VERDICTS = ['suspects', 'unattributed', 'clean', 'too little evidence'] as const

export function findSuspects(lives: FittedLife[], mostWindows = MOST_WINDOWS): Findings {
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
    lives.flat().some(({ inSandbox, watched }) => inSandbox && watched?.nativeBytes === undefined),
  )
}

function newest(lives: FittedLife[], mostWindows: number): FittedLife[] {
  let room = mostWindows
  return lives.flatMap((life) => {
    const kept = room > 0 ? life.slice(-room) : []
    room -= kept.length
    return kept.length > 0 ? [kept] : []
  })
}

function examine(lives: FittedLife[]): Findings {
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

  const real = measureAll(lives)
  const program = programOf(windows)
  const suspects = suspectsOf(real, program)
  const growth = growthOf(real, program)
  const verdict = verdictOf(suspects, growth)
  const growthBytesPerHour = Math.max(found.growthBytesPerHour, sum(growth.map((one) => one.bytesPerHour)))
  return { verdict, suspects, growth, ...found, growthBytesPerHour }
}

/** A few windows can tell where it grows, if nearly all of them agree. */
function plainGrowthOf(windows: Window[]): Growth[] {
  return MEASURES.filter(({ isRss, counts }) => !isRss && !counts)
    .flatMap(({ area, of, least }) => {
      const changes = windows.map((window) => of(window) ?? 0)
      const isPlain =
        changes.length >= 4 && changes.filter((change) => change > least.inAll / 4).length >= changes.length * 0.7
      return isPlain && sum(changes) > 2 * least.toGrow
        ? { area, bytesPerHour: Math.round((sum(changes) / msOf(windows)) * HOUR_MS) }
        : []
    })
    .sort((a, b) => b.bytesPerHour - a.bytesPerHour)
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
    .map(({ measure: { area, counts }, perHour, charges }) => ({
      area,
      bytesPerHour: counts ? 0 : Math.round(perHour),
      countPerHour: counts && Math.max(1, Math.round(perHour)),
      program: area === 'children' ? program : undefined,
      hasSuspect: charges.length > 0 || undefined,
    }))
    .sort((a, b) => b.bytesPerHour - a.bytesPerHour)
}

function suspectsOf(all: Measured[], program: string | undefined): Suspect[] {
  const each = all.flatMap(({ measure: { area, counts }, charges, perHour, ms }) =>
    charges.map(({ key, aJob, margin, jobs, isSure }): Suspect => {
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

function withSandboxes(own: Findings, sandboxes: Findings, areThreads: boolean): Findings {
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
  const insidePerHour = inAll(sum(sandboxes.growth.map((one) => one.bytesPerHour)))
  // From outside, a new sandbox and its garbage look like growth. But a thread cannot read native memory from inside.
  const fromOutside = ({ bytesPerHour }: Growth): Growth[] =>
    areThreads && bytesPerHour > 2 * insidePerHour
      ? [{ area: 'native', bytesPerHour: bytesPerHour - insidePerHour }]
      : []
  const growth = [
    ...own.growth.flatMap((one) => (one.area === 'sandbox' ? fromOutside(one) : one)),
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
