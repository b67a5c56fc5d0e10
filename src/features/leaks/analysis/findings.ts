// What is known of a leak. It is stored in Redis, and printed by `jobs:leaks --json`.

import type { JobName } from '../../../base/job-names.js'
import { count, formatBytes, MB } from '../../../base/text.js'
import type { Kind } from '../holders/values.js'
import type { Handle, Measure } from './measures.js'

/** Where in the app's code the memory was allocated, and what holds it. */
export interface Place {
  /** File and line. */
  line?: string
  function?: string
  library?: string
  /** What keeps it from being freed, in words. */
  heldBy?: string
}

/** A container that keeps growing. */
export interface Holder {
  /** Names of variables and properties. `[*]` stands for any key, and `>` leads into a closure. */
  path: string
  /** Of the variable with which the path begins. */
  file?: string
  kind: Kind
  /** Its size now. For a string or a buffer, entries are characters or bytes. */
  entries: number
  entriesPerHour: number
  /** The jobs that it grows with. */
  jobs: (JobName & { entriesPerJob: number; jobs: number; jobsPerHour: number })[]
  /** Set if it grows with every job, whatever its name. */
  entriesPerJob?: number
  /** Its owner has a field such as `maxSize`, so it may be a cache that is still filling. */
  hasLimit?: boolean
}

export interface Suspect extends JobName, Place {
  bytesPerJob: number
  /** Half the width of the 95% interval. */
  marginBytes: number
  /** Jobs seen, and what they kept in all. */
  jobs: number
  bytes: number
  bytesPerHour: number
  /** Where it keeps the most. */
  area: Measure['area']
  /** For the area `sandbox`: where in it. */
  sandboxArea?: Measure['area']
  /** For the area `children`. */
  program?: string
  /** What a job leaves open or running. */
  leaves?: Partial<Record<Handle, number>>
  /** What a job adds to its holder. */
  entriesPerJob?: number
  confidence: 'high' | 'medium'
}

/** In one process. */
export interface Growth extends Place, Pick<Suspect, 'area' | 'sandboxArea' | 'program'> {
  bytesPerHour: number
  /** In place of bytes, for sockets, files and timers. */
  countPerHour?: number
  /** Set if a suspect keeps memory here, even one that is listed under another area. */
  hasSuspect?: boolean
}

export interface Findings {
  /** `unattributed`: something grows, but not with any one job name. */
  verdict: 'suspects' | 'clean' | 'unattributed' | 'too little evidence'
  /** Worst first. */
  suspects: Suspect[]
  /** The fastest first. */
  growth: Growth[]
  /** The likeliest first. Only a watch that has walked the app's objects has them. */
  holders?: Holder[]
  windows: number
  jobs: number
  /** The time that the windows cover, and the part of it in which more than the heap and buffers was read. */
  ms: number
  watchedMs: number
  growthBytesPerHour: number
}

export interface Blame
  extends Partial<Pick<Suspect, 'queue' | 'bytesPerJob' | 'area' | 'program' | 'line' | 'library' | 'heldBy'>> {
  suspect?: string
}

/** Less growth than this, in all the time that was seen, is taken for noise. */
const SMALLEST_SEEN_BYTES = 10 * MB

const AREAS: Record<Measure['area'], string> = {
  heap: 'in the JavaScript heap',
  buffers: 'in buffers',
  native: 'in native memory',
  children: 'in child processes',
  sandbox: 'in the sandbox',
  sockets: 'in sockets',
  files: 'in file descriptors',
  timers: 'in timers',
}

const HANDLES: Record<Handle, [string, string]> = {
  processes: ['process', 'processes'],
  sockets: ['socket', 'sockets'],
  files: ['file descriptor', 'file descriptors'],
  timers: ['timer', 'timers'],
}

export function whereInWords({
  area,
  sandboxArea,
  program,
}: Pick<Suspect, 'area' | 'sandboxArea' | 'program'>): string {
  const detail = sandboxArea ?? program
  return `${AREAS[area]}${detail ? ` (${detail})` : ''}`
}

export function handlesInWords(handle: Handle, n: number): string {
  const rounded = Number(n.toFixed(n < 0.1 ? 2 : n < 10 ? 1 : 0))
  return `${rounded.toLocaleString('en-US')} ${HANDLES[handle][rounded === 1 ? 0 : 1]}`
}

export function leavesInWords({ leaves = {} }: Pick<Suspect, 'leaves'>): string {
  return Object.entries(leaves)
    .map(([handle, n]) => handlesInWords(handle as Handle, n))
    .join(', ')
}

export function placeInWords({ line, function: name, library }: Place): string {
  const details = [name === '(anonymous)' ? '' : name, library && `through ${library}`].filter(Boolean).join(', ')
  return line ? `${line}${details ? ` (${details})` : ''}` : ''
}

export const NO_HOLDER =
  'No holder was found. It may be one that the search cannot reach, such as a promise that never settles, a WeakMap or native code.'

export function holderInWords({ path, kind, file }: Holder): string {
  return `${path}${kind === 'sockets' || path === kind ? '' : ` (${kind})`}${file ? `, ${file}` : ''}`
}

export const entriesInWords = (n: number): string => count(Number(n.toFixed(n < 0.95 ? 2 : 0)), 'entry', 'entries')

/** The sentences that follow a suspect or a growth. */
export function placesInWords(place: Place): string {
  return `${place.heldBy ? ` Held by ${place.heldBy}.` : ''}${place.line ? ` Allocated at ${placeInWords(place)}.` : ''}`
}

function suspectInWords(suspect: Suspect): string {
  const { name, queue, bytesPerJob, leaves, entriesPerJob } = suspect
  const acts = [
    bytesPerJob > 0 && `keeps ${formatBytes(bytesPerJob)} a job ${whereInWords(suspect)}`,
    leaves && `leaves ${leavesInWords(suspect)} a job`,
  ].filter(Boolean)
  const of = queue && queue !== name ? ` of the queue "${queue}"` : ''
  return `"${name}"${of}, which ${acts.join(' and ') || `keeps ${entriesInWords(entriesPerJob ?? 1)} a job`}`
}

export function growthInWords(growth: Growth): string {
  const { area, bytesPerHour, countPerHour, line } = growth
  if (countPerHour)
    return `${handlesInWords(area === 'children' ? 'processes' : (area as Handle), countPerHour)} an hour`
  return `${formatBytes(bytesPerHour)} an hour ${whereInWords(growth)}${line ? `, most of it allocated at ${placeInWords(growth)}` : ''}`
}

export const smallestLeakPerHour = (seenMs: number): number =>
  Math.round((SMALLEST_SEEN_BYTES * 3_600_000) / (seenMs || 1))

/** Follows every "no leak". */
export function sensitivityInWords({ ms }: Pick<Findings, 'ms'>): string {
  return `A leak of under ${formatBytes(smallestLeakPerHour(ms))} an hour may need more time to show.`
}

/** For a restart's log line: a sentence, or nothing. */
export function blameInWords({ suspects: [top], growth: [fastest], holders }: Findings): string {
  const isUnheld = holders && !top?.heldBy && (top?.area === 'heap' || top?.area === 'buffers')
  if (top) return `Top suspect: ${suspectInWords(top)}.${placesInWords(top)}${isUnheld ? ' No holder was found.' : ''}`
  return fastest
    ? `No job is a clear suspect. It grows by ${growthInWords(fastest)}.${placesInWords({ heldBy: fastest.heldBy })}`
    : ''
}

/** The same, as fields of a log line or an event. */
export function factsAbout({ suspects: [top], growth: [fastest] }: Pick<Findings, 'suspects' | 'growth'>): Blame {
  const { area, line, library, program, heldBy } = top ?? fastest ?? {}
  return { suspect: top?.name, queue: top?.queue, bytesPerJob: top?.bytesPerJob, area, program, line, library, heldBy }
}
