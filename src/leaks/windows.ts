// A window is the time between two full collections: what the process kept, and which jobs ran.
import { clip } from '../base/text.js'

export interface Window {
  ms: number
  heapBytes: number
  bufferBytes: number
  /** Both ends were collections that we forced, with no job running between collection and reading. */
  exact: boolean
  finished: Map<string, number>
  /** The change in how many of each name were running. A running job holds memory that it will give back. */
  running: Map<string, number>
}

/** Stands for the names that there was no room for. */
export const OTHER_JOBS = '\0other'

const MOST_NAMES = 256
const LONGEST_NAME = 100

/** Counts finished jobs by name, in bounded space however many names there are. */
export class Tally {
  #counts = new Map<string, { n: number }>()
  #others = 0

  add(name: string): void {
    const count = this.#counts.get(name)
    if (count) count.n++
    else if (this.#counts.size < MOST_NAMES) this.#counts.set(name, { n: 1 })
    else this.#others++
  }

  names(): string[] {
    return Array.from(this.#counts.keys(), (name) => clip(name, LONGEST_NAME))
  }

  take(): Map<string, number> {
    const isFull = this.#others > 0
    const taken = new Map<string, number>()
    for (const [name, count] of this.#counts) {
      // When names are endless, those that came just once give up their place. Frequent ones soon win one.
      const isRare = isFull && count.n < 2
      if (isRare) this.#counts.delete(name)
      if (isRare) this.#others += count.n
      else if (count.n > 0) taken.set(name, count.n)
      count.n = 0
    }
    if (isFull) taken.set(OTHER_JOBS, this.#others)
    this.#others = 0
    return taken
  }
}

/** Windows as they are stored. A row is ms, heap KB, buffer KB, exact, then finished and running counts by name. */
export interface Chunk {
  names: string[]
  rows: [number, number, number, 0 | 1, number[], number[]][]
}

export function toChunk(windows: Window[]): Chunk {
  const totals = new Map<string, number>()
  for (const { finished, running } of windows) {
    for (const [name, n] of [...finished, ...running]) totals.set(name, (totals.get(name) ?? 0) + Math.abs(n))
  }
  totals.delete(OTHER_JOBS)
  const frequent = [...totals].sort((a, b) => b[1] - a[1]).slice(0, MOST_NAMES)
  const names = [OTHER_JOBS, ...frequent.map(([name]) => name)]
  const places = new Map(names.map((name, index) => [name, index]))
  const row = (counts: Map<string, number>): number[] => {
    const values = names.map(() => 0)
    for (const [name, n] of counts) values[places.get(name) ?? 0] = (values[places.get(name) ?? 0] ?? 0) + n
    return values.slice(0, values.findLastIndex(Boolean) + 1)
  }
  const kb = (bytes: number): number => Math.round(bytes / 1024)
  return {
    names: names.map((name) => clip(name, LONGEST_NAME)),
    rows: windows.map((w) => [
      Math.round(w.ms),
      kb(w.heapBytes),
      kb(w.bufferBytes),
      w.exact ? 1 : 0,
      row(w.finished),
      row(w.running),
    ]),
  }
}

export function fromChunk({ names, rows }: Chunk): Window[] {
  const counts = (values: number[]): Map<string, number> => {
    const byName = new Map<string, number>()
    for (const [index, n] of values.entries()) {
      const name = names[index] ?? OTHER_JOBS
      if (n !== 0) byName.set(name, (byName.get(name) ?? 0) + n)
    }
    return byName
  }
  return rows.map(([ms, heapKb, bufferKb, exact, finished, running]) => ({
    ms,
    heapBytes: heapKb * 1024,
    bufferBytes: bufferKb * 1024,
    exact: exact === 1,
    finished: counts(finished),
    running: counts(running),
  }))
}
