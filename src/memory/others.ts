/** The memory of the rest of the dyno, which counts where processes share a limit. */
export interface Others {
  bytes: number
  bootBytes: number
  /** No other child of the manager is larger than this one. With no manager, each process acts as the largest. */
  isLargest: boolean
}

export interface Sibling {
  pid: number
  ppid: number
  rssBytes: number
  bootBytes: number
}

/** Where no manager adds them up. */
export function othersAmong(siblings: Sibling[], ownBytes: number): Others {
  // A guarded parent's figure already holds its children's.
  const pids = new Set([process.pid, ...siblings.map((sibling) => sibling.pid)])
  const rootBytes = siblings.reduce((sum, sibling) => sum + (pids.has(sibling.ppid) ? 0 : sibling.rssBytes), 0)
  return {
    bytes: Math.max(0, rootBytes - (pids.has(process.ppid) ? ownBytes : 0)),
    bootBytes: siblings.reduce((sum, sibling) => sum + sibling.bootBytes, 0),
    isLargest: true,
  }
}
