// Does a container grow with a job, and does it go on growing? Pure.

import { addCounts, nameOf } from '../../../base/job-names.js'
import { factorsOf, sum } from '../analysis/factors.js'
import type { Holder } from '../analysis/findings.js'
import { type Charge, Fit } from '../analysis/fit.js'
import { HOUR_MS, msOf } from '../analysis/measured.js'
import type { Measure } from '../analysis/measures.js'
import type { Counts } from '../lines/marks.js'
import type { Window } from '../windows.js'

export const LEAST_TICKS = 12
/** Sizes are exact, so little growth is enough. They take the place of a window's heap bytes. */
const ENTRIES: Measure = {
  area: 'heap',
  of: (window) => window.heapBytes,
  least: { inAll: 12, aJob: 0.05, toGrow: 25 },
}
/** It must have grown during this many of the last jobs, or as many as should have added this many entries. */
const LAST = { jobs: 8, entries: 4 }

/** The time between two readings of the sizes. */
export interface Tick extends Counts {
  ms: number
}

export type Evidence = Pick<Holder, 'jobs' | 'entriesPerHour' | 'entriesPerJob'>

/** A cheap test that most containers fail. */
export function mayBeGrowing(changes: number[]): boolean {
  const late = changes.slice(-Math.ceil(changes.length / 3))
  return changes.length >= LEAST_TICKS && sum(changes) >= ENTRIES.least.inAll && sum(late) > 0
}

/** `changes` are those of its size in the last of the ticks. Undefined if it has levelled off, or only swings. */
export function evidenceOf(changes: number[], ticks: Tick[]): Evidence | undefined {
  const first = ticks.length - changes.length
  const windows = changes.map((heapBytes, index): Window => {
    const { ms, finished, running: now } = ticks[first + index] as Tick
    const running = new Map(now)
    addCounts(running, ticks[first + index - 1]?.running ?? [], -1)
    return { ms, heapBytes, bufferBytes: 0, exact: true, finished, running }
  })
  const factors = factorsOf(windows)
  const fit = new Fit([windows], ENTRIES, factors)
  const goesOn = ({ key, aJob }: Charge): boolean => {
    const factor = factors.find((one) => one.key === key && one.role !== 'running')
    let [jobs, grown] = [0, 0]
    for (const window of windows.toReversed()) {
      if (jobs >= Math.max(LAST.jobs, LAST.entries / aJob)) break
      jobs += factor?.of(window) ?? 0
      grown += window.heapBytes
    }
    return grown > aJob * jobs * 0.3
  }
  const charges = [...fit.charges, ...fit.chargesOfAllJobs]
  const lasting = charges.filter(goesOn)
  const isStillGrowing = charges.length === 0 && fit.keepsGrowing && sum(changes.slice(-LEAST_TICKS)) > 0
  if (lasting.length === 0 && !isStillGrowing) return undefined
  const ms = msOf(windows) || 1
  const rounded = (n: number): number => Number(n.toFixed(n < 10 ? 2 : 0))
  const ofAllJobs = lasting.find(({ key }) => key === '')
  return {
    jobs: lasting
      .filter((charge) => charge !== ofAllJobs)
      .map(({ key, aJob, jobs }) => ({
        ...nameOf(key),
        entriesPerJob: rounded(aJob),
        jobs,
        jobsPerHour: Math.round((jobs * HOUR_MS) / ms),
      })),
    entriesPerJob: ofAllJobs && rounded(ofAllJobs.aJob),
    entriesPerHour: Math.round((sum(changes) * HOUR_MS) / ms),
  }
}
