import { matcher, type Named } from '../base/dyno-name.js'
import { clip } from '../base/text.js'
import { type Dyno, dynosOf, type Fleet, look } from './fleet.js'

/** With no pattern, every dyno matches. */
export function anyOf(patterns: string[]): (dyno: Named) => boolean {
  const matchers = patterns.map(matcher)
  return (dyno) => matchers.length === 0 || matchers.some((matches) => matches(dyno))
}

/** A pattern that matches nothing throws, so that a typo never does half the job. */
export function matching<Item extends Named>(all: Item[], patterns: string[]): Item[] {
  const unmatched = patterns.filter((pattern) => !all.some(matcher(pattern)))
  if (unmatched.length > 0) {
    const names = [...new Set(all.map(({ name }) => name))]
    const existing = names.length > 0 ? `There are: ${clip(names.join(', '), 1500)}.` : 'There are none.'
    throw new Error(`No dyno matches ${unmatched.map((pattern) => `"${pattern}"`).join(' or ')}. ${existing}`)
  }
  return all.filter(anyOf(patterns))
}

export async function findDynos(fleet: Fleet, patterns: string[]): Promise<Dyno[]> {
  return matching(dynosOf(await look(fleet)), patterns)
}
