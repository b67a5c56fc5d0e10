// Keeps this process's memory history, and writes it to Redis.
import { every, ignore, keptFor, tryWithin } from '../../base/time.js'
import { FLUSH_MS, listHistories, readChunks, saveHistory } from '../../fleet/history.js'
import type { Store } from '../../fleet/store.js'
import type { Suspect } from '../../leaks/suspects.js'
import { WindowRecorder } from '../../leaks/window-recorder.js'
import { type Chunk, fromChunk, type Tally, toChunk, type Window } from '../../leaks/windows.js'
import type { TimelineRecorder } from '../../memory/timeline.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { Config } from '../process/config.js'

const WINDOWS_A_CHUNK = 25
/** Kept in the process, for when there is no Redis. */
const OWN_CHUNKS = 8
/** Earlier and other processes whose evidence a restart looks at. */
const OTHER_LIVES = 3
const READ_MS = 1000
/** The analysis runs on the app's own thread, so it is kept short. */
const WINDOWS_EXAMINED = 250

const packed = (windows: Window[]): string => JSON.stringify(toChunk(windows))
const unpacked = (json: string): Window[] => fromChunk(JSON.parse(json))

interface Needs {
  config: Config
  jobs: Pick<RunningJobs, 'names'>
  timeline: TimelineRecorder
  store(): Store | undefined
}

export class History {
  readonly tally: Tally
  readonly #recorder: WindowRecorder
  readonly #timer = every(FLUSH_MS, () => this.flush().catch(ignore))
  // Both are kept as JSON. As objects they would be large enough to blur the readings that they hold.
  #windows: string[] = []
  #chunks: string[] = []

  constructor(private readonly needs: Needs) {
    this.#recorder = new WindowRecorder(
      () => needs.jobs.names(),
      (window) => {
        if (this.#windows.push(packed([window])) >= WINDOWS_A_CHUNK) this.flush().catch(ignore)
      },
    )
    this.tally = this.#recorder.tally
  }

  watch(durationMs: number): void {
    this.#recorder.watch(durationMs)
  }

  async flush(): Promise<void> {
    const { me, limits } = this.needs.config
    const store = this.needs.store()
    const chunk = this.#windows.length > 0 ? toChunk(this.#windows.splice(0).flatMap(unpacked)) : undefined
    if (chunk) this.#chunks = [...this.#chunks, JSON.stringify(chunk)].slice(-OWN_CHUNKS)
    const owner = { id: me.id, dyno: me.dyno, type: me.type, pid: me.pid, release: me.release }
    if (store)
      await saveHistory(
        store,
        owner,
        { ...this.needs.timeline.snapshot(limits.limitBytes), jobNames: this.tally.names() },
        chunk,
      )
  }

  /** From this process's evidence, and from what Redis quickly gives of its peers'. */
  async suspects(): Promise<Suspect[]> {
    const others = (await tryWithin(READ_MS, () => this.#otherLives())) ?? []
    const own = [...this.#chunks, ...this.#windows].flatMap(unpacked)
    if (own.length + others.flat().length === 0) return []
    const { findSuspects } = await import('../../leaks/suspects.js')
    return findSuspects([own, ...others], WINDOWS_EXAMINED).suspects
  }

  /** For metrics, which are asked for far more often than they change. */
  readonly recentSuspects = keptFor(FLUSH_MS, () => this.suspects())

  async stop(): Promise<void> {
    this.#recorder.stop()
    clearInterval(this.#timer)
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
