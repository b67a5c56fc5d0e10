// `jobs:leaks --by-release`: each suspect in every release, to show which one brought its leak and which one fixed it.

import { type JobName, keyOf, patternOf } from '../../../base/job-names.js'
import { type Fleet, groupBy } from '../../../operator/fleet.js'
import type { Place, Suspect } from '../analysis/findings.js'
import { freshHistories, type TypeFindings } from './histories.js'
import { byNumber, findingsOfRelease, type LeakQuery, LINES_MS, releasesOf } from './leaks.js'

export interface InRelease extends Pick<Suspect, 'entriesPerJob' | 'leaves'> {
  release: string
  /** `unknown`: too little was measured, or something grew that got no name. */
  state: 'leaks' | 'no leak' | 'not run' | 'unknown'
  bytesPerJob: number | null
}

export interface ReleasesReport {
  /** Oldest first. */
  releases: string[]
  /** Each has the holder and the line of the last release in which it leaked. */
  suspects: (JobName & Place & { releases: InRelease[] })[]
}

export async function releasesReport(
  fleet: Fleet,
  patterns: string[],
  { afterWatch }: LeakQuery,
): Promise<ReleasesReport> {
  const histories = await freshHistories(fleet, patterns, afterWatch ? LINES_MS : undefined)
  const all: { release: string; at: number; ofTypes: TypeFindings[] }[] = []
  for (const [release, types] of await releasesOf(fleet, histories, patterns)) {
    const ofTypes = await findingsOfRelease(fleet, histories, release, types)
    all.push({ release, at: Math.max(...ofTypes.map(({ at }) => at)), ofTypes })
  }
  const areNumbered = all.every(({ release }) => /^v\d+$/.test(release))
  all.sort((a, b) => (areNumbered ? byNumber(a.release, b.release) : a.at - b.at))
  const newestFirst = all.toReversed().flatMap(({ ofTypes }) => ofTypes.flatMap(({ findings }) => findings.suspects))
  const suspects = [...groupBy(newestFirst, ({ name, queue }) => keyOf(name, queue)).values()].map((alike) => {
    const { name, queue, heldBy, line, function: allocator, library } = alike[0] as Suspect
    const releases = all.map(({ release, ofTypes }) => ({ release, ...stateOf({ name, queue }, ofTypes) }))
    return { name, queue, heldBy, line, function: allocator, library, releases }
  })
  return { releases: all.map(({ release }) => release), suspects }
}

function stateOf({ name, queue }: JobName, ofTypes: TypeFindings[]): Omit<InRelease, 'release'> {
  const suspect = ofTypes
    .flatMap(({ findings }) => findings.suspects)
    .find((one) => one.name === name && one.queue === queue)
  if (suspect)
    return {
      state: 'leaks',
      bytesPerJob: suspect.bytesPerJob,
      entriesPerJob: suspect.entriesPerJob,
      leaves: suspect.leaves,
    }
  const ran = ofTypes.filter(({ jobNames }) => jobNames.some((one) => one === name || patternOf(one) === name))
  const isCleared = ({ findings: { verdict, growth }, isSteady }: TypeFindings): boolean =>
    verdict === 'clean' || verdict === 'suspects' || (isSteady && growth.length === 0)
  if (ran.length === 0) return { state: 'not run', bytesPerJob: null }
  return ran.every(isCleared) ? { state: 'no leak', bytesPerJob: 0 } : { state: 'unknown', bytesPerJob: null }
}
