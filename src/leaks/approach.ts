// Is this process on its way to its limit? Pure: sizes and times are passed in.
import { MB } from '../base/text.js'

/** The lowest reading of each part of a span is what was kept. The parts of each span are twice those of the last. */
const SHORTEST_PART_MS = 900
const SPANS = 14
const PARTS = 4
/** Shares of the memory between its base and its limit. A process that only warms up seldom takes this much. */
const USED = { share: 0.25, forShortestSpan: 0.33 }
const RISEN = { share: 0.05, bytes: 8 * MB }

export class Approach {
  readonly #spans = Array.from({ length: SPANS }, (_, index) => ({
    partMs: SHORTEST_PART_MS * 2 ** index,
    partAt: Number.NEGATIVE_INFINITY,
    lows: [] as number[],
  }))

  constructor(private baseBytes: number) {}

  note(at: number, bytes: number): void {
    for (const span of this.#spans) {
      const { lows } = span
      if (at - span.partAt < span.partMs) lows[lows.length - 1] = Math.min(lows.at(-1) ?? bytes, bytes)
      else {
        span.partAt = at
        if (lows.push(bytes) > PARTS + 1) lows.shift()
      }
    }
  }

  /** Growth up to here is explained. */
  rebase(bytes: number): void {
    this.baseBytes = bytes
  }

  /** One step is no approach, and nor is growth that has ended. */
  isUnderWay(bytes: number, leftBytes: number): boolean {
    const grownBytes = bytes - this.baseBytes
    const roomBytes = grownBytes + Math.max(0, leftBytes)
    if (grownBytes < roomBytes * USED.share) return false
    return this.#spans.slice(grownBytes < roomBytes * USED.forShortestSpan ? 1 : 0).some(({ lows }) => {
      const rises = lows.slice(1, PARTS).map((low, index) => low - (lows[index] ?? low))
      const risenBytes = rises.reduce((sum, rise) => sum + rise, 0)
      const isStillThere = bytes >= (lows[PARTS - 1] ?? 0)
      return (
        lows.length > PARTS &&
        isStillThere &&
        risenBytes > Math.max(RISEN.bytes, roomBytes * RISEN.share) &&
        rises.every((rise) => rise > risenBytes / 10)
      )
    })
  }
}
