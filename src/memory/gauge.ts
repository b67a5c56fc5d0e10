import { getHeapSpaceStatistics, getHeapStatistics } from 'node:v8'
import { type Beyond, readBeyondRss } from './processes.js'

export interface Reading {
  /** RSS and swap, with all child processes. */
  bytes: number
  heapBytes: number
  /** Buffers and other memory that JavaScript objects own outside the heap. */
  bufferBytes: number
}

/** V8's limit is on the old generation's pages, and objects of an awkward size leave a quarter of each empty. */
export function oldPageBytes(): number {
  return getHeapSpaceStatistics().reduce(
    (sum, space) => sum + (space.space_name.startsWith('new_') ? 0 : space.space_size),
    0,
  )
}

/** RSS is cheap and read each time. Swap and children cost more, and are as old as the last `refresh`. */
export class Gauge {
  #beyond: Beyond = { swapBytes: 0, childBytes: 0 }

  #rssBytes = 0

  get hasChildren(): boolean {
    return this.#beyond.childBytes > 0
  }

  read(): Reading {
    const heap = getHeapStatistics()
    return {
      bytes: this.#readRss() + this.#beyond.swapBytes + this.#beyond.childBytes,
      heapBytes: heap.used_heap_size,
      bufferBytes: heap.external_memory,
    }
  }

  /** On Linux this opens a file, and so throws in a process that has run out of descriptors. */
  #readRss(): number {
    try {
      this.#rssBytes = process.memoryUsage.rss()
    } catch {
      // The last reading stands.
    }
    return this.#rssBytes
  }

  async refresh(): Promise<Reading> {
    this.#beyond = await readBeyondRss()
    return this.read()
  }
}
