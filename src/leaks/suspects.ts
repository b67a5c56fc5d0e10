// Which job names keep memory? docs/leaks.md explains the method. Pure.
import { KB, MB } from '../base/text.js'
import { type Column, type Estimate, effectOf, Model } from './regression.js'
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

type Reader = (window: Window) => number

interface Feature {
  role: 'time' | 'all jobs' | 'finished' | 'running' | 'floating'
  name: string
  of: Reader
}

const LEAST_WINDOWS = 20
const MOST_WINDOWS = 4000
const MOST_NAMES = 300
const MOST_FEATURES = 40
const CARRIES = [0, 0.3, 0.6, 0.8]
const LEAST_JOBS = 10
const LEAST_KEPT_BYTES = MB
const LEAST_BYTES_A_JOB = KB / 4
/** Hundreds of names are tested at once, so the bar is high. */
const SURE_T = 4.5

const TIME: Feature = { role: 'time', name: '', of: (window) => window.ms }

const sum = (values: ArrayLike<number>): number => Array.from(values).reduce((a, b) => a + b, 0)

export function findSuspects(lives: Life[], mostWindows = MOST_WINDOWS): Findings {
  // A watch's windows are far less noisy, so the two kinds are never mixed.
  const [watched, natural] = [true, false].map((exact) =>
    examine(
      newest(
        lives.map((life) => life.filter((window) => window.exact === exact)),
        mostWindows,
      ),
    ),
  ) as [Findings, Findings]
  if (watched.verdict === 'too little evidence') return natural.windows >= watched.windows ? natural : watched
  return watched.suspects.length === 0 && natural.suspects.length > 0 ? natural : watched
}

function newest(lives: Life[], mostWindows: number): Life[] {
  let room = mostWindows
  return lives.flatMap((life) => {
    const kept = room > 0 ? life.slice(-room) : []
    room -= kept.length
    return kept.length > 0 ? [kept] : []
  })
}

function examine(lives: Life[]): Findings {
  const windows = lives.flat()
  const growthBytes = sum(windows.map((window) => window.heapBytes + window.bufferBytes))
  const found = {
    windows: windows.length,
    jobs: sum(windows.flatMap((window) => [...window.finished.values()])),
    growthBytesPerHour: (growthBytes / (sum(windows.map((window) => window.ms)) || 1)) * 3_600_000,
  }
  if (windows.length < LEAST_WINDOWS) return { verdict: 'too little evidence', suspects: [], ...found }

  // Each area gets a model of its own, so that the noise of one does not hide a leak in the other.
  const fits = (['heap', 'buffers'] as const).map((area) => fit(lives, area))
  const suspects = merged(fits.flatMap((one) => one.chosen.flatMap((feature) => accuse(feature, one) ?? [])))
  const verdict = suspects.length > 0 ? 'suspects' : fits.some(keepsGrowing) ? 'unattributed' : 'clean'
  return { verdict, suspects, ...found }
}

interface Fit {
  area: Suspect['area']
  lives: Life[]
  kept: Reader
  carry: number
  chosen: Feature[]
  /** What each window kept, less what jobs that were still running held. */
  settled: Reader
}

/** Noise in a reading is taken back by the next one. Carrying part of each window into the next cancels most of it. */
function columnOf(lives: Life[], read: Reader, carry: number): Column {
  const values = lives.flatMap((life) => {
    let carried = 0
    return life.map((window) => {
      carried = read(window) + carry * carried
      return carried
    })
  })
  return Float64Array.from(values)
}

function columnsOf(lives: Life[], features: Feature[], carry: number): [Feature, Column][] {
  return features.map((feature) => [feature, columnOf(lives, feature.of, carry)])
}

function featuresOf(windows: Window[]): Feature[] {
  const totals = new Map<string, number>()
  for (const window of windows) for (const [name, n] of window.finished) totals.set(name, (totals.get(name) ?? 0) + n)
  const names = [...totals].sort((a, b) => b[1] - a[1]).slice(0, MOST_NAMES)
  const features = names.flatMap(([name]): Feature[] => [
    { role: 'finished', name, of: (window) => window.finished.get(name) ?? 0 },
    { role: 'running', name, of: (window) => window.running.get(name) ?? 0 },
  ])
  // Something that every job passes through may be what leaks.
  return names.length > 1
    ? [...features, { role: 'all jobs', name: '', of: (window) => sum([...window.finished.values()]) }]
    : features
}

/** Forward selection. Time is always in the model, so that a timer's leak is not laid on a frequent job. */
function choose(lives: Life[], kept: Reader, candidates: Feature[], carry: number): Feature[] {
  const model = new Model(columnOf(lives, kept, carry), columnsOf(lives, [TIME, ...candidates], carry))
  model.enter(TIME)
  while (model.entered.length < Math.min(MOST_FEATURES, model.rest.length / 4)) {
    const scored = candidates.map((feature) => ({ feature, t: model.estimate(feature)?.t ?? 0 }))
    const best = scored.reduce((a, b) => (b.t > a.t ? b : a), { feature: TIME, t: 0 })
    if (best.t < 3) break
    model.enter(best.feature)
    // A job that ends gives back what it held while running. Its two counts only make sense together.
    const twin = candidates.find(({ role, name }) => role === 'running' && name === best.feature.name)
    if (twin) model.enter(twin)
  }
  return model.entered
}

function restOf(lives: Life[], kept: Reader, features: Feature[], carry: number): Column {
  const model = new Model(columnOf(lives, kept, carry), columnsOf(lives, features, carry))
  for (const feature of features) model.enter(feature)
  return model.rest
}

function fit(lives: Life[], area: Suspect['area']): Fit {
  const windows = lives.flat()
  const kept: Reader = (window) => (area === 'heap' ? window.heapBytes : window.bufferBytes)
  const candidates = featuresOf(windows)
  // The right carry is the one that leaves the least unexplained. Too much of it would make chance look sure.
  const rough = choose(lives, kept, candidates, 0)
  const squares = CARRIES.map((carry) => sum(restOf(lives, kept, rough, carry).map((rest) => rest ** 2)))
  const carry = CARRIES[squares.indexOf(Math.min(...squares))] ?? 0
  const chosen = carry === 0 ? rough : choose(lives, kept, candidates, carry)

  const rest = restOf(
    lives,
    kept,
    chosen.filter(({ role }) => role === 'running'),
    0,
  )
  const settled = new Map(windows.map((window, index) => [window, rest[index]]))
  return { area, lives, kept, carry, chosen, settled: (window) => settled.get(window) ?? 0 }
}

/** Garbage that outlives one collection is freed by the next, so it goes with the change in a job's count. */
function floating({ name, of }: Feature, lives: Life[]): Feature {
  const before = new Map(lives.flatMap((life) => life.map((window, index) => [window, life[index - 1] ?? window])))
  return { role: 'floating', name, of: (window) => of(window) - of(before.get(window) ?? window) }
}

function accuse(feature: Feature, { area, lives, kept, carry, chosen, settled }: Fit): Suspect | undefined {
  if (feature.role !== 'finished' || feature.name === OTHER_JOBS) return undefined
  const effect = (among: Life[], features = chosen): Estimate | undefined =>
    effectOf(feature, columnOf(among, kept, carry), columnsOf(among, features, carry))
  const overall = effect(lives)
  if (!overall || overall.t < SURE_T) return undefined
  const bytesPerJob = overall.coefficient
  const jobs = sum(lives.flat().map(feature.of))
  const bytes = bytesPerJob * jobs
  if (jobs < LEAST_JOBS || bytes < LEAST_KEPT_BYTES || bytesPerJob < LEAST_BYTES_A_JOB) return undefined

  // A leak adds up, and goes on to the end. A cache stops growing.
  const late = lives.map(lastThird)
  const addsUp = (windows: Window[]): boolean =>
    sum(windows.map(settled)) > (bytesPerJob * Math.max(1, sum(windows.map(feature.of)))) / 2
  if (!addsUp(lives.flat()) || !addsUp(late.flat())) return undefined
  const fades = (other: Estimate | undefined): boolean =>
    other !== undefined && other.coefficient + other.error < bytesPerJob * 0.7
  if (fades(effect(late)) || fades(effect(lives, [...chosen, floating(feature, lives)]))) return undefined

  return {
    name: feature.name,
    bytesPerJob: Math.round(bytesPerJob),
    marginBytes: Math.round(2 * overall.error),
    jobs,
    bytes: Math.round(bytes),
    area,
    confidence: overall.t >= 2 * SURE_T ? 'high' : 'medium',
  }
}

/** Worst first. A name that keeps memory in both areas is listed once, under the larger. */
function merged(suspects: Suspect[]): Suspect[] {
  const byName = new Map<string, Suspect>()
  for (const one of suspects.toSorted((a, b) => b.bytes - a.bytes)) {
    const larger = byName.get(one.name)
    byName.set(
      one.name,
      larger ? { ...larger, bytes: larger.bytes + one.bytes, bytesPerJob: larger.bytesPerJob + one.bytesPerJob } : one,
    )
  }
  return [...byName.values()].sort((a, b) => b.bytes - a.bytes)
}

function lastThird(life: Life): Life {
  return life.slice(-Math.ceil(life.length / 3))
}

/** Growth in all and of late that stands clear of the swing between one collection and the next. */
function keepsGrowing({ lives, settled }: Fit): boolean {
  const changes = lives.flat().map(settled)
  const mean = sum(changes) / changes.length
  const swing = Math.sqrt((sum(changes.map((change) => (change - mean) ** 2)) / changes.length) * lives.length)
  const lateBytes = sum(lives.flatMap(lastThird).map(settled))
  return sum(changes) > Math.max(4 * LEAST_KEPT_BYTES, 3 * swing) && lateBytes > sum(changes) / 6
}
