import { tryWithin } from '../../base/time.js'
import type { Blame } from '../../leaks/findings.js'
import type { Attempt } from './attempt.js'

const LONGEST_MS = 5000

/** What leaks, as far as is known. `words` go at the end of a log line. */
export async function blameFor({ findings }: Pick<Attempt, 'findings'>): Promise<Blame & { words: string }> {
  const found = await tryWithin(LONGEST_MS, findings)
  if (!found?.growth.length) return { words: '' }
  const { blameInWords, factsAbout } = await import('../../leaks/findings.js')
  return { ...factsAbout(found), words: ` ${blameInWords(found)}` }
}
