// What jobs are counted under: their queue and name, or a pattern such as `report-*` that stands for many names. Pure.

/** Stands for the names that there was no room for. */
export const OTHER_JOBS = '\0other'

const BETWEEN = '\x1f'
/** Names without an id make a family only from this many on. */
const LEAST_FAMILY = 8
const MOST_WORDS = 10

const UUID = /[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}/gi
const WORD = /[\p{L}\p{N}]+/gu

export interface JobName {
  name: string
  /** Requests have none, nor has what the first release stored. */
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
