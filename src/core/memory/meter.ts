// How much memory this process uses, what it used at boot, and what the rest of its dyno uses.
import { ignore } from '../../base/time.js'
import type { Relative } from '../../machine/family.js'
import { heapLimitBytes, heapPageBytes } from '../../machine/heap.js'
import { graceMsOf } from '../../settings/table.js'
import type { ManagerLink } from '../managed/link.js'
import type { Config } from '../process/config.js'
import { Gauge, type Pace, type Reading } from './gauge.js'
import { HeapWatch, WATCHED } from './heap-watch.js'
import {
  dynoBytesOf,
  fittingHeapBytes,
  GrowthForecast,
  type GrowthSample,
  isCloseToQuota,
  limitedBytesOf,
  nearsQuota,
  type Usage,
} from './limits.js'
import { type Others, othersAmong, type Share, type Sibling, Uncounted } from './others.js'

interface Needs {
  config: Config
  manager: ManagerLink | undefined
  siblings(): (Sibling & { jobs: { ageMs: number; isRequest?: boolean }[] })[]
  /** When the oldest running job started, or else now. */
  oldestJobMs(): number
  sandboxPids(): number[]
}

export class MemoryMeter {
  readonly heap = new HeapWatch(heapLimitBytes())
  readonly #gauge = new Gauge(undefined, () => this.needs.sandboxPids())
  readonly #growth = new GrowthForecast()
  #uncounted: Uncounted | undefined
  #reading = this.#gauge.read()
  #boot = this.#reading
  #isBooting = true
  #others: Others = { bytes: 0, bootBytes: 0, isLargest: true }

  constructor(private readonly needs: Needs) {}

  /** The last reading. */
  get reading(): Reading {
    return this.#reading
  }

  /** What a new process would use. */
  get boot(): Reading {
    return this.#boot
  }

  get isBooting(): boolean {
    return this.#isBooting
  }

  get hasChildren(): boolean {
    return this.#gauge.hasChildren
  }

  get sharedBytes(): number {
    return this.#gauge.sharedBytes
  }

  get usage(): Usage {
    return {
      bytes: this.#reading.bytes,
      bootBytes: this.#boot.bytes,
      others: this.#others,
      aheadBytes: this.#growth.aheadBytes,
    }
  }

  get bytesPerMs(): number {
    return this.#growth.bytesPerMs
  }

  /** Until the nearest of MAX_RSS, the quota and V8's limit. Undefined with neither of the first two. */
  get leftBytes(): number | undefined {
    const { limits } = this.needs.config
    const { limitBytes, quotaBytes } = limits
    const left =
      limitBytes === undefined
        ? quotaBytes && quotaBytes - dynoBytesOf(this.usage)
        : limitBytes - limitedBytesOf(this.usage, limits)
    return left === undefined ? undefined : Math.min(left, this.heap.limitBytes * WATCHED - this.#reading.heapBytes)
  }

  relatives(): Relative[] {
    return this.#gauge.family.scan()
  }

  /** As it is now: no job is interrupted on a forecast alone. */
  get hasFreeMemory(): boolean {
    return !this.heap.isUrgent && !isCloseToQuota(dynoBytesOf(this.usage), this.needs.config.limits)
  }

  /** Close to the quota, now or before it could drain, or close to V8's limit. */
  get isUrgent(): boolean {
    return this.heap.isUrgent || nearsQuota(this.usage, this.needs.config.limits)
  }

  /** Set where V8's limit comes before MAX_RSS. */
  get smallHeap(): { limitBytes: number; fittingBytes: number } | undefined {
    const { config, manager, siblings } = this.needs
    const { limitBytes } = this.heap
    const fittingBytes = fittingHeapBytes(
      limitBytes,
      config.limits,
      manager?.briefing.processes ?? siblings().length + 1,
    )
    return fittingBytes ? { limitBytes, fittingBytes } : undefined
  }

  /** Cheap: swap and children are as old as the last `refresh`. */
  read(): Reading {
    this.#reading = this.#gauge.read()
    const { heapBytes } = this.#reading
    // Pages are read only once they may matter.
    this.heap.note(heapBytes > this.heap.limitBytes / 3 ? heapPageBytes() : heapBytes)
    if (!this.#isBooting) this.#growth.note(performance.now(), this.#sample)
    return this.#reading
  }

  readonly #sample = (): GrowthSample => {
    const { config, siblings, oldestJobMs } = this.needs
    const others = siblings().flatMap(({ jobs }) => jobs.flatMap((job) => (job.isRequest ? [] : job.ageMs)))
    const oldestMs = Math.max(oldestJobMs(), ...others)
    const graceMs = graceMsOf(config.settings)
    const drainMs = oldestMs < graceMs ? oldestMs : graceMs + config.shutdownTime('own').jobsMs
    // A manager's child that is leaving comes and goes, and is no growth.
    return { bytes: this.#reading.bytes + this.#others.bytes, drainMs }
  }

  /** As fresh as a small share of the time allows. */
  async refresh(pace?: Pace): Promise<void> {
    await this.#gauge.refresh(pace)
    this.read()
  }

  /** Exact, for a decision or an operator. */
  async measure(): Promise<void> {
    await Promise.all([this.#gauge.measure(), this.#uncounted?.measure()])
    this.read()
    await this.readOthers()
  }

  async readOthers(): Promise<void> {
    const { config, manager } = this.needs
    const limitBytes = config.limits.isShared ? config.limits.limitBytes : undefined
    const own = { bytes: this.#reading.bytes, bootBytes: this.#boot.bytes, sharedBytes: this.sharedBytes }
    this.#others = manager ? ((await manager.call('share', { ...own, limitBytes })) ?? this.#others) : this.#addUp(own)
  }

  #addUp(own: Share): Others {
    const { config, siblings } = this.needs
    const { quotaBytes } = config.limits
    const counted = (): number[] => [...siblings(), ...this.relatives()].map(({ pid }) => pid)
    if (!this.#uncounted || this.#uncounted.quotaBytes !== quotaBytes)
      this.#uncounted = new Uncounted(quotaBytes, config.platform.sharedVariables, counted)
    const others = othersAmong(siblings(), own)
    this.#uncounted.update(own.bytes + others.bytes)
    const { bytes, bootBytes } = this.#uncounted
    return { ...others, bytes: others.bytes + bytes, bootBytes: others.bootBytes + bootBytes }
  }

  /** The boot ends before the first job, or at the first check. */
  endBoot(): void {
    if (!this.#isBooting) return
    this.#isBooting = false
    this.#gauge.refresh().catch(ignore)
    this.#boot = this.read()
    this.heap.noteBoot(heapPageBytes())
  }

  /** For a boot reading that turns out to have held garbage. */
  takeReadingAsBoot(): void {
    this.#boot = this.#reading
  }
}

// Where the platform kills this dyno, and how soon it will be there. A job that is handed back first loses less.

/** The platform is asked only once a dyno is this close to its quota, and growing. */
const ASK_AT = 0.75
/** Until it has said. */
const ASK_AGAIN_MS = 10_000
/** The time that each needs: the call and its SIGTERM, then the abort and the app's clean-up, and then the last act. */
const NEEDS_MS = { restart: 4000, abort: 2000, 'hand back': 750 }

export class KillLine {
  #ratio: number | undefined
  #askAt = 0

  constructor(
    private readonly config: Config,
    private readonly meter: Pick<MemoryMeter, 'usage' | 'bytesPerMs' | 'read'>,
  ) {}

  /** Never true where we do not know the line. */
  isLastChanceTo(act: keyof typeof NEEDS_MS): boolean {
    const { quotaBytes } = this.config.limits
    if (!quotaBytes) return false
    this.meter.read()
    const { usage, bytesPerMs } = this.meter
    const bytes = dynoBytesOf(usage)
    const mayAsk = this.#ratio === undefined && performance.now() >= this.#askAt
    if (mayAsk && bytesPerMs > 0 && bytes > quotaBytes * ASK_AT) this.#ask().catch(ignore)
    return this.#ratio !== undefined && msUntilKill(bytes, bytesPerMs, quotaBytes * this.#ratio) < NEEDS_MS[act]
  }

  async #ask(): Promise<void> {
    const { me, settings, platform } = this.config
    this.#askAt = performance.now() + ASK_AGAIN_MS
    this.#ratio = await platform.killRatio(me.dyno, settings)
  }
}

// How soon a dyno is killed for its memory. Pure.

/** Below this share of the line, a burst is more likely to end than to reach it. */
const NEAR = 0.9

/** Infinity also for a dyno that lives above the line, which shows that the line is wrong. */
export function msUntilKill(bytes: number, bytesPerMs: number, lineBytes: number): number {
  const isAtRisk = bytesPerMs > 0 && bytes >= lineBytes * NEAR && bytes < lineBytes * 1.05
  return isAtRisk ? Math.max(0, lineBytes - bytes) / bytesPerMs : Number.POSITIVE_INFINITY
}
