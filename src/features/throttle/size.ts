// `jobs:size`: which dyno size and concurrency each process type needs, by what its workers have measured.
import { compareNames } from '../../base/dyno-name.js'
import { OTHER_JOBS, patternOf } from '../../base/job-names.js'
import { clip, messageOf } from '../../base/text.js'
import { listProcesses } from '../../core/fleet/registry.js'
import { type Fleet, groupBy, isOfApp } from '../../operator/fleet.js'
import { fitsIn, fitsInHeap } from './decide.js'
import { areasOf, needOf, usualOf } from './peaks.js'
import { type NamedPeaks, type Resting, readLearned, readResting } from './redis.js'

const ENOUGH_RUNS = 3

export interface JobSize {
  name: string
  queue?: string
  /** Those that were measured. A light name's are not, after its first few. */
  runs: number
  /** What one run adds to the dyno: at most, and usually. */
  peakBytes: number
  usualBytes?: number
  heapBytes: number
  /** How many the dyno runs at once. It is 0 for a job that comes too near the quota by itself. */
  fits: number
  hasTooLittleData: boolean
}

/** Null stands for a figure that is not known. */
export interface TypeSize {
  type: string
  restingBytes: number | null
  quotaBytes: number | null
  /** Of a whole dyno. */
  concurrency: number | null
  /** The heaviest first. */
  jobs: JobSize[]
  /** Heroku's, from the smallest. Each `fits` is in the order of `jobs`, and leaves V8's heap limit aside. */
  sizes?: { names: string[]; quotaBytes: number; fits: number[] }[]
}

export async function sizeReport(fleet: Fleet, type?: string): Promise<TypeSize[]> {
  const [measured, live, sizes] = await Promise.all([
    measuredSizes(fleet),
    listProcesses(fleet.store),
    fleet.heroku?.dynoSizes().catch((error) => fleet.say(`Heroku's dyno sizes are left out: ${messageOf(error)}`)),
  ])
  const working = live.filter((one) => one.takesJobs && isOfApp(fleet, one))
  const unmeasured = [...groupBy(working, (one) => one.type)]
    .filter(([name]) => !measured.some((one) => one.type === name))
    .map(([name, [first]]): TypeSize => {
      const quotaBytes = first?.quotaBytes ?? null
      return { type: name, restingBytes: first?.bootBytes ?? null, quotaBytes, concurrency: null, jobs: [] }
    })
  const all = [...measured, ...unmeasured].sort((a, b) => compareNames(a.type, b.type))
  const wanted = all.filter((one) => type === undefined || one.type === type)
  if (type !== undefined && wanted.length === 0)
    throw new Error(
      `No process type "${type}" is known. There are: ${clip(all.map((one) => one.type).join(', '), 1500) || 'none'}.`,
    )
  const byQuota = [...groupBy(sizes ?? [], ({ quotaBytes }) => String(quotaBytes))].sort(
    ([a], [b]) => Number(a) - Number(b),
  )
  return wanted.map((one) => {
    if (!sizes || one.jobs.length === 0) return one
    const others = byQuota.map(([quota, named]) => ({
      names: named.map(({ name }) => name),
      quotaBytes: Number(quota),
      fits: one.jobs.map(({ peakBytes }) => fitsIn(Number(quota), one.restingBytes ?? 0, peakBytes)),
    }))
    return { ...one, sizes: others }
  })
}

export async function measuredSizes({ store }: Fleet): Promise<TypeSize[]> {
  const sizes = (await readResting(store)).map(async (resting): Promise<TypeSize> => {
    const { type, bytes: restingBytes, quotaBytes, concurrency } = resting
    const all = (await readLearned(store, type)).peaks.filter(({ runs }) => runs > 0)
    // The first few names with an id were each counted by itself.
    const isStray = (one: NamedPeaks): boolean =>
      one.runs === 1 &&
      all.some((other) => other !== one && other.queue === one.queue && other.name === patternOf(one.name))
    const jobs = all.filter((one) => !isStray(one)).map((peaks) => sizeOf(peaks, resting))
    return { type, restingBytes, quotaBytes, concurrency, jobs: jobs.sort((a, b) => b.peakBytes - a.peakBytes) }
  })
  return Promise.all(sizes)
}

function sizeOf(peaks: NamedPeaks, resting: Resting): JobSize {
  const { name, queue, runs, recentBytes, largestBytes } = peaks
  const peakBytes = recentBytes.length > 0 ? largestBytes : needOf(peaks)
  const heapBytes = Math.round(areasOf(peaks, peakBytes).heap)
  const inHeap = fitsInHeap(resting.heapLimitBytes, resting.heapBytes, heapBytes) * resting.processes
  return {
    name: name === OTHER_JOBS ? '(other names)' : name,
    queue,
    runs,
    peakBytes,
    usualBytes: usualOf(peaks),
    heapBytes,
    fits: Math.min(fitsIn(resting.quotaBytes, resting.bytes, peakBytes), Math.max(1, inHeap)),
    hasTooLittleData: recentBytes.length < ENOUGH_RUNS,
  }
}
