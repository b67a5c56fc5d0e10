// A window is the time between two full collections: what the process kept, and which jobs ran.

import { familiesOf, keyOf, nameOf, OTHER_JOBS } from '../../base/job-names.js'
import { clip, KB } from '../../base/text.js'

/** What only a watch reads, in the order in which it is stored. Sizes come first, then counts. */
const WATCHED = [
  'nativeBytes',
  'childBytes',
  'sandboxBytes',
  'processes',
  'sockets',
  'files',
  'timers',
  'nativeObjects',
] as const

export type Watched = Partial<Record<(typeof WATCHED)[number], number>>

/** What a process holds at one instant, or the change in that. */
export interface Footprint {
  heapBytes: number
  bufferBytes: number
  watched?: Watched
  /** `childBytes`, by program. */
  programs?: Record<string, number>
}

export interface Window extends Footprint {
  ms: number
  /** Both ends were collections that we forced, with no job running between collection and reading. */
  exact: boolean
  /** Of one sandbox, and not of the process itself. */
  inSandbox?: boolean
  /** By `keyOf`. */
  finished: Map<string, number>
  /** The change in how many of each name were running. A running job holds memory that it will give back. */
  running: Map<string, number>
}

export function changeBetween(last: Footprint, now: Footprint): Footprint {
  const programs = Object.keys({ ...last.programs, ...now.programs })
  const bytesOf = ({ programs = {} }: Footprint, name: string): number => Number(programs[name]) || 0
  const changeIn = (name: keyof Watched): number =>
    (now.watched?.[name] ?? Number.NaN) - (last.watched?.[name] ?? Number.NaN)
  return {
    heapBytes: now.heapBytes - last.heapBytes,
    bufferBytes: now.bufferBytes - last.bufferBytes,
    watched: now.watched && watchedOf(changeIn),
    programs: Object.fromEntries(programs.map((name) => [name, bytesOf(now, name) - bytesOf(last, name)])),
  }
}

/** Leaves out what was not read. */
function watchedOf(read: (name: keyof Watched, index: number) => number): Watched {
  return Object.fromEntries(WATCHED.map((name, index) => [name, read(name, index)]).filter(([, n]) => !Number.isNaN(n)))
}

const unitOf = (name: keyof Watched): number => (name.endsWith('Bytes') ? KB : 1)

const MOST_NAMES = 256
const LONGEST_NAME = 100
const MOST_PROGRAMS = 4

type Row = [
  ms: number,
  heapKb: number,
  bufferKb: number,
  exact: 0 | 1,
  finished: number[],
  running: number[],
  watched?: (number | null)[],
  programKb?: Record<string, number>,
]

/** Windows as they are stored. Counts are in the order of `names`. The first release reads all that is not optional. */
export interface Chunk {
  names: string[]
  /** Of each name, or empty. */
  queues?: string[]
  rows: Row[]
  sandboxes?: Chunk
}

export function toChunk(windows: Window[]): Chunk {
  const ofSandboxes = windows.filter((window) => window.inSandbox)
  const chunk = chunkOf(windows.filter((window) => !window.inSandbox))
  return ofSandboxes.length > 0 ? { ...chunk, sandboxes: chunkOf(ofSandboxes) } : chunk
}

function chunkOf(windows: Window[]): Chunk {
  const { keys, places } = placesOf(windows)
  const counted = (counts: Map<string, number>): number[] => {
    const values = keys.map(() => 0)
    for (const [key, n] of counts) values[places.get(key) ?? 0] = (values[places.get(key) ?? 0] ?? 0) + n
    return values.slice(0, values.findLastIndex(Boolean) + 1)
  }
  const kb = (bytes: number): number => Math.round(bytes / KB)
  const rowOf = ({ watched, programs = {}, ...w }: Window): Row => {
    const row = [
      Math.round(w.ms),
      kb(w.heapBytes),
      kb(w.bufferBytes),
      w.exact ? 1 : 0,
      counted(w.finished),
      counted(w.running),
    ] as const
    if (!watched) return [...row]
    const values = WATCHED.map((name) =>
      watched[name] === undefined ? null : Math.round(watched[name] / unitOf(name)),
    )
    const changed = Object.entries(programs)
      .map(([program, bytes]) => [program, kb(bytes)] as const)
      .filter(([, size]) => size !== 0)
      .sort((a, b) => Math.abs(b[1]) - Math.abs(a[1]))
    return changed.length > 0 ? [...row, values, Object.fromEntries(changed.slice(0, MOST_PROGRAMS))] : [...row, values]
  }
  const queues = keys.map((key) => clip(nameOf(key).queue ?? '', LONGEST_NAME))
  return {
    names: keys.map((key) => clip(nameOf(key).name, LONGEST_NAME)),
    ...(queues.some(Boolean) ? { queues } : {}),
    rows: windows.map(rowOf),
  }
}

/** Where there are too many names, the rare ones are stored under their pattern. */
function placesOf(windows: Window[]): { keys: string[]; places: Map<string, number> } {
  const totals = new Map<string, number>()
  for (const { finished, running } of windows)
    for (const [key, n] of [...finished, ...running]) totals.set(key, (totals.get(key) ?? 0) + Math.abs(n))
  totals.delete(OTHER_JOBS)
  const all = [...totals].sort((a, b) => b[1] - a[1])
  const rare = all.length > MOST_NAMES ? all.filter(([, n], rank) => n < 3 || rank >= MOST_NAMES * 0.75) : []
  const families = familiesOf(rare.map(([key]) => key))
  const stored = new Map<string, number>()
  for (const [key, n] of all) stored.set(families.get(key) ?? key, (stored.get(families.get(key) ?? key) ?? 0) + n)
  const keys = [
    OTHER_JOBS,
    ...[...stored]
      .sort((a, b) => b[1] - a[1])
      .slice(0, MOST_NAMES)
      .map(([key]) => key),
  ]
  const indexes = new Map(keys.map((key, index) => [key, index]))
  return { keys, places: new Map(all.map(([key]) => [key, indexes.get(families.get(key) ?? key) ?? 0])) }
}

export function fromChunk({ names, queues = [], rows, sandboxes }: Chunk): Window[] {
  const keys = names.map((name, index) => keyOf(name, queues[index]))
  const counts = (values: number[]): Map<string, number> => {
    const byKey = new Map<string, number>()
    for (const [index, n] of values.entries()) {
      const key = keys[index] ?? OTHER_JOBS
      if (n !== 0) byKey.set(key, (byKey.get(key) ?? 0) + n)
    }
    return byKey
  }
  const own = rows.map(
    ([ms, heapKb, bufferKb, exact, finished, running, watched, programs]): Window => ({
      ms,
      heapBytes: heapKb * KB,
      bufferBytes: bufferKb * KB,
      exact: exact === 1,
      finished: counts(finished),
      running: counts(running),
      watched: watched && watchedOf((name, index) => (watched[index] ?? Number.NaN) * unitOf(name)),
      programs: programs && Object.fromEntries(Object.entries(programs).map(([program, kb]) => [program, kb * KB])),
    }),
  )
  return sandboxes ? [...own, ...fromChunk(sandboxes).map((window) => ({ ...window, inSandbox: true }))] : own
}
