// Stores a run's latest cursor, at most once a second unless it is asked to.

import type { CursorStore } from '../../adapters/cursors/store.js'
import { formatBytes, KB, messageOf } from '../../base/text.js'
import { after, cancel, tryWithin } from '../../base/time.js'

/** The first write waits too. If it did not, an item that kills its process would be reached by "progress" for ever. */
const WRITE_MS = 1000

interface WriterNeeds {
  store: CursorStore
  latest(): string | undefined
  /** Once, when a cursor is stored that the run did not start from. */
  onProgress(): unknown
  onError(error: unknown): void
}

export class CursorWriter {
  isLost = false
  /** The last write failed, or has had no answer in time. */
  isFailing = false
  dueAt = performance.now() + WRITE_MS
  #stored: string | undefined
  #writing: Promise<void> | undefined
  #timer: NodeJS.Timeout | undefined
  #hasProgress = false
  #isStopped = false

  constructor(private readonly needs: WriterNeeds) {
    this.#stored = needs.latest()
  }

  /** The next save may be long in coming. */
  writeWhenDue(): void {
    this.#timer ??= after(this.dueAt - performance.now() + 1, () => {
      this.#timer = undefined
      if (this.#isUpToDate) return
      if (this.#writing) this.dueAt = performance.now() + WRITE_MS
      if (performance.now() < this.dueAt) this.writeWhenDue()
      else void this.flush(WRITE_MS).then((isStored) => isStored || this.writeWhenDue())
    })
  }

  /** True once the latest cursor is stored. A write that is late goes on, and only the last flush waits for it again. */
  async flush(timeoutMs: number, isLast = false): Promise<boolean> {
    this.dueAt = performance.now() + WRITE_MS
    if (this.#writing && this.isFailing && !isLast) return false
    const json = this.needs.latest()
    await tryWithin(timeoutMs, async () => {
      while (this.#writing) await this.#writing
      const latest = this.needs.latest()
      if (latest === undefined || latest === this.#stored || this.isLost) return
      this.#writing = this.#write(latest).finally(() => {
        this.#writing = undefined
      })
      await this.#writing
    })
    return this.#stored === json || this.#stored === this.needs.latest()
  }

  stop(): void {
    this.#isStopped = true
  }

  get #isUpToDate(): boolean {
    return this.#isStopped || this.isLost || this.#stored === this.needs.latest()
  }

  async #write(json: string): Promise<void> {
    const { store, onProgress, onError } = this.needs
    const late = after(WRITE_MS, () => Object.assign(this, { isFailing: true }))
    try {
      this.isLost = !(await store.write(json))
      this.isFailing = false
      if (this.isLost) return
      this.#stored = json
      if (!this.#hasProgress) await onProgress()
      this.#hasProgress = true
    } catch (error) {
      if (!this.isFailing) onError(error)
      this.isFailing = true
    } finally {
      cancel(late)
    }
  }
}

/** It is written each second, to the Redis or Postgres that holds the queue. */
const MOST_BYTES = 16 * KB

/** A copy, so that a later change to an object is not taken for saved. Throws unless it would come back. */
export function jsonOf(cursor: unknown): string {
  let json: string | undefined
  try {
    json = JSON.stringify(cursor)
  } catch (error) {
    throw notJson(messageOf(error).split('\n')[0] ?? '')
  }
  if (json === undefined) throw notJson(`it is ${typeof cursor}`)
  // What JSON cannot hold turns into one of these.
  if (json.includes('{}') || json.includes('null')) JSON.stringify(cursor, refuseLoss)
  if (json.length > MOST_BYTES / 3 && Buffer.byteLength(json) > MOST_BYTES) {
    throw new RangeError(
      `heroku-jobs: this cursor has ${Buffer.byteLength(json)} bytes as JSON, and the most is ${formatBytes(MOST_BYTES)}. Save a position, such as the last id, and not the data.`,
    )
  }
  return json
}

function refuseLoss(_key: string, value: unknown): unknown {
  if (typeof value === 'number' && !Number.isFinite(value)) throw notJson(`it holds ${value}`)
  if (value instanceof Map || value instanceof Set || value instanceof Promise)
    throw notJson(`it holds a ${value.constructor.name}`)
  return value
}

function notJson(why: string): Error {
  return new TypeError(
    `heroku-jobs: a cursor is a JSON value, and this is none (${why}). Save a number, a string or a plain object.`,
  )
}
