// What jobs are counted under: their queue and name, or a pattern such as `report-*` that stands for many names. Pure.

/** Stands for the names that there was no room for. */
export const OTHER_JOBS = '\0other'

const BETWEEN = '\x1f'

const UUID = /[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}/gi
const WORD = /[\p{L}\p{N}]+/gu

export interface JobName {
  name: string
  /** Requests have none, and a stored history may lack it. */
  queue?: string
}

export function keyOf(name: string, queue = ''): string {
  return queue || name.includes(BETWEEN) ? `${queue.replaceAll(BETWEEN, ' ')}${BETWEEN}${name}` : name
}

export function nameOf(key: string): JobName {
  const at = key.indexOf(BETWEEN)
  return at > 0 ? { name: key.slice(at + 1), queue: key.slice(0, at) } : { name: key.slice(at + 1) }
}

/** `v2` and `s3` are no ids. `report8812` keeps its letters, which a hash does not. */
function starred(word: string): string {
  if (!/\d/.test(word) || /^[a-z]\d$/i.test(word)) return word
  return word.length < 20 && /^\D*[g-z]\D+\d+$/i.test(word) ? word.replace(/\d+$/, '*') : '*'
}

/** With a star for each id. */
export function patternOf(name: string): string {
  if (!/\d/.test(name)) return name
  return withOneStar(name.replace(UUID, '*').replace(WORD, starred))
}

const withOneStar = (pattern: string): string => pattern.replace(/\*(?:[-_.:@]?\*)+/g, '*')

/** The first word, and a star for the rest. */
export function stemOf(name: string): string {
  return name.replace(/^([A-Z]+ \/)?(\p{L}+[^\p{L}\p{N}]+).+/su, '$1$2*')
}

/** Once there are this many counts, a new name of that kind is counted under the next. */
const ROOM = { withId: 256, plain: 384, pattern: 448, stem: 512 }

/** Counts finished jobs by queue and name, in bounded space however many names there are. */
export class Tally {
  readonly #queues = new Map<string | undefined, Map<string, { n: number }>>()
  #size = 0
  #others = 0

  /** Returns the name that they are counted under. */
  add(name: string, queue?: string, jobs = 1): string {
    const count = this.#queues.get(queue)?.get(name)
    if (!count) return this.#addNew(String(name), queue, jobs)
    count.n += jobs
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

  #addNew(name: string, queue: string | undefined, jobs: number): string {
    if (this.#count(name, queue, jobs, ROOM.withId)) return name
    const pattern = patternOf(name)
    if (this.#count(pattern, queue, jobs, pattern === name ? ROOM.plain : ROOM.pattern)) return pattern
    const stem = stemOf(pattern)
    if (this.#count(stem, queue, jobs, ROOM.stem)) return stem
    this.#others += jobs
    return OTHER_JOBS
  }

  #count(name: string, queue: string | undefined, jobs: number, room: number): boolean {
    const counts = this.#queues.get(queue) ?? new Map<string, { n: number }>()
    const count = counts.get(name)
    if (count) count.n += jobs
    else if (this.#size >= room) return false
    else {
      this.#queues.set(queue, counts.set(name, { n: jobs }))
      this.#size++
    }
    return true
  }
}

/** Adds `counts` to `totals`, or with a `sign` of -1 subtracts them. */
export function addCounts(totals: Map<string, number>, counts: Iterable<[string, number]>, sign: 1 | -1 = 1): void {
  for (const [key, n] of counts) totals.set(key, (totals.get(key) ?? 0) + sign * n)
}

/** Names without an id make a family only from this many on. */
const LEAST_FAMILY = 8
const MOST_WORDS = 10

interface Spelling {
  key: string
  /** Each begins with the character that sets it off. */
  words: string[]
}

/**
 * The pattern that each name belongs to, if any. An id such as a customer's name has no digit. It shows in that names
 * which begin alike go on in many ways, and few of them in each.
 */
export function familiesOf(keys: string[]): Map<string, string> {
  const spellings = keys
    .filter((key) => key !== OTHER_JOBS)
    .map((key): Spelling => ({ key, words: patternOf(nameOf(key).name).split(/(?=[\s/:_.#|@-])/) }))
  const beginningOf = ({ key, words }: Spelling, length: number): string =>
    keyOf(words.slice(0, length).join(''), nameOf(key).queue)
  for (let at = 1; at < MOST_WORDS; at++) {
    const ways = new Map<string, Map<string, Spelling[]>>()
    for (const spelling of spellings.filter(({ words }) => words.length > at)) {
      const [beginning, word = ''] = [withOneStar(beginningOf(spelling, at)), spelling.words[at]]
      const next = ways.get(beginning) ?? new Map<string, Spelling[]>()
      ways.set(beginning, next.set(word, next.get(word) ?? []))
      next.get(word)?.push(spelling)
    }
    for (const [beginning, next] of ways)
      for (const [word, alike] of next) {
        const isRestOfId = beginning.endsWith('*') && word[0] !== '/' && (alike.length < 3 || word.length === 1)
        if (isRestOfId || (next.size >= LEAST_FAMILY && alike.length < next.size))
          for (const { words } of alike) words[at] = `${word[0]}*`
      }
  }
  const patterns = spellings.map((one): [string, string] => [one.key, withOneStar(beginningOf(one, one.words.length))])
  return new Map(patterns.filter(([, pattern]) => pattern.includes('*')))
}
