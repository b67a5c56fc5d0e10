// How much a dyno will grow before a restart that begins now has drained it. Pure: the time is passed in.

/** The short one sees a fast leak at once, and the long one a slow leak through the noise. */
const WINDOWS_MS = [3000, 12_000, 48_000]
const KEPT_MS = 50_000
const SAMPLE_MS = 250
/** A rate is trusted for this many times the span in which it was seen. */
const REACH = 4
/** For the next check, the collection, the call and the SIGTERM. */
const RESTART_MS = 5000

export interface GrowthSample {
  bytes: number
  /** How long a drain would take, going by the jobs that run now. */
  drainMs: number
}

export class Growth {
  #samples: (GrowthSample & { at: number })[] = []
  #aheadBytes = 0
  #bytesPerMs = 0

  get aheadBytes(): number {
    return this.#aheadBytes
  }

  /** Just now. */
  get bytesPerMs(): number {
    return this.#bytesPerMs
  }

  note(at: number, read: () => GrowthSample): void {
    if (at - (this.#samples.at(-1)?.at ?? Number.NEGATIVE_INFINITY) < SAMPLE_MS) return
    this.#samples.push({ at, ...read() })
    while (at - (this.#samples[1]?.at ?? at) > KEPT_MS) this.#samples.shift()
    const horizonMs = RESTART_MS + Math.max(...this.#samples.map(({ drainMs }) => drainMs))
    this.#bytesPerMs = this.#rate(at, Math.min(...WINDOWS_MS))
    this.#aheadBytes = Math.max(0, ...WINDOWS_MS.map((ms) => this.#rate(at, ms) * Math.min(horizonMs, REACH * ms)))
  }

  /** Bytes a millisecond. One step is no rate: it must show in two thirds of the window. */
  #rate(now: number, windowMs: number): number {
    const marks = [3, 2, 1, 0].flatMap(
      (thirds) => this.#samples.findLast(({ at }) => at <= now - (thirds * windowMs) / 3) ?? [],
    )
    if (marks.length < 4) return 0
    const between = (from: number, to: number): number => {
      const [first, last] = [marks[from], marks[to]]
      return first && last && last !== first ? (last.bytes - first.bytes) / (last.at - first.at) : 0
    }
    const [, median = 0] = [between(0, 1), between(1, 2), between(2, 3)].sort((a, b) => a - b)
    return Math.min(median, between(0, 3))
  }
}
