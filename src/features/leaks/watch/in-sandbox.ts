// A sandbox's side of a watch.
import { getEventListeners } from 'node:events'
import { parentPort } from 'node:worker_threads'
import { after, cancel, ignore } from '../../../base/time.js'
import type { Purpose } from '../../../intrusion/policy.js'
import { Family } from '../../../machine/family.js'
import type { Holder } from '../analysis/findings.js'
import type { Line } from '../analysis/merge.js'
import type { Footprint } from '../windows.js'
import { Inspection } from './inspection.js'

/** Longer than any watch leaves between two looks at a sandbox that has work. */
const FORGOTTEN_MS = 600_000
const WALK_MS = 100

let inspection: Inspection | undefined
let family: Family | undefined
let timer: NodeJS.Timeout | undefined

function send(message: FromProbe): void {
  if (parentPort) parentPort.postMessage(message)
  else process.send?.(message, undefined, undefined, ignore)
}

export function answer({ herokuJobs: asked, purpose, finished }: ToProbe): void {
  if (asked === 'lines') {
    Promise.all([inspection?.trace(purpose), inspection?.search.holders(purpose)])
      .then(([trace, holders]) => send({ herokuJobs: 'lines', lines: trace?.lines ?? [], holders }))
      .catch(ignore)
    return
  }
  cancel(timer)
  if (asked === 'stop') {
    inspection?.stop()
    inspection = undefined
    return
  }
  const startedAt = performance.now()
  timer = after(FORGOTTEN_MS, () => answer({ herokuJobs: 'stop', purpose }))
  inspection ??= new Inspection(purpose, () => {
    family ??= new Family()
    return { relatives: family.scan(), sandboxPids: [], hasThreads: false }
  })
  const { search } = inspection
  if (search.walks === 0) {
    // The sandbox reaches its processor from the listener for its worker's messages.
    const looked = (): void => send({ herokuJobs: 'looked', tookMs: 0 })
    return void search
      .walk(getEventListeners((parentPort ?? process) as NodeJS.EventEmitter, 'message'), WALK_MS)
      .catch(ignore)
      .then(looked)
  }
  const holdings = inspection.read()
  search.note({ finished: new Map(finished), running: new Map() })
  send({ herokuJobs: 'looked', holdings, tookMs: performance.now() - startedAt })
}

// What a worker and the probe in its sandbox say to each other. A queue library passes over what has no `cmd`.

export interface ToProbe {
  herokuJobs: 'look' | 'lines' | 'stop'
  purpose: Purpose
  /** For a look: the jobs since the last. */
  finished?: [string, number][]
}

/** A look has no holdings if the sandbox could not afford a garbage collection. */
export type FromProbe =
  | { herokuJobs: 'looked'; holdings?: Footprint; tookMs: number }
  | { herokuJobs: 'lines'; lines: Line[]; holders?: Holder[] }
