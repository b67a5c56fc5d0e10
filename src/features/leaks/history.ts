// Keeps this process's memory history, and writes it to Redis.

import { getHeapStatistics } from 'node:v8'
import { addCounts, type JobName, keyOf, Tally } from '../../base/job-names.js'
import { clip } from '../../base/text.js'
import { ignore, tryWithin } from '../../base/time.js'
import type { Core } from '../../core/feature.js'
import type { Sandbox } from '../../core/jobs/attached.js'
import type { EndedRuns } from '../../core/jobs/ended.js'
import { keptHeapBytes, onFullCollection } from '../../machine/heap.js'
import type { Findings } from './analysis/findings.js'
import { FLUSH_MS, listHistories, readChunks, saveHistory } from './redis.js'
import type { TimelineRecorder } from './timeline.js'
import { type Chunk, changeBetween, type Footprint, fromChunk, toChunk, type Window } from './windows.js'

const WINDOWS_A_CHUNK = 25
/** Kept in the process, for its own reviews and for when there is no Redis. */
const OWN_WINDOWS = 400
/** Earlier and other processes whose evidence a restart looks at. */
const OTHER_LIVES = 3
const READ_MS = 1000
/** The analysis runs on the app's own thread, so it is kept short. */
const WINDOWS_EXAMINED = 250

const unpacked = (json: string): Window[] => fromChunk(JSON.parse(json))

interface Needs extends Pick<Core, 'config' | 'jobs' | 'store' | 'every' | 'safely'> {
  timeline: TimelineRecorder
  hasThreads(): boolean
}

export class History {
  readonly recorder: WindowRecorder
  /** Of all windows so far. */
  count = 0
  // Both are kept as JSON. As objects they would be large enough to blur the readings that they hold.
  #windows: string[] = []
  #chunks: { json: string; upTo: number }[] = []

  constructor(private readonly needs: Needs) {
    this.recorder = new WindowRecorder(needs, (window) => this.add(window))
    needs.every(FLUSH_MS, () => this.flush().catch(ignore))
  }

  get jobNames(): string[] {
    this.needs.jobs.tellEnded()
    return [...new Set(this.recorder.tally.names().map((name) => clip(name, 100)))]
  }

  add(window: Window): void {
    this.count++
    if (this.#windows.push(JSON.stringify(toChunk([window]))) >= WINDOWS_A_CHUNK) this.flush().catch(ignore)
  }

  async flush(): Promise<void> {
    const { config, timeline, hasThreads } = this.needs
    const { me, limits } = config
    const store = this.needs.store()
    const chunk = this.#windows.length > 0 ? toChunk(this.#windows.splice(0).flatMap(unpacked)) : undefined
    if (chunk) {
      const recent = this.#chunks.filter(({ upTo }) => upTo > this.count - OWN_WINDOWS).slice(-OWN_WINDOWS / 10)
      this.#chunks = [...recent, { json: JSON.stringify(chunk), upTo: this.count }]
    }
    if (!store) return
    const owner = { id: me.id, dyno: me.dyno, type: me.type, pid: me.pid, release: me.release }
    const { jobNames } = this
    const threads = hasThreads() ? { hasThreads: true } : {}
    await saveHistory(store, owner, { ...timeline.snapshot(limits.limitBytes), jobNames, ...threads }, chunk)
  }

  /** This process's evidence, from when `count` was `since`, with that of `others`. */
  examine(since = 0, others: Window[][] = []): Findings {
    const { findSuspects } = require('./analysis/suspects.js') as typeof import('./analysis/suspects.js')
    const chunks = this.#chunks.flatMap(({ json, upTo }) => (upTo > since ? json : []))
    return findSuspects([[...chunks, ...this.#windows].flatMap(unpacked), ...others], WINDOWS_EXAMINED)
  }

  /** With what Redis quickly gives of its peers' evidence. Undefined where there is none. */
  async examineAll(): Promise<Findings | undefined> {
    const others = (await tryWithin(READ_MS, () => this.#otherLives())) ?? []
    return this.count + others.flat().length > 0 ? this.examine(0, others) : undefined
  }

  async stop(): Promise<void> {
    this.recorder.stop()
    await tryWithin(500, () => this.flush())
  }

  async #otherLives(): Promise<Window[][]> {
    const { me } = this.needs.config
    const store = this.needs.store()
    if (!store) return []
    const peers = (await listHistories(store)).filter(
      (peer) => peer.id !== me.id && peer.type === me.type && peer.release === me.release,
    )
    return Promise.all(
      peers.slice(0, OTHER_LIVES).map(async ({ id }) => (await readChunks<Chunk>(store, id)).flatMap(fromChunk)),
    )
  }
}

interface Edge {
  at: number
  holdings: Footprint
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
    private readonly core: Pick<Core, 'jobs' | 'safely'>,
    private readonly onWindow: (window: Window) => void,
  ) {
    this.stop = onFullCollection(
      core.safely(() => {
        if (this.isForced || performance.now() - (this.#last?.at ?? 0) < SHORTEST_WINDOW_MS) return
        const heapBytes = keptHeapBytes(false) - (this.marking?.heldBytes() ?? 0)
        this.close({ heapBytes, bufferBytes: getHeapStatistics().external_memory }, false)
      }),
    )
  }

  note({ name, queue, runs }: EndedRuns): void {
    if (runs === 0) return
    this.marking?.tally.add(name, queue, runs)
    this.tally.add(name, queue, runs)
  }

  get running(): Map<string, number> {
    const running = new Map<string, number>()
    addCounts(
      running,
      this.core.jobs.runs.map(({ job }) => [keyOf(String(job.name), job.queue), 1]),
    )
    return running
  }

  close(holdings: Footprint, exact: boolean): void {
    this.core.jobs.tellEnded()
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

/** The sandboxes of this process. Only a watch asks anything of them. */
export class Sandboxes {
  /** Set by a watch. */
  beforeJob: ((sandbox: Sandbox, job: JobName) => void) | undefined
  onMessage: ((sandbox: Sandbox, message: unknown) => void) | undefined
  readonly #all = new Set<Sandbox>()

  constructor(private readonly safely: Core['safely']) {}

  add(sandbox: Sandbox): (job: JobName) => void {
    this.#all.add(sandbox)
    sandbox.onExit(() => this.#all.delete(sandbox))
    sandbox.onMessage(this.safely((message) => this.onMessage?.(sandbox, message)))
    return (job) => this.beforeJob?.(sandbox, job)
  }

  has(sandbox: Sandbox): boolean {
    return this.#all.has(sandbox)
  }

  get pids(): number[] {
    return [...this.#all].flatMap(({ pid }) => pid ?? [])
  }

  get hasThreads(): boolean {
    return this.pids.length < this.#all.size
  }
}
