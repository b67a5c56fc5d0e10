// `expectNoLeak`: calls a function many times, and fails the test if its memory is not freed.
import { performance } from 'node:perf_hooks'
import { getHeapStatistics } from 'node:v8'
import { count, formatBytes, KB, MB } from '../../../base/text.js'
import { ignore, nextTurn, stayAlive } from '../../../base/time.js'
import { gate } from '../../../intrusion/gate.js'
import { heapLimitBytes, keptHeapBytes } from '../../../machine/heap.js'
import {
  entriesInWords,
  type Holder,
  holderInWords,
  NO_HOLDER,
  type Place,
  placeInWords,
} from '../analysis/findings.js'
import { HOUR_MS } from '../analysis/measured.js'
import { mainLineIn, placeOf } from '../analysis/merge.js'
import { type Growth, growthOf } from '../growth.js'
import { HolderSearch } from '../holders/search.js'
import { Tracer } from '../lines/tracer.js'

export interface NoLeakOptions {
  /**
   * How long to call the function while its memory keeps growing, in milliseconds. Raise it for a cache that needs longer
   * to fill. The default is 3000, and up to twice that is used where the result is in doubt.
   */
  durationMs?: number
  /** A function that keeps no more than this for each call passes. The default is 0. */
  maxBytesPerCall?: number
}

const PURPOSE = 'a test'
const WARM_UP_CALLS = 3
const WALK_MS = 500
/** A round is some batches of calls, and then a garbage collection. Uneven batches tell calls from the clock. */
const BATCHES = [1, 3, 2, 0, 3, 1]
const ROUND = { ms: 200, bytes: 24 * MB, least: 3 }
/** The line is traced early, since V8 later inlines the function into its caller. */
const EARLY_CALLS = 100
/** With this many late calls and no growth, it need not use all of its time. */
const ENOUGH_CALLS = 4000
/** Growth of less than this, with no holder, may still be code that warms up. */
const PLAIN_BYTES = 4 * MB
/** Growth of this much that is uneven may be a leak on a rare path. */
const DOUBTFUL_BYTES = 0.9 * MB
/** A cache may not be full after this few calls. */
const FEW_CALLS = 5000
const MOST_KEPT_BYTES = 200 * MB

/** They share one heap, so they run one at a time. */
let earlier: Promise<unknown> = Promise.resolve()

/**
 * Calls `fn` again and again, one call at a time, with the call's number from 1 on. Rejects if its memory keeps growing,
 * with the bytes kept a call, what holds them and where they were allocated.
 */
export async function expectNoLeak(fn: (call: number) => unknown, options: NoLeakOptions = {}): Promise<void> {
  const { durationMs = 3000, maxBytesPerCall = 0, ...unknown } = options
  const [typo] = Object.keys(unknown)
  if (typeof fn !== 'function') throw new TypeError('expectNoLeak needs a function, as in expectNoLeak((n) => job(n)).')
  if (typo) throw new TypeError(`expectNoLeak has no option "${typo}". Its options are durationMs and maxBytesPerCall.`)
  for (const [name, value] of Object.entries({ durationMs, maxBytesPerCall }))
    if (!Number.isFinite(value) || value < 0) throw new TypeError(`expectNoLeak's ${name} must be a number, 0 or more.`)
  const checked = earlier.then(() => new LeakTest(fn, durationMs, maxBytesPerCall).run()).finally(stayAlive())
  earlier = checked.catch(ignore)
  const leak = await checked
  if (leak) throw Object.assign(new Error(leak.message), leak.facts, { name: 'MemoryLeakError' })
}

class LeakTest {
  readonly #search = new HolderSearch(PURPOSE, [this])
  readonly #readings: CallReading[] = []
  #calls = 0
  #tracer: Tracer | undefined
  #tracedAt = 0
  #place: Place | undefined

  constructor(
    private readonly fn: (call: number) => unknown,
    private readonly durationMs: number,
    private readonly maxBytesPerCall: number,
  ) {}

  async run(): Promise<{ message: string; facts: object } | undefined> {
    const startedAt = performance.now()
    await this.#call(WARM_UP_CALLS)
    await this.#search.walk([this.fn], WALK_MS)
    this.#tracer = startTracer()
    this.#tracedAt = performance.now()
    try {
      const growth = await this.#measure(startedAt)
      if (!growth) return undefined
      const holders = (await this.#search.holders()).filter((holder) => growth.isLeak || holder.jobs.length > 0)
      const [holder] = holders
      const bytesPerCall = Math.max(0, Math.round(growth.bytesPerCall))
      if (!(growth.isLeak || holder) || (this.maxBytesPerCall > 0 && bytesPerCall <= this.maxBytesPerCall))
        return undefined
      const place = this.#place?.line ? this.#place : await this.#trace()
      const [held, ...advice] = holder ? holderLines(holder, this.#calls) : [NO_HOLDER]
      const message = [
        `The function keeps ${growth.isLeak || bytesPerCall >= KB ? formatBytes(bytesPerCall) : 'a little memory'} a call, over ${count(this.#calls, 'call')}.`,
        held,
        ...(place.line ? [`Allocated at ${placeInWords(place)}.`] : []),
        ...advice,
      ].join('\n')
      return { message, facts: { bytesPerCall, heldBy: holder && holderInWords(holder), line: place.line } }
    } finally {
      this.#tracer?.stop()
      this.#search.stop()
    }
  }

  /** Undefined as soon as nothing grows. */
  async #measure(startedAt: number): Promise<CallGrowth | undefined> {
    const mostBytes = (await this.#read()) + Math.min(MOST_KEPT_BYTES, heapLimitBytes() / 5)
    for (let [round, times] = [1, 1]; ; round++) {
      const [roundAt, before] = [performance.now(), this.#readings.at(-1)?.bytes ?? 0]
      for (const calls of BATCHES) {
        await this.#call(calls * times)
        this.#search.note({ finished: new Map([['call', calls * times]]), running: new Map() })
      }
      const tookMs = performance.now() - roundAt
      const bytes = await this.#read()
      times = Math.ceil(times * Math.min(4, ROUND.ms / tookMs, ROUND.bytes / Math.max(1, bytes - before)))

      const growth = growthIn(this.#readings)
      if (this.#calls > EARLY_CALLS && growth.isLeak) this.#place ??= await this.#trace()
      const { isAnyGrowing } = this.#search
      const isFlat = growth.bytes <= NOISE_BYTES && !isAnyGrowing
      const isInDoubt = growth.isLeak ? !isAnyGrowing && growth.bytes < PLAIN_BYTES : growth.bytes > DOUBTFUL_BYTES
      const isOver = performance.now() - startedAt > this.durationMs * (isInDoubt ? 2 : 1) || bytes > mostBytes
      if (round < ROUND.least) continue
      if (isFlat && (isOver || growth.calls >= ENOUGH_CALLS)) return undefined
      if (isOver) return growth
    }
  }

  async #trace(): Promise<Place> {
    const keptBytes = (this.#readings.at(-1)?.bytes ?? 0) - (this.#readings[0]?.bytes ?? 0)
    const bytesPerHour = (keptBytes * HOUR_MS) / (performance.now() - this.#tracedAt)
    const { lines = [] } = (await this.#tracer?.trace(PURPOSE)) ?? {}
    return placeOf(mainLineIn(lines, bytesPerHour))
  }

  async #call(times: number): Promise<void> {
    const { fn } = this
    for (let done = 0; done < times; done++) await fn(++this.#calls)
    await nextTurn()
  }

  /** Twice, since a first collection only starts what finalizers and a test runner's hooks then let go. */
  async #read(): Promise<number> {
    for (let collections = 0; collections < 2; collections++) {
      await gate.afterDueTimers()
      if (gate.collect(PURPOSE)) continue
      const why = gate.refusal(PURPOSE)?.text ?? 'Node does not allow a garbage collection'
      throw new Error(`expectNoLeak cannot measure, because ${why}. Raise --max-old-space-size, or test less at once.`)
    }
    const bytes = keptHeapBytes(true) + getHeapStatistics().external_memory
    this.#readings.push({ calls: this.#calls, bytes })
    return bytes
  }
}

function startTracer(): Tracer | undefined {
  try {
    return new Tracer(PURPOSE)
  } catch {
    // Node denies us the inspector. The bytes still decide.
    return undefined
  }
}

function holderLines(holder: Holder, calls: number): string[] {
  const [job] = holder.jobs
  const grows =
    job && !['string', 'buffer'].includes(holder.kind)
      ? ` It grows by ${entriesInWords(job.entriesPerJob)} a call.`
      : ''
  const mayBeCache = holder.hasLimit || (calls < FEW_CALLS && ['Map', 'object'].includes(holder.kind))
  const cache = 'If that is a cache with a limit, make the limit smaller in this test, or raise durationMs.'
  return [`Held by ${holderInWords(holder)}.${grows}`, ...(mayBeCache ? [cache] : [])]
}

// Do these readings of a function's memory show a leak? Pure.

/** Taken after a garbage collection. */
export interface CallReading {
  calls: number
  bytes: number
}

/** V8 keeps this much now and then for code that it optimises. */
export const NOISE_BYTES = 200 * KB
/** A cache that fills, and code that warms up, keep less with each call. A leak keeps at least this share as much. */
const STEADY = 0.6

export interface CallGrowth {
  /** In the last third or more of the calls. */
  calls: number
  bytes: number
  bytesPerCall: number
  /** It is more than noise, as fast as before, and goes on in the last fifth of the calls. */
  isLeak: boolean
}

/** A leak on a rare path comes in large pieces, between rounds that keep nothing. Its rate is then only rough. */
function isLumpy(readings: CallReading[], from: CallReading): boolean {
  const rises = readings
    .slice(readings.indexOf(from) + 1)
    .map(({ bytes }, index, all) => bytes - (all[index - 1] ?? from).bytes)
  const largest = Math.max(...rises)
  return largest > 2 * NOISE_BYTES && rises.filter((rise) => rise < largest / 20).length >= 2
}

export function growthIn(readings: CallReading[]): CallGrowth {
  const last = readings.at(-1) ?? { calls: 0, bytes: 0 }
  const upTo = (share: number): CallReading => readings.findLast(({ calls }) => calls <= last.calls * share) ?? last
  const over = (...some: CallReading[]): Growth =>
    growthOf(
      some.map(({ calls, bytes }) => [calls, bytes]),
      NOISE_BYTES,
    )
  const late = upTo(2 / 3)
  const middle = upTo(late.calls / last.calls / 2)
  const { bytes, rate, goesOn } = over(late, upTo(0.8), last)
  const earlierRate = middle.calls < late.calls ? over(middle, late).rate : 0
  const isSteady = rate >= earlierRate * (isLumpy(readings, late) ? STEADY / 2 : STEADY) && earlierRate >= rate / 4
  return { calls: last.calls - late.calls, bytes, bytesPerCall: rate, isLeak: isSteady && goesOn }
}
