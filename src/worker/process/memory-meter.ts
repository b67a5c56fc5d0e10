// How much memory this process uses, what it used at boot, and what the rest of its dyno uses.
import type { ManagerLink } from '../../manager/channel/link.js'
import { Gauge, oldPageBytes, type Reading } from '../../memory/gauge.js'
import { heapLimitBytes } from '../../memory/limits.js'
import { type Others, othersAmong, type Sibling } from '../../memory/others.js'
import { TimelineRecorder } from '../../memory/timeline.js'
import type { Usage } from '../../memory/verdict.js'
import type { Config } from './config.js'

interface Needs {
  config: Config
  manager: ManagerLink | undefined
  siblings(): Sibling[]
  runningNames(): string[]
}

export class MemoryMeter {
  readonly timeline = new TimelineRecorder()
  readonly #gauge = new Gauge()
  readonly #heapLimitBytes = heapLimitBytes()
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

  get others(): Others {
    return this.#others
  }

  get hasChildren(): boolean {
    return this.#gauge.hasChildren
  }

  get usage(): Usage {
    const { bytes, heapBytes } = this.#reading
    return {
      bytes,
      bootBytes: this.#boot.bytes,
      otherBytes: this.#others.bytes,
      otherBootBytes: this.#others.bootBytes,
      // Pages are read only once they may matter.
      heapBytes: heapBytes > this.#heapLimitBytes / 3 ? Math.max(heapBytes, oldPageBytes()) : heapBytes,
      bootHeapBytes: this.#boot.heapBytes,
      heapLimitBytes: this.#heapLimitBytes,
    }
  }

  /** Cheap: swap and children are as old as the last `readInFull`. */
  read(): Reading {
    this.#reading = this.#gauge.read()
    return this.#reading
  }

  async readInFull(): Promise<void> {
    this.#reading = await this.#gauge.refresh()
  }

  async readOthers(): Promise<void> {
    const { config, manager, siblings } = this.needs
    const limitBytes = config.limits.isShared ? config.limits.limitBytes : undefined
    this.#others =
      (await manager?.call('share', { bytes: this.#reading.bytes, bootBytes: this.#boot.bytes, limitBytes })) ??
      othersAmong(siblings(), this.#reading.bytes)
  }

  /** The boot ends before the first job, or at the first check. */
  endBoot(): void {
    if (!this.#isBooting) return
    this.#isBooting = false
    this.#boot = this.read()
    this.timeline.notice(Date.now(), this.#boot.bytes, () => [])
  }

  /** For a boot reading that turns out to have held garbage. */
  takeReadingAsBoot(): void {
    this.#boot = this.#reading
  }

  /** Lays a sudden rise in the last reading on the jobs that run, and on one that has just ended. */
  noteRise(at: number, ended?: string): void {
    this.timeline.notice(at, this.#reading.bytes, () => [
      ...(ended === undefined ? [] : [ended]),
      ...this.needs.runningNames(),
    ])
  }

  /** Adds the last reading to the timeline. */
  notePoint(): void {
    this.timeline.sample(Date.now(), this.#reading)
  }
}
