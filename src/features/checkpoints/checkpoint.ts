// One run's checkpoint: `save` keeps the cursor, and ends the run when its process takes no more jobs.

import type { CursorStore } from '../../adapters/cursors/store.js'
import { ignore, nextTurn, steadyNow, tryWithin } from '../../base/time.js'
import type { FollowedRun, RunCheckpoint, Stop } from '../../core/jobs/run.js'
import { CursorWriter, jsonOf } from './cursor.js'

/** Items that never wait would keep signals and orders from arriving. */
const TURN_MS = 25
/** The longest that a job waits for a write. Before a move it is long, since the move needs the same server. */
const PATIENCE_MS = { write: 250, stop: 5000, move: 300_000 }
/** A job that is large from its start would otherwise do one item for each restart for memory. */
const SLOW_START = { leastMs: 5000, timesAsLong: 4 }
const ASK_AGAIN_MS = 1000
const SAVED = Promise.resolve()

const WHY = {
  stop: 'this run ends at its checkpoint, and the job goes on from there. Let this error through.',
  lost: 'this process no longer holds the job. It was cancelled, or may be running elsewhere.',
  over: 'this run of the job has already ended, as after a timeout, so its cursor was not saved.',
}

export class OpenCheckpoint implements RunCheckpoint {
  savedAt: number | undefined
  run: FollowedRun | undefined
  /** A number is kept as it is, which is several times faster. */
  #latest: string | number | undefined
  #store: CursorStore | undefined
  #writer: CursorWriter | undefined
  #lookAt = 0
  #isResumed = false
  #earlyUntil = 0
  #staysUntil = 0
  #stop: { error: Stop; json: string | undefined } | undefined
  /** The app caught the stop, and saved a further item. Throwing again could only make it skip some. */
  #hasGoneOn = false
  #ended: Promise<boolean> | undefined
  #lateSaves = 0

  /** False if the job is not running here. The cursor then stays in memory. */
  async open(store: CursorStore): Promise<boolean> {
    const opened = await store.open(this)
    if (!opened) return false
    this.#latest = opened.json
    this.#isResumed = opened.json !== undefined
    this.#store = store
    this.#writer = new CursorWriter({
      store,
      latest: () => this.json,
      onProgress: () => this.run?.onProgress(),
      onError: (error) => this.run?.onError('store a cursor, so its job keeps running and tries again', error),
    })
    return true
  }

  get json(): string | undefined {
    return this.#latest === undefined ? undefined : String(this.#latest)
  }

  get cursor(): unknown {
    return typeof this.#latest === 'string' ? JSON.parse(this.#latest) : this.#latest
  }

  readonly save = (cursor: unknown): Promise<void> => {
    if (this.#ended) return harmless(this.#refuse(stopError('over'), this.#lateSaves++ > 1))
    try {
      this.#latest = Number.isFinite(cursor) ? (cursor as number) : jsonOf(cursor)
    } catch (error) {
      return Promise.reject(error)
    }
    if (!this.#writer) return SAVED
    this.savedAt = performance.now()
    const isPlain = this.savedAt < this.#lookAt && !this.#stop && !this.#mustStop(this.#writer)
    if (!isPlain) return harmless(this.#look(this.#writer))
    this.#writer.writeWhenDue()
    return SAVED
  }

  stopBehind(error?: unknown): Stop | undefined {
    if (!this.#stop) return undefined
    const isCause = (one: unknown, depth = 0): boolean =>
      one instanceof Error && depth < 10 && (one.name === 'CheckpointError' || isCause(one.cause, depth + 1))
    return !this.#hasGoneOn || this.#stop.error.isLost || isCause(error) ? this.#stop.error : undefined
  }

  async flush(): Promise<void> {
    if (!this.#ended) await this.#writer?.flush(PATIENCE_MS.move, true)
  }

  end(isDone = false): Promise<boolean> {
    this.#writer?.stop()
    this.#ended ??= (isDone ? tryWithin(PATIENCE_MS.write, () => this.#store?.clear?.()) : this.flush()).then(
      () => !this.#writer?.isLost,
    )
    return this.#ended
  }

  lose(): Stop {
    this.#stop = { error: Object.assign(stopError('lost'), { isLost: true }), json: undefined }
    return this.#stop.error
  }

  #mustStop(writer: CursorWriter): boolean {
    const { run, savedAt = 0 } = this
    if (!run || writer.isFailing) return false
    return this.#hasGoneOn || savedAt < this.#staysUntil ? run.isCut() : run.mustStop(savedAt < this.#earlyUntil)
  }

  /** A run that has ended cannot be taken up again, so this is asked first. */
  async #canGoBack(): Promise<boolean> {
    const { run } = this
    if (!run || run.isCut() || (await tryWithin(PATIENCE_MS.stop, run.canGoBack))) return true
    this.#staysUntil = performance.now() + ASK_AGAIN_MS
    return false
  }

  async #look(writer: CursorWriter): Promise<void> {
    const isDue = performance.now() >= writer.dueAt
    if (this.#lookAt === 0 && this.#isResumed) this.#noteStart()
    this.#hasGoneOn ||= this.#stop !== undefined && this.#stop.json !== this.json
    if (this.run && performance.now() >= this.#lookAt && !this.#mustStop(writer)) {
      // The first may come before Node has looked at its signals and sockets.
      await nextTurn()
      await nextTurn()
    }
    const stops = this.#mustStop(writer) && (await this.#canGoBack())
    const isStored = (stops || isDue) && (await writer.flush(stops ? PATIENCE_MS.stop : PATIENCE_MS.write))
    if (!isStored) writer.writeWhenDue()
    this.#lookAt = Math.min(writer.dueAt, this.run ? performance.now() + TURN_MS : writer.dueAt)
    if (writer.isLost) return this.#refuse(this.lose(), this.#hasGoneOn)
    if (!stops || !isStored) return
    this.#stop ??= { error: stopError('stop'), json: this.json }
    return this.#refuse(this.#stop.error, this.#hasGoneOn)
  }

  #noteStart(): void {
    const startMs = steadyNow() - (this.run?.startedAt ?? steadyNow())
    if (startMs > SLOW_START.leastMs) this.#earlyUntil = performance.now() + startMs * SLOW_START.timesAsLong
  }

  /** Code that catches the error would run items that are no longer its own, so it is left waiting for good. */
  #refuse(error: Stop, isCaught = false): Promise<void> {
    if (!isCaught || !this.run) return Promise.reject(error)
    if (!this.#ended) this.run.handBack(error)
    return new Promise(ignore)
  }
}

/** A save that the app does not await must not crash it in the first quiet. */
function harmless(saving: Promise<void>): Promise<void> {
  saving.catch(ignore)
  return saving
}

function stopError(why: keyof typeof WHY): Stop {
  return Object.assign(new Error(`heroku-jobs: ${WHY[why]}`), { name: 'CheckpointError' })
}
