// What the runs of one job name have shown of its need for memory. This is what Redis keeps. Pure.

const KEPT_PEAKS = 9
/** With each run, a figure that it does not confirm keeps this share. */
const KEEP = { measured: 0.995, guessed: 0.9 }
/** A kill is forgotten after this many runs, or one that shows a real need. */
const RUNS_A_KILL = 10
/** A first kill may have had another cause, so jobs are watched for only so long. Each further kill multiplies that. */
const KILLED_AGE = { leastMs: 250, mostMs: 3000, times: 4 }
const LONGEST_GROWTH_MS = 60_000

/** Jobs of different names often use different ones, which tells them apart. `other` is buffers and native memory. */
export const AREAS = ['heap', 'children', 'other'] as const

export type Area = (typeof AREAS)[number]
export type Areas = Record<Area, number>

export const totalOf = ({ heap, children, other }: Areas): number => heap + children + other

export interface Peaks {
  runs: number
  /** Of the last few runs that could be told from the jobs beside them. Oldest first. */
  recentBytes: number[]
  /** The largest of all such runs. It fades, as the next four do. */
  largestBytes: number
  /** Its parts in V8's heap, and in child processes. */
  heapBytes: number
  childBytes: number
  /** The age at which a run stops growing, and at which it ends. */
  growsMs: number
  tookMs: number
  /** From the other runs, or from a kill. It fades quickly. */
  guessedBytes: number
  /** Its memory has been seen to come back, so it is no leak. */
  givesBack?: boolean
  /** Its process was killed that many times, the last time with the oldest run of about that age. */
  killed?: { times: number; ageMs: number; runsSince: number }
}

export const NO_PEAKS: Peaks = {
  runs: 0,
  recentBytes: [],
  largestBytes: 0,
  heapBytes: 0,
  childBytes: 0,
  growsMs: 0,
  tookMs: 0,
  guessedBytes: 0,
}

export interface Sample extends Pick<Peaks, 'heapBytes' | 'childBytes' | 'growsMs' | 'tookMs'> {
  bytes: number
  /** Some of it may have been another job's, or another's may have been its own. */
  isGuess: boolean
  isSmall: boolean
}

export function needOf({ largestBytes, guessedBytes }: Peaks): number {
  return Math.max(largestBytes, guessedBytes)
}

/** Where a run of that need has it. */
export function areasOf({ heapBytes, childBytes }: Peaks, needBytes: number): Areas {
  const scale = Math.min(1, needBytes / (heapBytes + childBytes || 1))
  const [heap, children] = [heapBytes * scale, childBytes * scale]
  return { heap, children, other: needBytes - heap - children }
}

export function usualOf({ recentBytes }: Peaks): number | undefined {
  return recentBytes.toSorted((a, b) => a - b)[recentBytes.length >> 1]
}

/** Some of its runs need far less than others. */
export function hasSmallRuns(peaks: Peaks): boolean {
  return Math.min(...peaks.recentBytes) <= needOf(peaks) / 4
}

export function afterRun(peaks: Peaks, sample: Sample): Peaks {
  const { recentBytes, largestBytes, guessedBytes, killed } = peaks
  const bytes = Math.round(sample.bytes)
  // A small run says nothing of the large ones.
  const keep = bytes < needOf(peaks) / 2 ? 1 : KEEP.measured
  const faded = (field: 'heapBytes' | 'childBytes' | 'growsMs' | 'tookMs'): number =>
    Math.round(Math.max(sample[field], peaks[field] * keep))
  const partOf = (field: 'heapBytes' | 'childBytes'): number => {
    if (recentBytes.length === 0) return Math.round(sample[field])
    return sample.isGuess ? peaks[field] : faded(field)
  }
  const isForgotten = !killed || !(sample.isSmall || sample.isGuess) || killed.runsSince >= RUNS_A_KILL * killed.times
  const after: Peaks = {
    ...peaks,
    runs: peaks.runs + 1,
    heapBytes: partOf('heapBytes'),
    childBytes: partOf('childBytes'),
    growsMs: Math.min(faded('growsMs'), LONGEST_GROWTH_MS),
    tookMs: faded('tookMs'),
    guessedBytes: Math.floor(guessedBytes * KEEP.guessed),
    killed: isForgotten ? undefined : { ...killed, runsSince: killed.runsSince + 1 },
  }
  if (sample.isGuess) return { ...after, guessedBytes: Math.max(bytes, after.guessedBytes) }
  const recent = [...recentBytes, bytes].slice(-KEPT_PEAKS)
  const isConfirmed = Math.max(...recent) >= largestBytes * 0.9
  return {
    ...after,
    recentBytes: recent,
    largestBytes: Math.max(bytes, Math.floor(largestBytes * (isConfirmed ? 1 : KEEP.measured))),
  }
}

/** `fewerBytes` is the need at which fewer would have been running. */
export function afterKill(peaks: Peaks, ageMs: number, fewerBytes: number): Peaks {
  const times = (peaks.killed?.times ?? 0) + 1
  const mostMs = KILLED_AGE.mostMs * KILLED_AGE.times ** (times - 1)
  return {
    ...peaks,
    guessedBytes: Math.round(Math.max(peaks.guessedBytes, fewerBytes)),
    growsMs: fewerBytes > 0 ? Math.max(peaks.growsMs, Math.min(ageMs, mostMs)) : peaks.growsMs,
    tookMs: Math.max(peaks.tookMs, 2 * ageMs),
    killed: { times, ageMs: Math.min(Math.max(ageMs, KILLED_AGE.leastMs), mostMs), runsSince: 0 },
  }
}
