// What is known of a leak. It is stored in Redis, and printed by `jobs:leaks --json`.
import { formatBytes } from '../base/text.js'
import type { Handle, Measure } from './measures.js'
import type { JobName } from './names.js'

/** Where in the app's code the memory was allocated. */
export interface Place {
  /** File and line. */
  line?: string
  function?: string
  library?: string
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
  confidence: 'high' | 'medium'
}

/** In one process. */
export interface Growth extends Place, Pick<Suspect, 'area' | 'sandboxArea' | 'program'> {
  bytesPerHour: number
  /** In place of bytes, for sockets, files and timers. */
  countPerHour?: number
}

export interface Findings {
  /** `unattributed`: something grows, but not with any one job name. */
  verdict: 'suspects' | 'clean' | 'unattributed' | 'too little evidence'
  /** Worst first. */
  suspects: Suspect[]
  /** The fastest first. */
  growth: Growth[]
  windows: number
  jobs: number
  /** The time that the windows cover, and the part of it in which more than the heap and buffers was read. */
  ms: number
  watchedMs: number
  growthBytesPerHour: number
}

export interface Blame
  extends Partial<Pick<Suspect, 'queue' | 'bytesPerJob' | 'area' | 'program' | 'line' | 'library'>> {
  suspect?: string
}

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

export function leavesInWords({ leaves = {} }: Suspect): string {
  return Object.entries(leaves)
    .map(([handle, n]) => handlesInWords(handle as Handle, n))
    .join(', ')
}

export function placeInWords({ line, function: name, library }: Place): string {
  const details = [name === '(anonymous)' ? '' : name, library && `through ${library}`].filter(Boolean).join(', ')
  return line ? `${line}${details ? ` (${details})` : ''}` : ''
}

export function suspectInWords(suspect: Suspect): string {
  const { name, queue, bytesPerJob, leaves, line } = suspect
  const acts = [
    bytesPerJob > 0 && `keeps ${formatBytes(bytesPerJob)} a job ${whereInWords(suspect)}`,
    leaves && `leaves ${leavesInWords(suspect)} a job`,
  ]
  const of = queue && queue !== name ? ` of the queue "${queue}"` : ''
  return `"${name}"${of}, which ${acts.filter(Boolean).join(' and ')}${line ? `, at ${placeInWords(suspect)}` : ''}`
}

export function growthInWords(growth: Growth): string {
  const { area, bytesPerHour, countPerHour, line } = growth
  if (countPerHour)
    return `${handlesInWords(area === 'children' ? 'processes' : (area as Handle), countPerHour)} an hour`
  return `${formatBytes(bytesPerHour)} an hour ${whereInWords(growth)}${line ? `, most of it from ${placeInWords(growth)}` : ''}`
}

/** For a restart's log line: a sentence, or nothing. */
export function blameInWords({ suspects: [top], growth: [fastest] }: Pick<Findings, 'suspects' | 'growth'>): string {
  if (top) return `Top suspect: ${suspectInWords(top)}.`
  return fastest ? `No job is a clear suspect. It grows by ${growthInWords(fastest)}.` : ''
}

/** The same, as fields of a log line or an event. */
export function factsAbout({ suspects: [top], growth: [fastest] }: Pick<Findings, 'suspects' | 'growth'>): Blame {
  const { area, line, library, program } = top ?? fastest ?? {}
  return { suspect: top?.name, queue: top?.queue, bytesPerJob: top?.bytesPerJob, area, program, line, library }
}
