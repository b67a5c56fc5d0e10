// The memory of this process and its family, with shared pages counted once.
import { getHeapStatistics } from 'node:v8'
import { coalesce, ignore, timed } from '../../base/time.js'
import { Family, STRAY } from '../../machine/family.js'
import { childBytesFromPs, type ExactSize, HAS_PROC, readExactSize, readSize } from '../../machine/processes.js'

export interface Reading {
  /** RSS and swap, with the whole family. */
  bytes: number
  heapBytes: number
  /** Buffers and other memory that JavaScript objects own outside the heap. */
  bufferBytes: number
  /** The parts of `bytes` that sandboxes and other child processes hold. */
  sandboxBytes?: number
  childBytes?: number
  /** The part of those two that this process would hold without them. */
  lentBytes?: number
}

/** `close` is for a time in which a job may be growing fast. */
export type Pace = 'usual' | 'close'

/** Refreshing may take this share of a core, and exact readings the usual share again. */
const DUTY = { usual: 0.001, close: 0.02 }
/** Where it takes a call of `ps`. */
const PS_GAP_MS = { usual: 0, close: 500 }
/** Time that was not used is saved up to this much, so that a job now and then always gets a fresh reading. */
const SAVED_MS = 5000
const LONGEST_REFRESH_GAP_MS = 5000
const EXACT_GAP_MS = { least: 1000, most: 60_000 }
const READS_AT_ONCE = 16
/** Reads overlap, so they take more CPU time than the clock shows. */
const READ_THREADS = 2

/**
 * Our own RSS is cheap and read each time. The rest is as old as the last `refresh`, which takes each process's RSS
 * less the pages that it shared at the last exact reading.
 */
export class Gauge {
  /** The part of a reading that the dyno's other Node processes hold too. */
  sharedBytes = readSize(process.pid).fileBytes
  /** The part of a reading that orphans of unknown descent hold. */
  strayBytes = 0
  #pids: number[] = []
  #countedElsewhere = new Map<number, number>()
  /** The part of the last RSS that V8 does not count. */
  #outsideV8Bytes = 0
  #beyondBytes = 0
  #lentBytes = 0
  #inChildren = { sandboxBytes: 0, childBytes: 0 }
  readonly #refreshAt = { usual: -SAVED_MS, close: -SAVED_MS }
  #exactAt = 0

  /** The children in `except`, and what stems from them, are left out. */
  constructor(
    private readonly except: () => number[] = () => [],
    private readonly sandboxPids: () => number[] = () => [],
    readonly family: Pick<Family, 'scan'> = new Family(),
  ) {}

  get childBytes(): number {
    return this.#inChildren.childBytes
  }

  get hasChildren(): boolean {
    return HAS_PROC ? this.#pids.length > 0 : this.#beyondBytes > 0
  }

  read(): Reading {
    const heap = getHeapStatistics()
    return {
      bytes: this.#readRss(heap.total_physical_size + heap.external_memory) + this.#beyondBytes,
      heapBytes: heap.used_heap_size,
      bufferBytes: heap.external_memory,
      sandboxBytes: this.#inChildren.sandboxBytes,
      childBytes: this.#inChildren.childBytes,
      lentBytes: this.#lentBytes,
    }
  }

  /** Does as much as there is time for. On Linux it has done so when it returns. */
  async refresh(pace: Pace = 'usual'): Promise<void> {
    const [now, dueAt] = [performance.now(), this.#refreshAt[pace]]
    if (now < dueAt) return
    if (!HAS_PROC) {
      this.#refreshAt[pace] = now + PS_GAP_MS[pace]
      return this.measure()
    }
    const costMs = costOf(() => this.#estimate())
    const paidAt = Math.max(dueAt, now - SAVED_MS) + costMs / DUTY[pace]
    this.#refreshAt[pace] = Math.min(paidAt, now + LONGEST_REFRESH_GAP_MS)
    if (this.hasChildren && now >= this.#exactAt) this.measure().catch(ignore)
  }

  /** Exact, whatever that costs. */
  readonly measure = coalesce(async () => {
    if (!HAS_PROC) {
      this.#beyondBytes = await childBytesFromPs(this.except())
      this.#inChildren.childBytes = this.#beyondBytes
      return
    }
    this.#estimate()
    if (!this.hasChildren) return
    const startedAt = performance.now()
    this.#exactAt = startedAt + EXACT_GAP_MS.most
    const sizes = new Map<number, ExactSize>()
    for (const pids = [process.pid, ...this.#pids]; pids.length > 0; ) {
      const read = (pid: number): Promise<unknown> => readExactSize(pid).then((size) => size && sizes.set(pid, size))
      await Promise.all(pids.splice(0, READS_AT_ONCE).map(read))
    }
    this.#countedElsewhere = countedElsewhere(sizes, process.pid)
    this.#estimate()
    const gapMs = (READ_THREADS * (performance.now() - startedAt)) / DUTY.usual
    this.#exactAt = startedAt + Math.min(Math.max(gapMs, EXACT_GAP_MS.least), EXACT_GAP_MS.most)
  })

  #estimate(): void {
    const except = this.except()
    const relatives = this.family.scan().filter(({ branch }) => !except.includes(branch))
    this.#pids = relatives.map(({ pid }) => pid)
    if (!this.hasChildren) this.#countedElsewhere.clear()
    const own = readSize(process.pid)
    if (own.bytes === 0) return
    const ownElsewhere = this.#countedElsewhere.get(process.pid) ?? 0
    this.#lentBytes = ownElsewhere
    this.sharedBytes = Math.max(0, own.fileBytes - ownElsewhere)
    this.#beyondBytes = own.swapBytes - ownElsewhere
    this.strayBytes = 0
    this.#inChildren = { sandboxBytes: 0, childBytes: 0 }
    const sandboxes = this.sandboxPids()
    for (const { pid, branch } of relatives) {
      const { bytes, fileBytes } = readSize(pid)
      const addedBytes = Math.max(0, bytes - (this.#countedElsewhere.get(pid) ?? fileBytes))
      this.#beyondBytes += addedBytes
      this.#inChildren[sandboxes.includes(branch) ? 'sandboxBytes' : 'childBytes'] += addedBytes
      if (branch === STRAY) this.strayBytes += addedBytes
    }
  }

  /** On Linux this opens a file, and so throws with no /proc, or in a process that has run out of descriptors. */
  #readRss(inV8Bytes: number): number {
    try {
      this.#outsideV8Bytes = process.memoryUsage.rss() - inV8Bytes
    } catch {
      // Only V8's own figures still move.
    }
    return this.#outsideV8Bytes + inV8Bytes
  }
}

/**
 * How much of each process to leave out. Neither way of adding up counts a page twice, so the larger is the nearer:
 * proportional shares miss what strangers map too, and private pages miss what only the children share.
 */
function countedElsewhere(sizes: Map<number, ExactSize>, ownPid: number): Map<number, number> {
  const byShare = (_pid: number, size: ExactSize): number => size.proportionalBytes
  const byOwner = (pid: number, size: ExactSize): number => (pid === ownPid ? size.bytes : size.privateBytes)
  const total = (count: typeof byShare): number => [...sizes].reduce((sum, [pid, size]) => sum + count(pid, size), 0)
  const count = total(byShare) > total(byOwner) ? byShare : byOwner
  return new Map([...sizes].map(([pid, size]) => [pid, size.bytes - count(pid, size)]))
}

function costOf(work: () => void): number {
  const { clockMs, cpuMs } = timed(work)
  return Math.min(clockMs, cpuMs)
}
