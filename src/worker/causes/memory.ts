// Notices that memory is over the limit. What to do about it is in restart.ts.
import { formatBytes, MB } from '../../base/text.js'
import { every, ignore, sleep, within } from '../../base/time.js'
import type { Cause } from '../../fleet/orders.js'
import type { ProcessRecord } from '../../fleet/registry.js'
import { collectGarbage } from '../../memory/collect.js'
import { Gauge, oldPageBytes, type Reading } from '../../memory/gauge.js'
import { heapLimitBytes } from '../../memory/limits.js'
import { type Excess, excessOf, isUrgent, type Usage } from '../../memory/verdict.js'
import type { Host } from '../host.js'
import type { History } from '../reports/history.js'
import type { Restarter } from '../restart/requests.js'

/** Jobs that end within this time share one reading. */
const SHARE_MS = 25
const REFRESH_MS = 1000
const REFRESH_WITH_CHILDREN_MS = 100
/** We collect garbage at most once a second, and for at most a twentieth of the time. */
const COLLECT_GAP_MS = 1000
const COLLECT_DUTY = 20
const LONGEST_COLLECTION_MS = 5000
/** The longest that a finished job waits while we decide whether its worker takes another. */
const HOLD_MS = 250

export class Monitor {
  readonly #gauge = new Gauge()
  reading: Reading = this.#gauge.read()
  boot: Reading = this.reading
  readonly #heapLimitBytes = heapLimitBytes()
  #others = { bytes: 0, bootBytes: 0, isLargest: true }
  #isBooting = true
  #readAt = 0
  #refreshAt = 0
  #collectAt = 0
  #hasSaidOverFromBoot = false
  #held: Promise<unknown> | undefined
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly host: Host,
    private readonly history: History,
    private readonly restarter: Restarter,
    private readonly siblings: () => ProcessRecord[],
  ) {
    host.jobs.beforeFirst = () => this.#endBoot()
    host.jobs.afterEach = (name, now) => {
      history.tally.add(name)
      return (
        this.#held ?? (now - this.#readAt >= SHARE_MS || now < this.#readAt ? this.#afterJob(name, now) : undefined)
      )
    }
  }

  /** Also applies a new interval. */
  start(): void {
    clearInterval(this.#timer)
    this.#timer = every(this.host.settings.checkMs, () => {
      if (this.#isBooting) this.#endBoot()
      this.#refresh(true).catch((error) => this.host.onError('check memory', error))
    })
  }

  stop(): void {
    clearInterval(this.#timer)
    this.host.jobs.afterEach = undefined
  }

  get isUrgent(): boolean {
    return isUrgent(this.#usage(), this.host.limits)
  }

  read(): Reading {
    this.reading = this.#gauge.read()
    return this.reading
  }

  /** What a new process would use: the reading before the first job, or at the first check. */
  #endBoot(): void {
    this.host.jobs.beforeFirst = undefined
    if (!this.#isBooting) return
    this.#isBooting = false
    this.boot = this.read()
    this.history.timeline.notice(Date.now(), this.boot.bytes, () => [])
  }

  #afterJob(name: string, now: number): Promise<unknown> | undefined {
    this.#readAt = now
    this.history.timeline.notice(now, this.read().bytes, () => [name, ...this.host.jobs.names()])
    const refreshMs = this.#gauge.hasChildren ? REFRESH_WITH_CHILDREN_MS : REFRESH_MS
    if (now - this.#refreshAt >= refreshMs) this.#refresh(false, name).catch(ignore)
    return this.#check()
  }

  async #refresh(isTick: boolean, ended?: string): Promise<void> {
    const { host, history } = this
    this.#refreshAt = Date.now()
    this.reading = await this.#gauge.refresh()
    history.timeline.notice(Date.now(), this.reading.bytes, () => [...(ended ? [ended] : []), ...host.jobs.names()])
    if (isTick) history.timeline.sample(Date.now(), this.reading)
    this.#others = (await host.manager?.share(this.reading.bytes, this.boot.bytes)) ?? this.#othersFromRegistry()
    await this.#check()
  }

  #othersFromRegistry(): { bytes: number; bootBytes: number; isLargest: boolean } {
    const siblings = this.siblings()
    // A guarded parent's figure already holds its children's.
    const pids = new Set([process.pid, ...siblings.map((sibling) => sibling.pid)])
    const roots = siblings.filter((sibling) => !pids.has(sibling.ppid))
    const isCounted = pids.has(process.ppid)
    const total = (of: (sibling: ProcessRecord) => number, own: number): number =>
      Math.max(
        0,
        roots.reduce((sum, sibling) => sum + of(sibling), isCounted ? -own : 0),
      )
    const bootBytes = siblings.reduce((sum, sibling) => sum + sibling.bootBytes, 0)
    return { bytes: total((sibling) => sibling.rssBytes, this.reading.bytes), bootBytes, isLargest: true }
  }

  /** Pages are read only once they may matter. */
  get #heapBytes(): number {
    const { heapBytes } = this.reading
    return heapBytes > this.#heapLimitBytes / 3 ? Math.max(heapBytes, oldPageBytes()) : heapBytes
  }

  #usage(): Usage {
    return {
      bytes: this.reading.bytes,
      bootBytes: this.boot.bytes,
      otherBytes: this.#others.bytes,
      otherBootBytes: this.#others.bootBytes,
      heapBytes: this.#heapBytes,
      bootHeapBytes: this.boot.heapBytes,
      heapLimitBytes: this.#heapLimitBytes,
    }
  }

  #excess(): Excess | undefined {
    const { limits } = this.host
    const excess = excessOf(this.#usage(), limits)
    // Under a manager, it is for the largest child to act on a shared limit.
    return excess?.kind === 'memory' && limits.isShared && !this.#others.isLargest ? undefined : excess
  }

  #check(): Promise<unknown> | undefined {
    if (this.#held || this.#isBooting || this.host.limits.limitBytes === undefined) return this.#held
    const excess = this.#excess()
    if (!excess && this.#hasSaidOverFromBoot) this.boot = this.reading
    this.#hasSaidOverFromBoot &&= excess !== undefined
    if (!excess || (excess.bootBytes && this.#hasSaidOverFromBoot)) return undefined
    if (!this.restarter.isOpen || Date.now() < this.#collectAt) return undefined
    this.#collectAt = Number.POSITIVE_INFINITY
    const decided = this.#confirm().catch((error) => this.host.onError('check memory', error))
    this.#held = within(HOLD_MS, decided).then(() => {
      this.#held = undefined
    })
    return this.#held
  }

  /** A passing spike is garbage, so collect it and read again. */
  async #confirm(): Promise<void> {
    const startedAt = Date.now()
    try {
      await within(LONGEST_COLLECTION_MS, collectGarbage())
      this.reading = await this.#gauge.refresh()
      // V8 gives pages back on another thread.
      if (this.#excess() && this.#mayShrink) await sleep(10)
    } finally {
      this.#collectAt = Date.now() + Math.max(COLLECT_GAP_MS, (Date.now() - startedAt) * COLLECT_DUTY)
    }
    this.history.timeline.sample(Date.now(), this.read())
    if (this.reading.bytes < this.boot.bytes) this.boot = this.reading
    const excess = this.#excess()
    if (!excess) return
    const { host } = this
    const cause = causeOf(excess, host)
    // A recycled child that is too large at once shows that recycling does not help. A new dyno may.
    const recyclingFailed = excess.bootBytes !== undefined && host.manager?.replacesRecycled === true
    if (excess.bootBytes && !recyclingFailed) {
      this.#hasSaidOverFromBoot = true
      const message = `${host.me.dyno} ${cause.text}, and used ${formatBytes(excess.bootBytes)} at boot. A restart cannot help, so it keeps working. Raise MAX_RSS.`
      return host.report('error', 'over-from-boot', message, excess)
    }
    // Garbage comes and goes while we wait for a turn, so only a clear fall calls the restart off.
    const stands = (): boolean => this.#excess() !== undefined || (!host.manager && this.#isNear(excess))
    await this.restarter.request({ cause, stands, isUrgent: () => this.isUrgent, mayRecycle: !recyclingFailed })
  }

  /** False if what JavaScript holds explains all of the growth. */
  get #mayShrink(): boolean {
    const outside = ({ bytes, heapBytes, bufferBytes }: Reading): number => bytes - heapBytes - bufferBytes
    return outside(this.reading) > outside(this.boot)
  }

  #isNear({ kind, bytes }: Excess): boolean {
    const now =
      kind === 'heap' ? this.#heapBytes : this.reading.bytes + (this.host.limits.isShared ? this.#others.bytes : 0)
    return now > bytes * 0.9
  }
}

function causeOf({ kind, bytes, limitBytes }: Excess, { limits }: Host): Cause {
  const text =
    kind === 'heap'
      ? `has a heap of ${formatBytes(bytes)}, near V8's limit (${formatBytes(limitBytes)})`
      : `uses ${formatBytes(Math.ceil(bytes / MB) * MB)}${limits.isShared ? ' in all' : ''}, over MAX_RSS (${formatBytes(limitBytes)})`
  return { kind, text, bytes, limitBytes }
}
