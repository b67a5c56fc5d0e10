// Memory is over MAX_RSS, or the heap is near V8's limit, even after a garbage collection if one is affordable.
import { formatBytes, MB } from '../../base/text.js'
import { cancel, every, ignore, sleep, steadyNow, tryWithin, within } from '../../base/time.js'
import { gate } from '../../intrusion/gate.js'
import { bytesSinceFullCollection, heapPageBytes, lastFullCollection, oldPageBytes } from '../../machine/heap.js'
import { type Cause, PICK_UP_MS } from '../fleet/orders.js'
import type { JobFacts } from '../jobs/job.js'
import type { Briefing } from '../managed/channel.js'
import type { Config } from '../process/config.js'
import type { ProcessLog } from '../process/log.js'
import type { RestartRequests } from '../restart/requests.js'
import type { Reading } from './gauge.js'
import { type Excess, excessOf, isCloseToQuota, type Limits, limitedBytesOf } from './limits.js'
import type { MemoryMeter } from './meter.js'

/** Jobs that end within this time share one reading. One that is over at once has had no time to grow by much. */
const SHARE_MS = { usual: 25, instant: 100 }
const INSTANT_MS = 2
const REFRESH_MS = 1000
const REFRESH_WITH_CHILDREN_MS = 100
const LONGEST_MEASURE_MS = 5000
/** The longest that a finished job waits while we decide whether its worker takes another. */
const HOLD_MS = { collection: 1000, decision: 250, nearHeapLimit: 2000 }

interface Needs {
  config: Config
  log: ProcessLog
  meter: MemoryMeter
  restarts: Pick<RestartRequests, 'isOpenFor' | 'request'>
  briefing: Briefing | undefined
  onReading(isPoint: boolean, ended?: JobFacts): void
  passingBytes(): number
}

export class MemoryCheck {
  #readAt = 0
  #refreshAt = 0
  readonly #pace = new CollectionPace()
  #isCollecting = false
  /** Since when it has been over its limit with no collection that the host could afford. */
  #refusedSince: number | undefined
  #hasSaidOverFromBoot = false
  #held: Promise<unknown> | undefined
  #timer: NodeJS.Timeout | undefined

  constructor(private readonly needs: Needs) {}

  update(): void {
    const { config, log, meter } = this.needs
    cancel(this.#timer)
    this.#timer = every(config.settings.checkMs, () => {
      meter.endBoot()
      this.#refresh(true).catch((error) => log.onError('check memory', error))
    })
  }

  /** On every job's path. A promise from it holds the job's result back, so that its queue fetches no next job. */
  afterJob(job: JobFacts, now: number, tookMs: number): Promise<unknown> | undefined {
    const shareMs = tookMs < INSTANT_MS ? SHARE_MS.instant : SHARE_MS.usual
    if (this.#held || now - this.#readAt < shareMs) return this.#held
    const { meter } = this.needs
    this.#readAt = now
    meter.read()
    this.needs.onReading(false, job)
    const refreshMs = meter.hasChildren ? REFRESH_WITH_CHILDREN_MS : REFRESH_MS
    if (now - this.#refreshAt >= refreshMs) this.#refresh(false, job).catch(ignore)
    return this.#check()
  }

  stop(): void {
    cancel(this.#timer)
  }

  async #refresh(isTick: boolean, ended?: JobFacts): Promise<void> {
    const { meter } = this.needs
    this.#refreshAt = steadyNow()
    await meter.refresh()
    this.needs.onReading(isTick, ended)
    await meter.readOthers()
    await this.#check()
  }

  #excess(): Excess | undefined {
    const { config, meter } = this.needs
    const { heap, usage } = meter
    if (heap.isOver) return { kind: 'heap', bytes: heap.liveBytes, limitBytes: heap.limitBytes }
    // Under a manager, it is for the largest child to act on a shared limit.
    const excess = config.limits.isShared && !usage.others.isLargest ? undefined : excessOf(usage, config.limits)
    return excess && excess.bytes - this.needs.passingBytes() > excess.limitBytes ? excess : undefined
  }

  #check(): Promise<unknown> | undefined {
    const { config, log, meter, restarts } = this.needs
    if (this.#held || this.#isCollecting || meter.isBooting || config.limits.limitBytes === undefined) return this.#held
    const excess = this.#excess()
    if (!excess) this.#refusedSince = undefined
    if (!excess && this.#hasSaidOverFromBoot) meter.takeReadingAsBoot()
    this.#hasSaidOverFromBoot &&= excess !== undefined
    const now = steadyNow()
    const turn = this.#pace.turnAt(now, excess !== undefined && meter.isUrgent)
    const mayRestart = excess && !(excess.bootBytes && this.#hasSaidOverFromBoot) && restarts.isOpenFor(excess.kind)
    // The heap is followed during a restart too, which waits for nothing once that is urgent.
    const collects = (mayRestart && turn === 'now') || meter.heap.needsCollection(now, turn === 'now')
    if (!collects && !(mayRestart && turn === 'too late')) return undefined
    const collected = this.#collect(collects)
    const decided = collected.then(() => this.#decide()).catch((error) => log.onError('check memory', error))
    // Near V8's limit, a few more jobs would crash the process.
    const holdMs = (): number => (meter.heap.isWatched ? HOLD_MS.nearHeapLimit : HOLD_MS.decision)
    const isCrowded = gate.spareHeapBytes === 0
    this.#held = tryWithin(HOLD_MS.collection + (isCrowded ? HOLD_MS.nearHeapLimit : 0), () => collected)
      .then(() => within(holdMs(), decided))
      .then(() => {
        this.#held = undefined
      })
    return this.#held
  }

  /** A passing spike is garbage, so collect it if the host can afford that, and read again. */
  async #collect(isWanted = true): Promise<void> {
    const { meter } = this.needs
    let tookMs = 0
    this.#isCollecting = true
    try {
      tookMs = isWanted ? await gate.collectThoroughly('the memory check') : 0
      if (isWanted) this.#refusedSince = tookMs > 0 ? undefined : (this.#refusedSince ?? steadyNow())
      if (tookMs > 0) meter.heap.noteCollection(heapPageBytes(), steadyNow())
      else meter.heap.noteSkipped(oldPageBytes(), lastFullCollection().heapBytes, steadyNow())
      await within(LONGEST_MEASURE_MS, meter.measure())
      // V8 gives pages back on another thread.
      if (this.#excess() && outsideJavaScript(meter.reading) > outsideJavaScript(meter.boot)) await sleep(10)
    } finally {
      this.#isCollecting = false
      this.#pace.note(steadyNow(), tookMs)
    }
    meter.read()
    this.needs.onReading(true)
    if (meter.reading.bytes < meter.boot.bytes) meter.takeReadingAsBoot()
  }

  async #decide(): Promise<void> {
    const { config, log, meter, restarts, briefing } = this.needs
    const excess = this.#excess()
    if (!excess || (excess.bootBytes && this.#hasSaidOverFromBoot)) return
    if (this.#mayBeGarbage(excess)) return
    const cause = causeOf(excess, config.limits)
    // A recycled child that is too large at once shows that recycling does not help. A new dyno may.
    const recyclingFailed = excess.bootBytes !== undefined && briefing?.replacesRecycled === true
    if (excess.bootBytes && !recyclingFailed) {
      this.#hasSaidOverFromBoot = true
      const message = `${config.me.dyno} ${cause.text}, and used ${formatBytes(excess.bootBytes)} at boot. A restart cannot help, so it keeps working. Raise MAX_RSS.`
      return log.report('error', 'over-from-boot', message, excess)
    }
    const isOverByStrays = excess.kind === 'memory' && !config.limits.isShared && meter.usage.bytes <= excess.limitBytes
    await restarts.request({
      cause,
      // Garbage comes and goes while we wait for a turn, so only a clear fall calls the restart off.
      isNeeded: () => this.#excess() !== undefined || (!briefing && this.#isNear(excess)),
      isUrgent: () => meter.isUrgent,
      hasFreeMemory: () => meter.hasFreeMemory,
      recheck: () => this.#collect(),
      mayRecycle: !recyclingFailed && !isOverByStrays,
    })
  }

  #mayBeGarbage({ kind, bytes, limitBytes }: Excess): boolean {
    const { config, meter } = this.needs
    if (kind === 'heap' || this.#refusedSince === undefined || config.settings.dryRun) return false
    const waitedMs = steadyNow() - this.#refusedSince
    return waitsForV8({
      overBytes: bytes - limitBytes,
      newBytes: bytesSinceFullCollection(),
      waitedMs,
      isUrgent: meter.isUrgent,
    })
  }

  #isNear(excess: Excess): boolean {
    const { config, meter } = this.needs
    return excess.kind === 'heap'
      ? meter.heap.isWatched
      : limitedBytesOf(meter.usage, config.limits) > excess.bytes * 0.9
  }
}

function outsideJavaScript({ bytes, heapBytes, bufferBytes }: Reading): number {
  return bytes - heapBytes - bufferBytes
}

function causeOf({ kind, bytes, limitBytes }: Excess, limits: Limits): Cause {
  const text =
    kind === 'heap'
      ? `has a heap of ${formatBytes(bytes)}, near V8's limit (${formatBytes(limitBytes)})`
      : `uses ${formatBytes(Math.ceil(bytes / MB) * MB)}${limits.isShared ? ' in all' : ''}, over MAX_RSS (${formatBytes(limitBytes)})`
  return { kind, text, bytes, limitBytes }
}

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

/** An order to restart follows an R14, or a sibling's restart that it did not live to finish. */
export function restartOnOrders({
  config,
  meter,
  restarts,
}: Pick<Needs, 'config' | 'meter' | 'restarts'>): (cause: Cause) => void {
  // As the last order has it, so that an R14 ends a wait which a threshold's alert began.
  let dynoBytes = 0
  const hasFreeMemory = (): boolean => !isCloseToQuota(dynoBytes, config.limits) && meter.hasFreeMemory
  return (cause) => {
    // An R14 may come with no figure, and means that no memory is free.
    dynoBytes = cause.bytes ?? Number.POSITIVE_INFINITY
    // An R14 comes only where a dyno swaps past its quota, so such a restart takes its turn like any other.
    const isUrgent = (): boolean => cause.bytes !== undefined && meter.isUrgent
    void restarts.request({ cause, isNeeded: () => true, isUrgent, hasFreeMemory, followMs: PICK_UP_MS })
  }
}
