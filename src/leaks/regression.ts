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
