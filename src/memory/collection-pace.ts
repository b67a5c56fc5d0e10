// How often the memory check may force a garbage collection. Pure: times are passed in.

/** At most once a second, and for a twentieth of the time. */
const USUAL = { gapMs: 1000, times: 20 }
/** Close to the quota, a process that a collection has just taken under its limit could be killed in that time. */
const URGENT = { gapMs: 250, times: 2 }
/** Time that was not used is saved up to this much, so that a spike now and then always gets its collection. */
const SAVED_MS = 40_000
/** A process over its limit goes on growing, so it waits no longer than this for a collection. */
const LONGEST_WAIT_MS = 3000

export class CollectionPace {
  #last = { at: Number.NEGATIVE_INFINITY, tookMs: 0 }
  #paidAt = Number.NEGATIVE_INFINITY

  note(now: number, tookMs: number): void {
    this.#last = { at: now, tookMs }
    this.#paidAt = Math.max(this.#paidAt, now - SAVED_MS) + tookMs * USUAL.times
  }

  /** After `too late`, the caller decides without a collection. */
  turnAt(now: number, isUrgent: boolean): 'now' | 'soon' | 'too late' {
    const { at, tookMs } = this.#last
    const { gapMs } = isUrgent ? URGENT : USUAL
    const dueAt = Math.max(at + gapMs, isUrgent ? at + tookMs * URGENT.times : this.#paidAt)
    if (now >= dueAt) return 'now'
    return now >= at + gapMs && dueAt - now > (isUrgent ? gapMs : LONGEST_WAIT_MS) ? 'too late' : 'soon'
  }
}

/** V8 collects the heap of an idle process within about this time. */
const FOR_V8_MS = 30_000

interface Uncollected {
  /** Over its limit. */
  overBytes: number
  /** What its heap and buffers have gained since V8's last full collection. */
  newBytes: number
  waitedMs: number
  isUrgent: boolean
}

/** Where no collection can be forced, V8's own next one tells whether the excess is garbage. */
export function waitsForV8({ overBytes, newBytes, waitedMs, isUrgent }: Uncollected): boolean {
  return newBytes >= overBytes && waitedMs < FOR_V8_MS && !isUrgent
}
