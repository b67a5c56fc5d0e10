// What a process can keep, and how much of each counts as a leak. Pure.
import { KB, MB } from '../../../base/text.js'
import type { Watched, Window } from '../windows.js'
import type { Area } from './trend.js'

export type Handle = 'processes' | 'sockets' | 'files' | 'timers'

export interface Measure {
  area: Area | Exclude<Handle, 'processes'>
  /** Set where it counts things, and not bytes. */
  counts?: Handle | 'objects'
  /** Undefined for a window that did not read it. */
  of(window: Window): number | undefined
  least: { inAll: number; aJob: number; toGrow: number }
  /**
   * RSS also holds freed memory, and rises for the next job that needs more, whichever job used it up. So it names no
   * job. It only gives the size of a leak that a count of the same area has found.
   */
  isRss?: boolean
}

const EXACT = { inAll: MB, aJob: KB / 4, toGrow: 4 * MB }
const RSS = { inAll: 4 * MB, aJob: 4 * KB, toGrow: 10 * MB }
/** A pool may open this many. */
const COUNTED = { inAll: 25, aJob: 0.05, toGrow: 50 }

const watched =
  (name: keyof Watched): Measure['of'] =>
  (window) =>
    window.watched?.[name]

export const MEASURES: Measure[] = [
  { area: 'heap', of: (window) => window.heapBytes, least: EXACT },
  { area: 'buffers', of: (window) => window.bufferBytes, least: EXACT },
  { area: 'native', of: watched('nativeBytes'), least: RSS, isRss: true },
  { area: 'children', of: watched('childBytes'), least: RSS, isRss: true },
  { area: 'sandbox', of: watched('sandboxBytes'), least: RSS, isRss: true },
  { area: 'native', counts: 'objects', of: watched('nativeObjects'), least: COUNTED },
  { area: 'children', counts: 'processes', of: watched('processes'), least: { ...COUNTED, inAll: 10, toGrow: 20 } },
  { area: 'sockets', counts: 'sockets', of: watched('sockets'), least: COUNTED },
  { area: 'files', counts: 'files', of: watched('files'), least: COUNTED },
  { area: 'timers', counts: 'timers', of: watched('timers'), least: COUNTED },
]
