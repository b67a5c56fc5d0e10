// What the gate reads of the process and of its machine.
import { closeSync, openSync, readSync } from 'node:fs'
import { openDescriptors, readText } from '../memory/processes.js'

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
