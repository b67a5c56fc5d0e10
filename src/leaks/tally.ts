import { keyOf, OTHER_JOBS, patternOf, stemOf } from './names.js'

/** Once there are this many counts, a new name of that kind is counted under the next. */
const ROOM = { withId: 256, plain: 384, pattern: 448, stem: 512 }

/** Counts finished jobs by queue and name, in bounded space however many names there are. */
export class Tally {
  readonly #queues = new Map<string | undefined, Map<string, { n: number }>>()
  #size = 0
  #others = 0

  /** On every job's path. Returns the name that the job is counted under. */
  add(name: string, queue?: string): string {
    const count = this.#queues.get(queue)?.get(name)
    if (!count) return this.#addNew(String(name), queue)
    count.n++
    return name
  }

  names(): string[] {
    return [...this.#queues.values()].flatMap((counts) => [...counts.keys()])
  }

  take(): Map<string, number> {
    const isCrowded = this.#size > ROOM.withId * 0.75
    const taken = new Map<string, number>()
    for (const [queue, counts] of this.#queues) {
      for (const [name, count] of counts) {
        if (count.n > 0) taken.set(keyOf(name, queue), count.n)
        // When names are endless, those that came just once give up their place. Frequent ones soon win one.
        if (isCrowded && count.n < 2 && counts.delete(name)) this.#size--
        count.n = 0
      }
      if (counts.size === 0) this.#queues.delete(queue)
    }
    if (this.#others > 0) taken.set(OTHER_JOBS, this.#others)
    this.#others = 0
    return taken
  }

  #addNew(name: string, queue: string | undefined): string {
    if (this.#count(name, queue, ROOM.withId)) return name
    const pattern = patternOf(name)
    if (this.#count(pattern, queue, pattern === name ? ROOM.plain : ROOM.pattern)) return pattern
    const stem = stemOf(pattern)
    if (this.#count(stem, queue, ROOM.stem)) return stem
    this.#others++
    return OTHER_JOBS
  }

  #count(name: string, queue: string | undefined, room: number): boolean {
    const counts = this.#queues.get(queue) ?? new Map<string, { n: number }>()
    const count = counts.get(name)
    if (count) count.n++
    else if (this.#size >= room) return false
    else {
      this.#queues.set(queue, counts.set(name, { n: 1 }))
      this.#size++
    }
    return true
  }
}

/** Adds `counts` to `totals`, or with a `sign` of -1 subtracts them. */
export function addCounts(totals: Map<string, number>, counts: Iterable<[string, number]>, sign: 1 | -1 = 1): void {
  for (const [key, n] of counts) totals.set(key, (totals.get(key) ?? 0) + sign * n)
}
