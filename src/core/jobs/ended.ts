// Adds up the runs that end, by name. Features hear of them once a second, so that none is on a job's path.
import type { JobFacts } from './job.js'

/** More than this are told sooner. Each telling costs the features some work for each name. */
const MOST_UNTOLD = { runs: 16_384, names: 2048 }

/** `postponed` is a job that has asked its library to run it later. */
export type RunOutcome = 'completed' | 'failed' | 'postponed' | 'handed_back'

/** The runs of one name in one queue. Requests have only `runs`. */
export interface EndedRuns {
  name: string
  queue: string | undefined
  isRequest: boolean
  /** All but those that were handed back. */
  runs: number
  /** In jobs, of which a batch has several. */
  outcomes: Record<RunOutcome, number>
  /** Failed jobs that their library will run again. */
  retried: number
  /** Of the runs that completed. */
  longestMs: number
  /** Of each run that completed or failed. */
  tookMs: number[]
  /** The date at which each of their jobs was added, where it is known. */
  addedAt: number[]
}

export interface EndedListeners {
  /** A run has ended, and is the first since they were last told. */
  onFirstEnded(): void
  onEnded(all: EndedRuns[], at: number): void
}

export class EndedCounts {
  #all: EndedRuns[] = []
  #byQueue = new Map<string | undefined, Map<string, EndedRuns>>()
  #untold = 0
  #firstAt = 0
  #tellAt = 0

  constructor(private readonly listeners: EndedListeners) {}

  /** On every job's path. */
  note(job: JobFacts, outcome: RunOutcome, startedAt: number, endedAt: number): void {
    if (endedAt >= this.#tellAt || this.#untold >= MOST_UNTOLD.runs || this.#all.length >= MOST_UNTOLD.names)
      this.tell()
    if (this.#untold++ === 0) {
      this.#firstAt = endedAt
      this.#tellAt = endedAt - (endedAt % 1000) + 1000
      this.listeners.onFirstEnded()
    }
    const { name, queue } = job
    const ended = this.#byQueue.get(queue)?.get(name) ?? this.#add(name, queue, job.isRequest === true)
    if (outcome !== 'handed_back') ended.runs++
    if (ended.isRequest) return
    const { size = 1, addedAt } = job
    const tookMs = endedAt - startedAt
    if (outcome === 'completed') {
      ended.outcomes.completed += size
      if (tookMs > ended.longestMs) ended.longestMs = tookMs
    } else {
      ended.outcomes[outcome] += size
      if (outcome !== 'failed') return
      if (job.hasAttemptsLeft) ended.retried += size
    }
    ended.tookMs.push(tookMs)
    for (let n = 0; n < size && addedAt !== undefined; n++) ended.addedAt.push(addedAt)
  }

  tell(): void {
    if (this.#untold === 0) return
    const all = this.#all
    this.#all = []
    this.#byQueue = new Map()
    this.#untold = 0
    this.listeners.onEnded(all, this.#firstAt)
  }

  #add(name: string, queue: string | undefined, isRequest: boolean): EndedRuns {
    const outcomes = { completed: 0, failed: 0, postponed: 0, handed_back: 0 }
    const ended = { name, queue, isRequest, runs: 0, outcomes, retried: 0, longestMs: 0, tookMs: [], addedAt: [] }
    this.#byQueue.set(queue, (this.#byQueue.get(queue) ?? new Map()).set(name, ended))
    this.#all.push(ended)
    return ended
  }
}
