// Is the JavaScript heap on its way to V8's limit? Only what outlives a collection counts.
import { MB } from '../../base/text.js'

// Shares of the limit. From 80% on, V8 gives up once collections stop helping.
export const WATCHED = 0.78
/** A watched heap is over once it has grown by this much, or has too little free space for its jobs. */
const GROWN = 0.02
const LEAST_ROOM = { share: 0.1, bytes: 24 * MB }
const URGENT = 0.92
/** V8 collects when garbage fills half of the free heap, so more than this is not just garbage. */
const CROWDED = 0.7
/** The time between our collections doubles while the heap sets no new high. */
const GAP_MS = { least: 1000, most: 60_000 }

/** Pure: sizes and times are passed in. */
export class HeapWatch {
  /** After the last collection. */
  liveBytes = 0
  #nowBytes = 0
  #bootBytes = 0
  #highestBytes = 0
  /** The least since it came to be watched. */
  #watchedFromBytes = Number.POSITIVE_INFINITY
  /** With its garbage, if the last collection was skipped. */
  #uncollectedBytes = 0
  #isRising = false
  #wasCrowded = false
  #gapMs = GAP_MS.least
  #collectedAt = Number.NEGATIVE_INFINITY

  constructor(readonly limitBytes: number) {}

  noteBoot(bytes: number): void {
    this.#bootBytes = bytes
  }

  /** With its garbage, so the live heap is no larger. */
  note(bytes: number): void {
    this.#nowBytes = bytes
    this.liveBytes = Math.min(this.liveBytes, bytes)
    this.#bootBytes = Math.min(this.#bootBytes, bytes)
    if (!this.isWatched) this.#watchedFromBytes = Number.POSITIVE_INFINITY
  }

  noteCollection(bytes: number, now: number): void {
    this.#wasCrowded = this.#isCrowded
    this.#uncollectedBytes = 0
    this.liveBytes = bytes
    this.note(bytes)
    if (this.isWatched) this.#watchedFromBytes = Math.min(this.#watchedFromBytes, bytes)
    this.#isRising = bytes > this.#highestBytes + (this.limitBytes * GROWN) / 2
    if (this.#isRising) this.#highestBytes = bytes
    this.#gapMs = this.#isRising ? GAP_MS.least : Math.min(GAP_MS.most, 2 * this.#gapMs)
    this.#collectedAt = now
  }

  /**
   * In place of a collection that the host could not afford. It goes by V8's own last one. And as V8 collects before
   * garbage fills half of the free heap, the old generation's size sets a floor.
   */
  noteSkipped(oldBytes: number, afterV8sOwnBytes: number, now: number): void {
    const nowBytes = this.#nowBytes
    // One that is filling up this fast would crash before V8's next collection has told us more.
    const isFilling = this.isWatched && this.#isRising && now - this.#collectedAt < GAP_MS.least
    const liveBytes =
      isFilling && this.#isFullAt(oldBytes) ? oldBytes : Math.max(afterV8sOwnBytes, 2 * oldBytes - this.limitBytes)
    const wasAtMostBytes = this.#uncollectedBytes
    this.noteCollection(Math.min(oldBytes, liveBytes), now)
    this.#nowBytes = nowBytes
    this.#uncollectedBytes = Math.max(oldBytes, nowBytes)
    if (this.isWatched && wasAtMostBytes >= this.limitBytes * WATCHED)
      this.#watchedFromBytes = Math.min(this.#watchedFromBytes, wasAtMostBytes)
  }

  /** `mayCollect` is true when collections have not used up their share of the time. */
  needsCollection(now: number, mayCollect: boolean): boolean {
    if (this.#nowBytes < this.limitBytes * WATCHED) return false
    // A heap can fill within a second. Each of these collections needs a new high before it, so they are few.
    const isAbove = (bytes: number): boolean => this.#nowBytes > bytes + this.limitBytes * GROWN
    const mayHaveGrown =
      (this.#isRising && isAbove(this.liveBytes)) || (this.#uncollectedBytes > 0 && isAbove(this.#uncollectedBytes))
    return (
      mayHaveGrown || now - this.#collectedAt >= this.#gapMs || (this.#isCrowded && (mayCollect || !this.#wasCrowded))
    )
  }

  get #isCrowded(): boolean {
    return this.#nowBytes > this.liveBytes + (this.limitBytes - this.liveBytes) * CROWDED
  }

  get isWatched(): boolean {
    return this.liveBytes >= this.limitBytes * WATCHED
  }

  get isOver(): boolean {
    const { liveBytes, limitBytes } = this
    // A new process would start as large as this one did.
    const isBeyondBoot = liveBytes - this.#bootBytes > (limitBytes - this.#bootBytes) / 3
    const hasGrown = liveBytes > this.#watchedFromBytes + limitBytes * GROWN
    return this.isWatched && isBeyondBoot && (hasGrown || this.#isFullAt(liveBytes))
  }

  #isFullAt(bytes: number): boolean {
    return this.limitBytes - bytes < Math.max(this.limitBytes * LEAST_ROOM.share, LEAST_ROOM.bytes)
  }

  get isUrgent(): boolean {
    return this.isOver && this.liveBytes >= this.limitBytes * URGENT
  }
}
