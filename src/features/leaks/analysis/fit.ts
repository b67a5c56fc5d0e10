// Explains one measure by the jobs that ran, and says for which of them the evidence is enough. Pure.

import { OTHER_JOBS } from '../../../base/job-names.js'
import type { Window } from '../windows.js'
import { type Factor, LEAST_JOBS, type Reader, sum, TIME } from './factors.js'
import type { Measure } from './measures.js'

/** The windows of one process, oldest first. */
export type FittedLife = Window[]

/** In the measure's unit. */
export interface Charge {
  key: string
  aJob: number
  /** Half the width of the 95% interval. */
  margin: number
  jobs: number
  isSure: boolean
}

const MOST_FEATURES = 40
const CARRIES = [0, 0.3, 0.6, 0.8]
/** Hundreds of names are tested at once, so the bar is high. */
const SURE_T = 4.5

export class Fit {
  readonly #kept: Reader
  readonly #carry: number
  readonly #chosen: Factor[]
  /** What each window kept, less what jobs that were still running held. */
  readonly #settled: Reader

  constructor(
    private readonly lives: FittedLife[],
    private readonly measure: Measure,
    candidates: Factor[],
  ) {
    this.#kept = (window) => measure.of(window) ?? 0
    // The right carry is the one that leaves the least unexplained. Too much of it would make chance look sure.
    const rough = this.#choose(candidates, 0)
    const squares = CARRIES.map((carry) => sum(this.#restOf(rough, carry).map((rest) => rest ** 2)))
    this.#carry = CARRIES[squares.indexOf(Math.min(...squares))] ?? 0
    this.#chosen = this.#carry === 0 ? rough : this.#choose(candidates, this.#carry)
    const rest = this.#restOf(
      this.#chosen.filter(({ role }) => role === 'running'),
      0,
    )
    const settled = new Map(lives.flat().map((window, index) => [window, rest[index]]))
    this.#settled = (window) => settled.get(window) ?? 0
  }

  /** Growth in all and of late that stands clear of the swing between one collection and the next. */
  get keepsGrowing(): boolean {
    const changes = this.lives.flat().map(this.#settled)
    const mean = sum(changes) / changes.length
    const swing = Math.sqrt((sum(changes.map((change) => (change - mean) ** 2)) / changes.length) * this.lives.length)
    const late = sum(this.lives.flatMap(lastThird).map(this.#settled))
    return sum(changes) > Math.max(this.measure.least.toGrow, 3 * swing) && late > sum(changes) / 6
  }

  get charges(): Charge[] {
    return this.#chargesOf('finished')
  }

  /** One, with an empty key, if it grows with every job whatever its name. */
  get chargesOfAllJobs(): Charge[] {
    return this.#chargesOf('all jobs')
  }

  #chargesOf(role: Factor['role']): Charge[] {
    return this.#chosen.flatMap((factor) => (factor.role === role && this.#charge(factor)) || [])
  }

  /** Forward selection. Time is always in the model, so that a timer's leak is not laid on a frequent job. */
  #choose(candidates: Factor[], carry: number): Factor[] {
    const model = new Model(
      columnOf(this.lives, this.#kept, carry),
      columnsOf(this.lives, [TIME, ...candidates], carry),
    )
    model.enter(TIME)
    while (model.entered.length < Math.min(MOST_FEATURES, model.rest.length / 4)) {
      const scored = candidates.map((factor) => ({ factor, t: model.estimate(factor)?.t ?? 0 }))
      const best = scored.reduce((a, b) => (b.t > a.t ? b : a), { factor: TIME, t: 0 })
      if (best.t < 3) break
      model.enter(best.factor)
      // A job that ends gives back what it held while running. Its two counts only make sense together.
      const twin = candidates.find(({ role, key }) => role === 'running' && key === best.factor.key)
      if (twin) model.enter(twin)
    }
    return model.entered
  }

  #restOf(factors: Factor[], carry: number): Column {
    const model = new Model(columnOf(this.lives, this.#kept, carry), columnsOf(this.lives, factors, carry))
    for (const factor of factors) model.enter(factor)
    return model.rest
  }

  #charge(factor: Factor): Charge | undefined {
    if (factor.key === OTHER_JOBS) return undefined
    const { lives, measure } = this
    const effect = (among: FittedLife[], factors = this.#chosen): Estimate | undefined =>
      effectOf(factor, columnOf(among, this.#kept, this.#carry), columnsOf(among, factors, this.#carry))
    const overall = effect(lives)
    if (!overall || overall.t < SURE_T) return undefined
    const aJob = overall.coefficient
    const jobs = sum(lives.flat().map(factor.of))
    if (jobs < LEAST_JOBS || aJob * jobs < measure.least.inAll || aJob < measure.least.aJob) return undefined

    // A leak adds up, and goes on to the end. A cache stops growing.
    const late = lives.map(lastThird)
    const addsUp = (windows: Window[]): boolean =>
      sum(windows.map(this.#settled)) > (aJob * Math.max(1, sum(windows.map(factor.of)))) / 2
    if (!addsUp(lives.flat()) || !addsUp(late.flat())) return undefined
    const fades = (other: Estimate | undefined): boolean =>
      other !== undefined && other.coefficient + other.error < aJob * 0.7
    if (fades(effect(late)) || fades(effect(lives, [...this.#chosen, floating(factor, lives)]))) return undefined
    // A cache whose keys come at random fills ever more slowly.
    const [early, later] = [
      effect(lives.map(firstHalf)),
      effect(lives.map((life) => life.slice(firstHalf(life).length))),
    ]
    if (overall.t < 2 * SURE_T && early && later && later.coefficient < early.coefficient * 0.6) return undefined
    return { key: factor.key, aJob, margin: 2 * overall.error, jobs, isSure: overall.t >= 2 * SURE_T }
  }
}

/** Noise in a reading is taken back by the next one. Carrying part of each window into the next cancels most of it. */
function columnOf(lives: FittedLife[], read: Reader, carry: number): Column {
  const values = lives.flatMap((life) => {
    let carried = 0
    return life.map((window) => {
      carried = read(window) + carry * carried
      return carried
    })
  })
  return Float64Array.from(values)
}

function columnsOf(lives: FittedLife[], factors: Factor[], carry: number): [Factor, Column][] {
  return factors.map((factor) => [factor, columnOf(lives, factor.of, carry)])
}

/** Garbage that outlives one collection is freed by the next, so it goes with the change in a job's count. */
function floating({ key, of }: Factor, lives: FittedLife[]): Factor {
  const before = new Map(lives.flatMap((life) => life.map((window, index) => [window, life[index - 1] ?? window])))
  return { role: 'floating', key, of: (window) => of(window) - of(before.get(window) ?? window) }
}

function firstHalf(life: FittedLife): FittedLife {
  return life.slice(0, life.length >> 1)
}

function lastThird(life: FittedLife): FittedLife {
  return life.slice(-Math.ceil(life.length / 3))
}

// Least squares by Gram-Schmidt, which makes forward selection cheap. Pure.

export type Column = Float64Array

export interface Estimate {
  coefficient: number
  /** Its standard error. */
  error: number
  /** The coefficient in standard errors. */
  t: number
}

function dot(a: Column, b: Column): number {
  let sum = 0
  for (let i = 0; i < a.length; i++) sum += (a[i] as number) * (b[i] as number)
  return sum
}

/** Takes from `column` what `by` explains. */
function remove(column: Column, by: Column, byNorm: number): void {
  const share = dot(column, by) / byNorm
  for (let i = 0; i < column.length; i++) column[i] = (column[i] as number) - share * (by[i] as number)
}

/** Explains `target` by columns that are entered one at a time. */
export class Model<Key> {
  readonly entered: Key[] = []
  readonly #rest: Column
  readonly #columns = new Map<Key, { rest: Column; norm: number }>()

  constructor(target: Column, columns: Iterable<[Key, Column]>) {
    this.#rest = target.slice()
    for (const [key, column] of columns) this.#columns.set(key, { rest: column.slice(), norm: dot(column, column) })
  }

  /** What the entered columns leave unexplained. */
  get rest(): Column {
    return this.#rest
  }

  /** What the column would explain beyond those entered. Undefined if they already tell all that it does. */
  estimate(key: Key, robust = false): Estimate | undefined {
    const column = this.#columns.get(key)
    const norm = column ? dot(column.rest, column.rest) : 0
    const freedom = this.#rest.length - this.entered.length - 1
    if (!column || norm <= column.norm * 1e-9 || freedom < 1) return undefined
    const coefficient = dot(column.rest, this.#rest) / norm
    const squares = Math.max(1, dot(this.#rest, this.#rest) - coefficient ** 2 * norm)
    let variance = squares / freedom / norm
    if (robust) {
      // Noise is not the same in every window, so the sandwich estimate counts too, and the larger wins.
      const spread = column.rest.map((x, i) => x * ((this.#rest[i] as number) - coefficient * x))
      variance = Math.max(variance, (dot(spread, spread) / norm ** 2) * (this.#rest.length / freedom))
    }
    return { coefficient, error: Math.sqrt(variance), t: coefficient / Math.sqrt(variance) }
  }

  enter(key: Key): void {
    const column = this.#columns.get(key)
    const norm = column ? dot(column.rest, column.rest) : 0
    this.#columns.delete(key)
    if (!column || norm <= column.norm * 1e-9) return
    this.entered.push(key)
    remove(this.#rest, column.rest, norm)
    for (const other of this.#columns.values()) remove(other.rest, column.rest, norm)
  }
}

/** The effect of one column, with all the others held equal. */
export function effectOf<Key>(key: Key, target: Column, columns: [Key, Column][]): Estimate | undefined {
  const model = new Model(target, columns)
  for (const [other] of columns) if (other !== key) model.enter(other)
  return model.estimate(key, true)
}
