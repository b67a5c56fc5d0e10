// One watch: collections that close windows, profilers that find lines and a walk that finds holders, for a bounded share of the time.

import { addCounts, Tally } from '../../../base/job-names.js'
import { cancel, every, ignore, sleep } from '../../../base/time.js'
import type { Core } from '../../../core/feature.js'
import type { MemoryMeter } from '../../../core/memory/meter.js'
import { gate } from '../../../intrusion/gate.js'
import type { Purpose } from '../../../intrusion/policy.js'
import type { Findings } from '../analysis/findings.js'
import { LEAST_WINDOWS } from '../analysis/measured.js'
import { withHolders, withLines, withMarked } from '../analysis/merge.js'
import { findSuspects } from '../analysis/suspects.js'
import { type History, type Sandboxes, SHORTEST_WINDOW_MS } from '../history.js'
import { Inspection } from './inspection.js'
import { SandboxWatch } from './sandbox-watch.js'
import { Walks } from './walks.js'

/** Shares of the time. In an automatic watch, the profilers and V8's sweeping add up to 2.5%. */
const DUTY = { asked: 0.15, automatic: 0.024 }
/** About as many windows as Redis keeps, so that a long watch collects no more often than it needs to. */
const WINDOWS_A_WATCH = 600
/** In an automatic watch, windows grow longer, as a slow leak needs. */
const WINDOWS_SO_FAR = 80
const LONGEST_AUTOMATIC_MS = 15 * 60_000
const REVIEW = { firstMs: 6000, times: 1.35 }
/** The least between two marks. */
const MARK = { ms: 150, jobs: 2 }
/** Before it asks again for a garbage collection that the host could not afford. */
const RETRY_MS = 1000
/** A fast leak may come in bursts. */
const LEAST_CLEAN_MS = 20_000

export interface LeakWatchNeeds {
  history: Pick<History, 'recorder' | 'add' | 'examine' | 'count'>
  sandboxes: Sandboxes
  meter: Pick<MemoryMeter, 'relatives'>
  jobs: Core['jobs']
  safely: Core['safely']
  /** The guard's own state, which a walk stays out of. */
  ownParts(): object[]
  onFindings(findings: Findings, isSure: boolean): void
}

export class LeakWatch {
  /** Its last findings. Undefined if it was dropped. */
  readonly ended: Promise<Findings | undefined>
  readonly #startedAt = performance.now()
  readonly #ending = new AbortController()
  readonly #inSandboxes: SandboxWatch
  readonly #firstWindow: number
  readonly #walks: Walks
  readonly #inspection: Inspection
  readonly #marker: NodeJS.Timeout
  /** How long the next analysis should take, by the last. */
  #examineMs = 0
  #isDropped = false
  #isStopped = false

  /** With no `askedMs` it is automatic, and ends when it is sure. */
  constructor(
    private readonly needs: LeakWatchNeeds,
    readonly askedMs?: number,
  ) {
    const { history, sandboxes, meter } = needs
    this.#firstWindow = history.count
    const purpose = askedMs === undefined ? 'leak detection' : "an operator's command"
    this.#inspection = new Inspection(
      purpose,
      () => ({
        relatives: meter.relatives(),
        sandboxPids: sandboxes.pids,
        hasThreads: sandboxes.hasThreads,
      }),
      [this, ...needs.ownParts()],
    )
    this.#walks = new Walks(this.#inspection.search, needs, askedMs, this.#ending.signal)
    this.#inSandboxes = new SandboxWatch(sandboxes, purpose, this.#gapMsAfter, (window) => history.add(window))
    this.#marker = this.#startMarking()
    this.ended = this.#run().finally(() => this.#stop())
  }

  get leftMs(): number {
    return (this.askedMs ?? LONGEST_AUTOMATIC_MS) - this.#ageMs
  }

  get #ageMs(): number {
    return performance.now() - this.#startedAt
  }

  get isEnding(): boolean {
    return this.#ending.signal.aborted
  }

  /** With what it has found so far. */
  end(): void {
    this.#ending.abort()
  }

  /** For a restart, which may yet be put off. An operator's watch goes on. */
  async conclude(): Promise<unknown> {
    if (this.askedMs !== undefined && !this.isEnding)
      return this.#tell(await this.#review(this.#inspection.purpose), false)
    this.end()
    return this.ended
  }

  /** With no more work, as in a shutdown. */
  drop(): void {
    this.#isDropped = true
    this.end()
    this.#stop()
  }

  async #run(): Promise<Findings | undefined> {
    const { signal } = this.#ending
    await this.#walks.first()
    let reviewAtMs = REVIEW.firstMs
    let last: Findings | undefined
    while (!signal.aborted && this.leftMs > 0) {
      await this.#walks.secondIfDue(this.#ageMs)
      await gate.afterDueTimers()
      if (signal.aborted) break
      let tookMs = this.#closeWindow()
      if (this.askedMs === undefined && this.#ageMs >= reviewAtMs && (await this.#mayExamine())) {
        const startedAt = performance.now()
        const findings = await this.#review(this.#inspection.purpose)
        if (this.#isSure(findings, last)) return this.#tell(findings, true)
        this.#tell(findings, false)
        // The first review leaves compiled code of its own.
        if (!last) this.needs.history.recorder.drop()
        last = findings
        reviewAtMs = this.#ageMs * REVIEW.times
        tookMs += performance.now() - startedAt
        tookMs += await this.#walks.secondIfNeeded(findings)
      }
      const gapMs = Math.max(this.#gapMsAfter(tookMs), this.needs.history.recorder.isForced ? 0 : RETRY_MS)
      await sleep(Math.min(this.leftMs, gapMs), signal).catch(ignore)
    }
    if (this.#isDropped) return undefined
    // Only a restart ends an automatic watch early.
    const purpose = signal.aborted ? this.#inspection.lastPurpose : this.#inspection.purpose
    this.end()
    return this.#tell(await this.#review(purpose), false)
  }

  /** Returns the time that it took. While the host can afford no garbage collection, V8's own close the windows. */
  #closeWindow(): number {
    const { recorder } = this.needs.history
    const startedAt = performance.now()
    try {
      // Their counts would be part of the reading.
      this.needs.jobs.tellEnded()
      const holdings = this.#inspection.read()
      recorder.isForced = holdings !== undefined
      if (holdings) recorder.close(holdings, true)
    } catch {
      // Reading memory fails in a process that has run out of file descriptors. The window then grows longer.
    }
    return performance.now() - startedAt
  }

  async #mayExamine(): Promise<boolean> {
    await gate.afterDueTimers()
    return !this.isEnding && gate.allows(this.#inspection.purpose, { collections: 0, ms: this.#examineMs })
  }

  #startMarking(): NodeJS.Timeout {
    const { history, jobs } = this.needs
    const tally = new Tally()
    jobs.tellEnded()
    history.recorder.marking = { tally, heldBytes: () => this.#inspection.marks?.bytes ?? 0 }
    let markedAtJob = jobs.finished
    const unmarked = new Map<string, number>()
    return every(
      MARK.ms,
      this.needs.safely(() => {
        jobs.tellEnded()
        const { marks, search } = this.#inspection
        const hasSpace = marks?.makeSpace()
        const counts = { finished: tally.take(), running: history.recorder.running }
        search.note(counts)
        addCounts(unmarked, counts.finished)
        if (hasSpace && jobs.finished < markedAtJob + MARK.jobs) return
        markedAtJob = jobs.finished
        if (hasSpace) marks?.add({ ...counts, finished: unmarked })
        unmarked.clear()
      }),
    )
  }

  /** Uneven gaps keep a timer's leak from moving in step with the windows. */
  readonly #gapMsAfter = (tookMs: number): number => {
    const { askedMs } = this
    const duty = askedMs === undefined ? DUTY.automatic : DUTY.asked
    const spreadMs = askedMs === undefined ? this.#ageMs / WINDOWS_SO_FAR : askedMs / WINDOWS_A_WATCH
    return Math.max(SHORTEST_WINDOW_MS, spreadMs, (tookMs * (1 - duty)) / duty) * (1 + Math.random() / 2)
  }

  async #review(purpose: Purpose): Promise<Findings> {
    const { history } = this.needs
    const startedAt = performance.now()
    const own = history.examine(this.#firstWindow)
    // What this watch alone shows to have stopped growing, earlier windows do not bring back.
    const found = own.verdict === 'clean' || this.#firstWindow === 0 ? own : history.examine()
    this.#examineMs = (performance.now() - startedAt) * REVIEW.times
    const { search } = this.#inspection
    const [holders, inSandboxes] = await Promise.all([search.holders(purpose), this.#inSandboxes.trace(purpose)])
    const isClean = found.verdict === 'clean'
    const needsLines = !isClean || holders.some(({ jobs }) => jobs.length > 0)
    const { lines, windows } = needsLines ? await this.#inspection.trace(purpose) : { lines: [], windows: [] }
    const best = isClean || found.suspects.length > 0 ? found : withMarked(found, findSuspects([windows]))
    const held = search.hasWalked ? withHolders(best, [...holders, ...inSandboxes.holders]) : best
    return withLines(held, [...lines, ...inSandboxes.lines])
  }

  #tell(findings: Findings, isSure: boolean): Findings {
    if (!this.#isDropped) this.needs.onFindings(findings, isSure)
    return findings
  }

  /** Two reviews in a row must agree. */
  #isSure(now: Findings, last: Findings | undefined): boolean {
    if (now.verdict !== last?.verdict) return false
    // A container may show a leak that is too small for the byte counts.
    const isFlat = ({ growth, windows }: Findings): boolean => growth.length === 0 && windows >= LEAST_WINDOWS
    if (isFlat(now) && isFlat(last)) return this.#ageMs > LEAST_CLEAN_MS
    const [[top], [before]] = [now.suspects, last.suspects]
    if (top?.confidence !== 'high' || top.name !== before?.name || top.queue !== before.queue) return false
    const isMostOfIt = top.bytesPerHour > (now.growth[0]?.bytesPerHour ?? 0) / 4 || now.suspects.length > 1
    const mayHaveLine = ['heap', 'buffers'].includes(top.sandboxArea ?? top.area)
    return isMostOfIt && (!mayHaveLine || (top.line !== undefined && this.#walks.areDone(now)))
  }

  #stop(): void {
    // The next watch may have begun by the time that this one's loop ends.
    if (this.#isStopped) return
    this.#isStopped = true
    cancel(this.#marker)
    this.needs.history.recorder.marking = undefined
    this.#inspection.stop()
    this.#inspection.search.stop()
    this.#inSandboxes.stop()
    this.needs.history.recorder.isForced = false
    this.needs.history.recorder.drop()
  }
}
