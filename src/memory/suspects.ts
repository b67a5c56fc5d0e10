// Which job names keep memory? docs/leaks.md explains the method. Pure.
import { KB, MB } from '../base/text.js'
import { type Column, effectOf, Model } from './regression.js'
import { OTHER_JOBS, type Window } from './windows.js'

export interface Suspect {
  name: string
  bytesPerJob: number
  /** Half the width of the 95% interval. */
  marginBytes: number
  /** Jobs seen, and what they kept in all. */
  jobs: number
  bytes: number
  area: 'heap' | 'buffers'
  confidence: 'high' | 'medium'
}

export interface Findings {
  /** `unattributed`: memory grows, but not with any one job name. */
  verdict: 'suspects' | 'clean' | 'unattributed' | 'too little evidence'
  /** Worst first. */
  suspects: Suspect[]
  windows: number
  jobs: number
  growthBytesPerHour: number
}

/** The windows of one process, oldest first. */
type Life = Window[]

interface Feature {
  role: 'time' | 'all jobs' | 'finished' | 'running'
  name: string
  of(window: Window): number
}

const LEAST_WINDOWS = 20
const MOST_WINDOWS = 4000
const MOST_NAMES = 300
const LEAST_JOBS = 10
const LEAST_KEPT_BYTES = 2 * MB
const LEAST_BYTES_A_JOB = KB / 4
/** Hundreds of names are tested at once, so the bar is high. */
const SURE_T = 4.5

const keptBy = (window: Window): number => window.heapBytes + window.bufferBytes
const sum = (values: ArrayLike<number>): number => Array.from(values).reduce((a, b) => a + b, 0)

export function findSuspects(lives: Life[]): Findings {
  // A watch's windows are far less noisy, so the two kinds are never mixed.
  const [watched, natural] = [true, false].map((exact) =>
    examine(newest(lives.map((life) => life.filter((window) => window.exact === exact)))),
  ) as [Findings, Findings]
  if (watched.verdict === 'too little evidence') return natural.windows >= watched.windows ? natural : watched
  return watched.suspects.length === 0 && natural.suspects.length > 0 ? natural : watched
}

function newest(lives: Life[]): Life[] {
  let room = MOST_WINDOWS
  return lives.flatMap((life) => {
    const kept = room > 0 ? life.slice(-room) : []
    room -= kept.length
    return kept.length > 0 ? [kept] : []
  })
}

function examine(lives: Life[]): Findings {
  const windows = lives.flat()
  const growthBytes = sum(windows.map(keptBy))
  const found = {
    windows: windows.length,
    jobs: sum(windows.flatMap((window) => [...window.finished.values()])),
    growthBytesPerHour: (growthBytes / (sum(windows.map((window) => window.ms)) || 1)) * 3_600_000,
  }
  if (windows.length < LEAST_WINDOWS) return { verdict: 'too little evidence', suspects: [], ...found }

  const chosen = choose(windows)
  const suspects = chosen
    .flatMap(
      (feature) => (feature.role === 'finished' && feature.name !== OTHER_JOBS && accuse(feature, chosen, lives)) || [],
    )
    .sort((a, b) => b.bytes - a.bytes)
  const verdict = suspects.length > 0 ? 'suspects' : keepsGrowing(lives) ? 'unattributed' : 'clean'
  return { verdict, suspects, ...found }
}

function columnsOf(features: Feature[], windows: Window[]): [Feature, Column][] {
  return features.map((feature) => [feature, Float64Array.from(windows, feature.of)])
}

/** Forward selection. Time is always in the model, so that a timer's leak is not laid on a frequent job. */
function choose(windows: Window[]): Feature[] {
  const totals = new Map<string, number>()
  for (const window of windows) for (const [name, n] of window.finished) totals.set(name, (totals.get(name) ?? 0) + n)
  const names = [...totals].sort((a, b) => b[1] - a[1]).slice(0, MOST_NAMES)
  const time: Feature = { role: 'time', name: '', of: (window) => window.ms }
  const candidates = names.flatMap(([name]): Feature[] => [
    { role: 'finished', name, of: (window) => window.finished.get(name) ?? 0 },
    { role: 'running', name, of: (window) => window.running.get(name) ?? 0 },
  ])
  // Something that every job passes through may be what leaks.
  if (names.length > 1)
    candidates.push({ role: 'all jobs', name: '', of: (window) => sum([...window.finished.values()]) })

  const model = new Model(Float64Array.from(windows, keptBy), columnsOf([time, ...candidates], windows))
  model.enter(time)
  while (model.entered.length < Math.min(60, windows.length / 3)) {
    const scored = candidates.map((feature) => ({ feature, t: model.estimate(feature)?.t ?? 0 }))
    const best = scored.reduce((a, b) => (b.t > a.t ? b : a), { feature: time, t: 0 })
    if (best.t < 3) break
    model.enter(best.feature)
    // A job that ends gives back what it held while running. Its two counts only make sense together.
    const twin = candidates.find(({ role, name }) => role === 'running' && name === best.feature.name)
    if (twin) model.enter(twin)
  }
  return model.entered
}

function accuse(feature: Feature, chosen: Feature[], lives: Life[]): Suspect | undefined {
  const windows = lives.flat()
  const effect = (among: Window[], target = keptBy) =>
    effectOf(feature, Float64Array.from(among, target), columnsOf(chosen, among))
  const overall = effect(windows)
  if (!overall || overall.t < SURE_T) return undefined
  const bytesPerJob = overall.coefficient
  const jobs = sum(windows.map(feature.of))
  const bytes = bytesPerJob * jobs
  if (jobs < LEAST_JOBS || bytes < LEAST_KEPT_BYTES || bytesPerJob < LEAST_BYTES_A_JOB) return undefined
  // Garbage that outlives one collection is freed by the next: it does not add up, and fades in longer windows.
  if (sum(windows.map(keptBy)) < bytes / 2) return undefined
  if ((effect(lives.flatMap(joinPairs))?.coefficient ?? bytesPerJob) < bytesPerJob * 0.65) return undefined
  // A cache stops growing, and a leak goes on to the end.
  const late = lives.flatMap(lastThird)
  const lateJobs = sum(late.map(feature.of))
  if (lateJobs === 0 || sum(late.map(keptBy)) < (bytesPerJob * lateJobs) / 2) return undefined
  const lately = effect(late)
  if (lately && lately.coefficient < bytesPerJob * 0.6) return undefined

  const inBuffers = effect(windows, (window) => window.bufferBytes)?.coefficient ?? 0
  return {
    name: feature.name,
    bytesPerJob: Math.round(bytesPerJob),
    marginBytes: Math.round((2 * bytesPerJob) / overall.t),
    jobs,
    bytes: Math.round(bytes),
    area: inBuffers > bytesPerJob / 2 ? 'buffers' : 'heap',
    confidence: overall.t >= 2 * SURE_T ? 'high' : 'medium',
  }
}

function lastThird(life: Life): Life {
  return life.slice(-Math.ceil(life.length / 3))
}

function joinPairs(life: Life): Life {
  const add = (a: Map<string, number>, b: Map<string, number>): Map<string, number> =>
    new Map([...a, ...[...b].map(([name, n]): [string, number] => [name, n + (a.get(name) ?? 0)])])
  return life.flatMap((a, index) => {
    const b = life[index + 1]
    if (index % 2 === 1 || !b) return []
    return {
      ms: a.ms + b.ms,
      heapBytes: a.heapBytes + b.heapBytes,
      bufferBytes: a.bufferBytes + b.bufferBytes,
      exact: a.exact,
      finished: add(a.finished, b.finished),
      running: add(a.running, b.running),
    }
  })
}

/** Growth in all and of late that stands clear of the swing between one collection and the next. */
function keepsGrowing(lives: Life[]): boolean {
  const changes = lives.flat().map(keptBy)
  const mean = sum(changes) / changes.length
  const swing = Math.sqrt((sum(changes.map((change) => (change - mean) ** 2)) / changes.length) * lives.length)
  const lateBytes = sum(lives.flatMap(lastThird).map(keptBy))
  return sum(changes) > Math.max(2 * LEAST_KEPT_BYTES, 3 * swing) && lateBytes > sum(changes) / 6
}
