// Joins what different measurements know of one leak. Pure.
//
// The profilers know lines and the windows know jobs, so those two are matched by their rates.

import { type JobName, keyOf, patternOf } from '../../../base/job-names.js'
import type { Site } from '../lines/sites.js'
import { type Findings, type Growth, type Holder, holderInWords, type Place, type Suspect } from './findings.js'
import { LEAST_WINDOWS } from './measured.js'

export interface Line extends Omit<Site, 'bytes' | 'samples'> {
  /** `wrappers` are those of typed arrays, whose own size is not known. */
  area: 'heap' | 'buffers' | 'wrappers'
  bytesPerHour: number
  inSandbox?: boolean
}

/** What one object holds may be made by several functions. */
const LEAST_SHARE = 0.2
/** The app's own line is given before a library's, if it allocates this much. */
const LEAST_OWN_SHARE = 0.04
/** Two rates are the same within this factor. */
const ALIKE = 1.4

export const isAppLine = ({ at }: Pick<Site, 'at'>): boolean => !/(^|[\\/])node_modules[\\/]/.test(at)

export const placeOf = (line: Line | undefined): Place =>
  line ? { line: line.at, function: line.function, library: line.library } : {}

const worstFirst = (lines: Line[]): Line[] => lines.toSorted((a, b) => b.bytesPerHour - a.bytesPerHour)

/** The line that accounts for growth of this rate, if one does. */
export function mainLineIn(lines: Line[], bytesPerHour: number): Line | undefined {
  const [first] = worstFirst(lines)
  const own = worstFirst(lines).find(isAppLine)
  // A library may allocate in many places for one call of the app's.
  if (own && own !== first && own.bytesPerHour >= bytesPerHour * LEAST_OWN_SHARE) return own
  return first && first.bytesPerHour >= bytesPerHour * LEAST_SHARE ? first : undefined
}

export function withLines(findings: Findings, lines: Line[]): Findings {
  const linesIn = (area: string | undefined, inSandbox: boolean): Line[] =>
    worstFirst(lines.filter((line) => line.area === area && Boolean(line.inSandbox) === inSandbox))
  const mainLineOf = (area: string | undefined, bytesPerHour: number, inSandbox = false): Line | undefined => {
    const [wrappers, other] = area === 'buffers' ? linesIn('wrappers', inSandbox) : []
    return mainLineIn(linesIn(area, inSandbox), bytesPerHour) ?? (other ? undefined : wrappers)
  }
  const isAlike = (a: { bytesPerHour: number }, b: { bytesPerHour: number }): boolean =>
    a.bytesPerHour < b.bytesPerHour * ALIKE && b.bytesPerHour < a.bytesPerHour * ALIKE

  const lineOf = (suspect: Suspect): Line | undefined => {
    const { area, sandboxArea, bytesPerHour } = suspect
    // A leak that is too small to weigh has no rate to match. A line in its holder's file is most likely its own.
    if (bytesPerHour === 0 && suspect.heldBy) {
      const [only, second] = lines.filter(({ at }) => suspect.heldBy?.endsWith(`, ${at.replace(/:\d+$/, '')}`))
      return second || findings.suspects.length > 1 ? undefined : only
    }
    const isThere = (one: Suspect | Growth): boolean => one.area === area && one.sandboxArea === sandboxArea
    const peers = findings.suspects.filter((one) => one !== suspect && isThere(one))
    const isMostOfIt = bytesPerHour > (findings.growth.find(isThere)?.bytesPerHour ?? 0) * 0.7
    if (isMostOfIt) return mainLineOf(sandboxArea ?? area, bytesPerHour, Boolean(sandboxArea))
    const [only, second] = linesIn(sandboxArea ?? area, Boolean(sandboxArea)).filter((line) => isAlike(line, suspect))
    return only && !second && !peers.some((peer) => isAlike(only, peer)) ? only : undefined
  }
  const lineOfGrowth = ({ area, sandboxArea, bytesPerHour }: Growth): Line | undefined =>
    mainLineOf(sandboxArea ?? area, bytesPerHour, Boolean(sandboxArea))
  return {
    ...findings,
    suspects: findings.suspects.map((suspect) => ({ ...suspect, ...placeOf(lineOf(suspect)) })),
    growth: findings.growth.map((growth) => ({ ...growth, ...placeOf(lineOfGrowth(growth)) })),
  }
}

/** Findings from more windows take the lines and holders that a watch has found, and the jobs that only holders show. */
export function withTraced(findings: Findings, traced: Findings | undefined): Findings {
  if (!traced) return findings
  const known = (one: Place | undefined): Place => ({
    ...(one?.line && { line: one.line, function: one.function, library: one.library }),
    ...(one?.heldBy && { heldBy: one.heldBy }),
  })
  const { suspects, growth, ...rest } = traced.holders ? withHolders(findings, traced.holders) : findings
  return {
    ...rest,
    suspects: suspects.map((one) => ({
      ...known(
        traced.suspects.find(({ name, queue, area }) => name === one.name && queue === one.queue && area === one.area),
      ),
      ...one,
    })),
    growth: growth.map((one) => ({ ...known(traced.growth.find(({ area }) => area === one.area)), ...one })),
  }
}

/** Clean windows overrule a watch only if they have seen this much more. */
const OVERRULES_AFTER_MS = 60_000

/**
 * The one rule, for workers and commands, by which the windows' findings meet a watch's. `plotted` is growth that is known
 * otherwise, and `newerByMs` is how long the windows go on after the watch.
 */
export function merged(found: Findings, traced: Findings | undefined, plotted: Growth[], newerByMs: number): Findings {
  if (found.suspects.length > 0) return withTraced(found, traced)
  // A watch may have had windows between its marks, which are not stored.
  const knowsMore = traced && traced.windows > found.windows && (traced.suspects.length > 0 || found.windows === 0)
  const hasByteSuspect = traced?.suspects.length && traced.windows >= LEAST_WINDOWS
  const isOverruled = found.verdict === 'clean' && newerByMs > OVERRULES_AFTER_MS
  if (traced && !isOverruled && (knowsMore || hasByteSuspect)) return traced
  const growth = found.growth.length > 0 ? found.growth : plotted
  if (growth.length === 0) return withTraced(found, traced)
  const verdict = found.verdict === 'clean' ? 'unattributed' : found.verdict
  const growthBytesPerHour = Math.max(found.growthBytesPerHour, ...growth.map((one) => one.bytesPerHour))
  return withTraced({ ...found, verdict, growth, growthBytesPerHour }, traced)
}

// Joins what the containers show to what the byte counts show. Pure.

/** Of a size that is taken from the growth of the whole process. */
const ESTIMATE_MARGIN = 0.5

const isSameJob = (a: JobName, b: JobName): boolean =>
  a.queue === b.queue && (a.name === b.name || a.name === patternOf(b.name) || b.name === patternOf(a.name))

/** `all` has the likeliest first. */
export function withHolders(findings: Findings, all: Holder[]): Findings {
  const grows = findings.growth.some(({ area }) => area !== 'children')
  const isOfSuspect = ({ jobs }: Holder): boolean =>
    jobs.some((job) => findings.suspects.some((one) => isSameJob(one, job)))
  // A container that grows with the clock, or has a limit, is no evidence by itself.
  const holders = all.filter((holder) => {
    const goesWithJobs = holder.jobs.length > 0 || holder.entriesPerJob !== undefined
    return isOfSuspect(holder) || (goesWithJobs ? !holder.hasLimit : grows)
  })
  const heldBy = (job: JobName): Pick<Suspect, 'heldBy' | 'entriesPerJob'> => {
    const holder = holders.find(({ jobs }) => jobs.some((one) => isSameJob(one, job)))
    const entriesPerJob = holder?.jobs.find((one) => isSameJob(one, job))?.entriesPerJob
    return holder ? { heldBy: holderInWords(holder), entriesPerJob } : {}
  }
  const others = new Map(
    holders
      .flatMap(({ jobs }) => jobs)
      .filter((job) => !findings.suspects.some((one) => isSameJob(one, job)))
      .map((job) => [keyOf(job.name, job.queue), job]),
  )
  const [unnamed] = holders.filter(({ jobs }) => jobs.length === 0)
  // Where too few collections were affordable to name a job, the one job that fills a container gets the growth.
  const getsGrowth = others.size === 1 && findings.suspects.length === 0 && findings.verdict !== 'clean' && !unnamed
  const growth = findings.growth.find(({ countPerHour }) => !countPerHour)
  const bytesPerHour = getsGrowth ? Math.round(Math.max(0, growth?.bytesPerHour ?? findings.growthBytesPerHour)) : 0
  const added = [...others.values()].map(({ name, queue, jobs, jobsPerHour }): Suspect => {
    const bytesPerJob = Math.round(bytesPerHour / (jobsPerHour || 1))
    const marginBytes = Math.round(bytesPerJob * ESTIMATE_MARGIN)
    const { area = 'heap', sandboxArea } = (getsGrowth && growth) || {}
    return {
      name,
      queue,
      bytesPerJob,
      marginBytes,
      jobs,
      bytes: bytesPerJob * jobs,
      bytesPerHour,
      area,
      sandboxArea,
      confidence: 'medium',
    }
  })
  const suspects = [...findings.suspects, ...added].map((suspect) => ({ ...suspect, ...heldBy(suspect) }))
  return {
    ...findings,
    verdict: suspects.length > 0 ? 'suspects' : unnamed ? 'unattributed' : findings.verdict,
    suspects,
    growth: findings.growth.map((one) =>
      unnamed && one === growth ? { ...one, heldBy: holderInWords(unnamed) } : one,
    ),
    holders,
  }
}

// Joins what the windows between marks show to what those between collections show. Pure.

/**
 * A heap of many small objects affords too few collections, and then the marks tell. They see only what is new, so a
 * cache that turns over looks like a leak to them: the collections must show that much growth too.
 */
export function withMarked(found: Findings, marked: Findings): Findings {
  const isReal = found.windows >= 2 && found.growthBytesPerHour > marked.growthBytesPerHour / 2
  const addsSomething = marked.suspects.length > 0 || (found.growth.length === 0 && marked.growth.length > 0)
  // Of a typed array they see only the wrapper, and would make a small leak in the heap of a large one in buffers.
  const missesMost =
    found.growth[0]?.area === 'buffers' &&
    ![...marked.suspects, ...marked.growth].some(({ area }) => area === 'buffers')
  if (!isReal || !addsSomething || missesMost) return found
  const growth = [
    ...marked.growth,
    ...found.growth.filter(({ area }) => !marked.growth.some((one) => one.area === area)),
  ]
  return { ...marked, growth: growth.sort((a, b) => b.bytesPerHour - a.bytesPerHour) }
}
