// What the gate reads of the process and of its machine.
import { closeSync, openSync, readSync } from 'node:fs'
import { MB } from '../base/text.js'
import { ignore, nextTurn, sleep } from '../base/time.js'
import { heapLimitBytes, heapPageBytes, lastFullCollection } from '../machine/heap.js'
import { openDescriptors, readSize, readText } from '../machine/processes.js'
import { type Cost, CROWDED, type Host, type Purpose, type Refusal, refusalOf } from './policy.js'
import { collectAll, collectOnce } from './v8.js'

/** Listening sockets come first in the kernel's table, which is long on a busy machine. */
const TABLE_BYTES = 32 * 1024
const LISTENING = '0A'
/** Less time than this on a core, or in its queue, says too little. */
const LEAST_SAMPLE_NS = 200e6

export function activeHandles(): unknown[] {
  return (process as { _getActiveHandles?(): unknown[] })._getActiveHandles?.() ?? []
}

/** True with any server, guarded or not. */
export function isListening(): boolean {
  const { worker } = require('node:cluster') as { worker?: { state?: string } }
  const handles = activeHandles() as { listening?: unknown }[]
  // A cluster's primary holds its workers' ports. Node does not list a server that is unreferenced, or an add-on's.
  return worker?.state === 'listening' || handles.some((handle) => handle?.listening === true) || ownsListeningSocket()
}

function ownsListeningSocket(): boolean {
  const rows = ['tcp', 'tcp6'].flatMap((table) => startOf(`/proc/self/net/${table}`).split('\n'))
  const sockets = new Set(
    rows.map((row) => row.trim().split(/\s+/)).flatMap((row) => (row[3] === LISTENING ? `socket:[${row[9]}]` : [])),
  )
  return sockets.size > 0 && openDescriptors().some((target) => sockets.has(target))
}

/** The kernel gives a page at a time. */
function startOf(file: string): string {
  let text = ''
  try {
    const [descriptor, page] = [openSync(file, 'r'), Buffer.allocUnsafeSlow(4096)]
    try {
      for (let bytes = 1; bytes > 0 && text.length < TABLE_BYTES; text += page.toString('latin1', 0, bytes))
        bytes = readSync(descriptor, page)
    } finally {
      closeSync(descriptor)
    }
  } catch {
    // There is no /proc, or we may not read it.
  }
  return text
}

/** How many times longer work takes because this thread waits for a core. It is 1 where Linux does not tell. */
export class Slowdown {
  /** The newer becomes the older once there is enough time after it. */
  #since = { older: [0, 0], newer: [0, 0] }

  read(): number {
    const now = readText('/proc/thread-self/schedstat').split(' ').map(Number)
    const since = (then: number[]): number[] => [0, 1].map((index) => (now[index] ?? 0) - (then[index] ?? 0))
    const [newNs = 0, newWaitNs = 0] = since(this.#since.newer)
    if (newNs + newWaitNs > LEAST_SAMPLE_NS) this.#since = { older: this.#since.newer, newer: now }
    const [ranNs = 0, waitedNs = 0] = since(this.#since.older)
    return ranNs > 0 && waitedNs > 0 ? 1 + waitedNs / ranNs : 1
  }
}

// The one gate for all that pauses the host or measures it from inside. A skipped measurement is always acceptable.

/** What the guard knows of its app. A sandbox and a manager hold no locks, and need none. */
interface App {
  lockSlackMs(): number
  isDryRun(): boolean
  onSkipped(purpose: Purpose, why: string): void
}

const ONE: Cost = { collections: 1 }
/** V8 repeats a thorough collection, mostly once. */
const THOROUGH: Cost = { collections: 2 }
/** One slow collection says little of the machine after this long. */
const SEEN_FOR_MS = 30_000
/** For this long, the heap is taken to hold the same kind of objects. */
const SAME_HEAP_MS = 3000
const SAY_EVERY_MS = 10 * 60_000
const LONGEST_WAIT_MS = 2000

class Gate {
  app: App = { lockSlackMs: () => Number.POSITIVE_INFINITY, isDryRun: () => false, onSkipped: ignore }
  readonly #slowdown = new Slowdown()
  readonly #saidAt = new Map<string, number>()
  #seen: { at: number; msAMb: number }[] = []
  #last = { at: Number.NEGATIVE_INFINITY, ms: 0, heapBytes: 0 }
  #heapLimitBytes: number | undefined

  get #limitBytes(): number {
    this.#heapLimitBytes ??= heapLimitBytes()
    return this.#heapLimitBytes
  }

  /** What a measurement may keep in the heap. Once that is crowded, the app needs all of it. */
  get spareHeapBytes(): number {
    return heapPageBytes() > this.#limitBytes * CROWDED ? 0 : this.#limitBytes / 100
  }

  /** Undefined if the host can afford it now. */
  refusal(purpose: Purpose, cost = ONE): Refusal | undefined {
    const now = performance.now()
    this.#seen = this.#seen.filter(({ at }) => now - at < SEEN_FOR_MS)
    const host: Host = {
      heapBytes: heapPageBytes(),
      heapLimitBytes: this.#limitBytes,
      swapBytes: readSize(process.pid).swapBytes,
      slowdown: this.#slowdown.read(),
      seenMsAMb: Math.max(0, ...this.#seen.map(({ msAMb }) => msAMb)),
      justSeen: now - this.#last.at < SAME_HEAP_MS ? this.#last : undefined,
      sinceCollectionMs: now - Math.max(this.#last.at, lastFullCollection().at),
      lockSlackMs: this.app.lockSlackMs(),
      isDryRun: this.app.isDryRun(),
      isListening,
    }
    return refusalOf(purpose, host, cost)
  }

  /** Act on a yes at once, with no `await` in between. A no is logged. */
  allows(purpose: Purpose, cost = ONE): boolean {
    const refusal = this.refusal(purpose, cost)
    if (!refusal) return true
    const [key, now] = [`${purpose} ${refusal.kind}`, performance.now()]
    if (now - (this.#saidAt.get(key) ?? -SAY_EVERY_MS) >= SAY_EVERY_MS) {
      this.#saidAt.set(key, now)
      this.app.onSkipped(purpose, refusal.text)
    }
    return false
  }

  /** Await this before a pause. The app, or our own last pause, may have made the renewal of a lock overdue. */
  async afterDueTimers(): Promise<void> {
    await sleep(0)
    await nextTurn()
  }

  /** One full collection. It has ended on return, so that counts and bytes describe the same instant. */
  collect(purpose: Purpose): boolean {
    if (!this.allows(purpose)) return false
    const [startedAt, heapBytes] = [performance.now(), heapPageBytes()]
    if (!collectOnce()) return false
    const { at, ms } = this.#note(startedAt, ONE)
    this.#seen.push({ at, msAMb: (ms * MB) / heapBytes })
    return true
  }

  /**
   * Also gives freed pages back to the operating system, if the host can afford that. Resolves with the time that it
   * took from the app, which is 0 if it collected nothing.
   */
  async collectThoroughly(purpose: Purpose): Promise<number> {
    await this.afterDueTimers()
    const { waitMs = 0 } = this.refusal(purpose) ?? {}
    if (waitMs > 0 && waitMs <= LONGEST_WAIT_MS) await sleep(waitMs * 1.1).then(this.afterDueTimers)
    const startedAt = performance.now()
    const tookMs = (): number => Math.max(1, performance.now() - startedAt)
    if (this.refusal(purpose, THOROUGH)) {
      if (!this.collect(purpose)) return 0
      // Without its garbage, the heap may be small enough.
      await this.afterDueTimers()
      if (this.refusal(purpose, THOROUGH)) return tookMs()
    }
    const thoroughAt = performance.now()
    if (!(await collectAll())) return 0
    this.#note(thoroughAt, THOROUGH)
    return tookMs()
  }

  #note(startedAt: number, { collections }: Cost): { at: number; ms: number } {
    const at = performance.now()
    this.#last = { at, ms: (at - startedAt) / collections, heapBytes: heapPageBytes() }
    return this.#last
  }
}

/** A thread has one heap, and so one gate. */
export const gate = new Gate()
