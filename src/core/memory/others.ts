// The memory of the rest of the dyno.
import { ignore } from '../../base/time.js'
import { Neighbours } from '../../machine/family.js'
import { cgroupWithLimit, HAS_PROC, readUsedBytes } from '../../machine/processes.js'
import { Gauge } from './gauge.js'

/** The memory of the rest of the dyno, which counts where processes share a limit. */
export interface Others {
  bytes: number
  bootBytes: number
  /** Children that the manager is replacing. They count towards the quota, but are no reason for another recycle. */
  leavingBytes?: number
  /** The part of `bytes` that some child of the manager has left, and that no recycle frees. */
  strayBytes?: number
  /** No other child of the manager is larger than this one. With no manager, each process acts as the largest. */
  isLargest: boolean
}

export interface Share {
  bytes: number
  bootBytes: number
  /** The pages that each Node process holds, and the dyno only once. */
  sharedBytes?: number
}

export interface Sibling extends Omit<Share, 'bytes'> {
  pid: number
  ppid: number
  rssBytes: number
}

/** What these add to a process that is counted in full. */
export function addedBy(shares: Share[]): Pick<Others, 'bytes' | 'bootBytes'> {
  const sum = (field: 'bytes' | 'bootBytes'): number =>
    shares.reduce((total, share) => total + Math.max(0, share[field] - (share.sharedBytes ?? 0)), 0)
  return { bytes: sum('bytes'), bootBytes: sum('bootBytes') }
}

/** Where no manager adds them up. */
export function othersAmong(guards: Sibling[], own: Share): Others {
  // Each guarded thread tells the memory of its whole process.
  const siblings = [...new Map(guards.map((one) => [one.pid, one])).values()].filter(({ pid }) => pid !== process.pid)
  // A guarded parent's figure already holds its children's.
  const pids = new Set([process.pid, ...siblings.map((sibling) => sibling.pid)])
  const { bytes, bootBytes } = addedBy(
    siblings.map((one) => ({ ...one, bytes: pids.has(one.ppid) ? 0 : one.rssBytes })),
  )
  return {
    bytes: Math.max(0, bytes - (pids.has(process.ppid) ? addedBy([own]).bytes : 0)),
    bootBytes,
    isLargest: true,
  }
}

// What the dyno holds beyond the processes that we count: an unguarded process, or files in memory.

export class Uncounted {
  bytes = 0
  /** The least so far, which a new dyno would hold too. */
  bootBytes = 0
  #hasRead = false
  readonly #folder: string | undefined
  /** For where the cgroup gives no figure, as on Heroku's Cedar. */
  readonly #neighbours: Gauge | undefined

  /** `countedPids` are the processes that are counted already, each with all that stems from it. */
  constructor(
    readonly quotaBytes: number | undefined,
    sharedVariables: string[],
    countedPids: () => number[],
  ) {
    this.#folder = quotaBytes ? cgroupWithLimit(quotaBytes) : undefined
    if (HAS_PROC && quotaBytes && sharedVariables.length > 0)
      this.#neighbours = new Gauge(undefined, undefined, new Neighbours(sharedVariables, countedPids))
  }

  /** Before a decision. A process may have been read as a neighbour before it was known as a sibling. */
  async measure(): Promise<void> {
    if (!(this.#folder && readUsedBytes(this.#folder))) await this.#neighbours?.measure()
  }

  /** With a cgroup's figure, `countedBytes + bytes` is that figure afterwards, so `bytes` may be negative. */
  update(countedBytes: number): void {
    const usedBytes = this.#folder && readUsedBytes(this.#folder)
    if (usedBytes) this.bytes = usedBytes - countedBytes
    else if (this.#neighbours) {
      this.#neighbours.refresh().catch(ignore)
      this.bytes = this.#neighbours.childBytes
    } else return
    this.bootBytes = this.#hasRead ? Math.min(this.bootBytes, this.bytes) : this.bytes
    this.#hasRead = true
  }
}
