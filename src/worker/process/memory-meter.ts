// How much memory this process uses, what it used at boot, and what the rest of its dyno uses.
import { ignore, steadyNow } from '../../base/time.js'
import type { ManagerLink } from '../../manager/channel/link.js'
import type { Relative } from '../../memory/family.js'
import { Gauge, type Reading } from '../../memory/gauge.js'
import { Growth, type GrowthSample } from '../../memory/growth.js'
import { HeapWatch, heapPageBytes, WATCHED } from '../../memory/heap.js'
import { fittingHeapBytes, heapLimitBytes } from '../../memory/heap-limit.js'
import { type Others, othersAmong, type Share, type Sibling } from '../../memory/others.js'
import { type JobRef, type Step, TimelineRecorder } from '../../memory/timeline.js'
import { Uncounted } from '../../memory/uncounted.js'
import { dynoBytesOf, isCloseToQuota, limitedBytesOf, nearsQuota, type Usage } from '../../memory/verdict.js'
import { graceMsOf } from '../../settings/table.js'
import type { Config } from './config.js'

interface Needs {
  config: Config
  manager: ManagerLink | undefined
  siblings(): (Sibling & { jobs: { ageMs: number; isRequest?: boolean }[] })[]
  /** When the oldest running job started, or else now. */
  oldestJobMs(): number
  runningJobs(): JobRef[]
  sandboxPids(): number[]
}

export class MemoryMeter {
  readonly timeline = new TimelineRecorder()
  readonly heap = new HeapWatch(heapLimitBytes())
  readonly #gauge = new Gauge(undefined, () => this.needs.sandboxPids())
  readonly #growth = new Growth()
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
  async refresh(): Promise<void> {
    await this.#gauge.refresh()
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
    this.timeline.notice(steadyNow(), this.#boot.bytes, () => [])
  }

  /** For a boot reading that turns out to have held garbage. */
  takeReadingAsBoot(): void {
    this.#boot = this.#reading
  }

  /** Lays a sudden rise in the last reading on the jobs that run, and on one that has just ended. */
  noteRise(at: number, ended?: JobRef): void {
    this.timeline.notice(at, this.#reading.bytes, () => [...(ended ? [ended] : []), ...this.needs.runningJobs()])
  }

  /** A sudden rise that explains much of what the process uses now. */
  get mainStep(): Step | undefined {
    return this.timeline.mainStep(this.#boot.bytes, this.#reading.bytes)
  }

  /** Adds the last reading to the timeline. */
  notePoint(): void {
    this.timeline.sample(steadyNow(), this.#reading)
  }
}
