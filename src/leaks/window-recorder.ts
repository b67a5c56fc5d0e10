import { getHeapStatistics } from 'node:v8'
import { keptHeapBytes, onFullCollection } from '../memory/collections.js'
import { addCounts, Tally } from './tally.js'
import { changeBetween, type Holdings, type Window } from './windows.js'

interface Edge {
  at: number
  holdings: Holdings
  exact: boolean
  running: Map<string, number>
}

export const SHORTEST_WINDOW_MS = 100

/** Closes a window at each full collection: those that happen anyway and, during a watch, ones that it forces. */
export class WindowRecorder {
  readonly tally = new Tally()
  /** A watch's, for the windows between its marks. */
  marking: { tally: Tally; heldBytes(): number } | undefined
  /** While a watch forces collections, the others are passed over. */
  isForced = false
  readonly stop: () => void
  #last: Edge | undefined

  constructor(
    private readonly runningKeys: () => string[],
    private readonly onWindow: (window: Window) => void,
  ) {
    this.stop = onFullCollection(() => {
      if (this.isForced || performance.now() - (this.#last?.at ?? 0) < SHORTEST_WINDOW_MS) return
      const heapBytes = keptHeapBytes(false) - (this.marking?.heldBytes() ?? 0)
      this.close({ heapBytes, bufferBytes: getHeapStatistics().external_memory }, false)
    })
  }

  /** On every job's path. Returns the name that the job is counted under. */
  note(name: string, queue: string | undefined): string {
    this.marking?.tally.add(name, queue)
    return this.tally.add(name, queue)
  }

  get running(): Map<string, number> {
    const running = new Map<string, number>()
    for (const key of this.runningKeys()) running.set(key, (running.get(key) ?? 0) + 1)
    return running
  }

  close(holdings: Holdings, exact: boolean): void {
    const edge: Edge = { at: performance.now(), holdings, exact, running: this.running }
    const [last, finished] = [this.#last, this.tally.take()]
    this.#last = edge
    // The two kinds of reading cannot be compared.
    if (last?.exact !== exact) return
    const running = new Map(edge.running)
    addCounts(running, last.running, -1)
    this.onWindow({ ms: edge.at - last.at, ...changeBetween(last.holdings, holdings), exact, finished, running })
  }

  /** The window that is open will not count. */
  drop(): void {
    this.#last = undefined
  }
}
