// Memory is over MAX_RSS, or the heap is near V8's limit, even after a garbage collection if one is affordable.

import { formatBytes, MB } from '../../base/text.js'
import { cancel, every, ignore, sleep, steadyNow, tryWithin, within } from '../../base/time.js'
import type { Cause } from '../../fleet/orders.js'
import { gate } from '../../intrusion/gate.js'
import { CollectionPace, waitsForV8 } from '../../memory/collection-pace.js'
import { bytesSinceFullCollection, lastFullCollection } from '../../memory/collections.js'
import type { Reading } from '../../memory/gauge.js'
import { heapPageBytes, oldPageBytes } from '../../memory/heap.js'
import type { Limits } from '../../memory/limits.js'
import type { JobRef } from '../../memory/timeline.js'
import { type Excess, excessOf, limitedBytesOf } from '../../memory/verdict.js'
import type { ForCauses, Monitor } from './cause.js'

/** Jobs that end within this time share one reading. One that is over at once has had no time to grow by much. */
const SHARE_MS = { usual: 25, instant: 100 }
const INSTANT_MS = 2
const REFRESH_MS = 1000
const REFRESH_WITH_CHILDREN_MS = 100
const LONGEST_MEASURE_MS = 5000
/** The longest that a finished job waits while we decide whether its worker takes another. */
const HOLD_MS = { collection: 1000, decision: 250, nearHeapLimit: 2000 }

type Needs = Pick<ForCauses, 'config' | 'log' | 'meter' | 'restarts' | 'briefing'>

export function monitor(needs: Needs): Monitor {
  return new MemoryCheck(needs)
}

class MemoryCheck implements Monitor {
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

  afterJob(job: JobRef, now: number, tookMs: number): Promise<unknown> | undefined {
    const shareMs = tookMs < INSTANT_MS ? SHARE_MS.instant : SHARE_MS.usual
    if (this.#held || now - this.#readAt < shareMs) return this.#held
    const { meter } = this.needs
    this.#readAt = now
    meter.read()
    meter.noteRise(now, job)
    const refreshMs = meter.hasChildren ? REFRESH_WITH_CHILDREN_MS : REFRESH_MS
    if (now - this.#refreshAt >= refreshMs) this.#refresh(false, job).catch(ignore)
    return this.#check()
  }

  stop(): void {
    cancel(this.#timer)
  }

  async #refresh(isTick: boolean, ended?: JobRef): Promise<void> {
    const { meter } = this.needs
    this.#refreshAt = steadyNow()
    await meter.refresh()
    meter.noteRise(steadyNow(), ended)
    if (isTick) meter.notePoint()
    await meter.readOthers()
    await this.#check()
  }

  #excess(): Excess | undefined {
    const { config, meter } = this.needs
    const { heap, usage } = meter
    if (heap.isOver) return { kind: 'heap', bytes: heap.liveBytes, limitBytes: heap.limitBytes }
    // Under a manager, it is for the largest child to act on a shared limit.
    return config.limits.isShared && !usage.others.isLargest ? undefined : excessOf(usage, config.limits)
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
    meter.notePoint()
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
