// The jobs of one name in this process: those that run, and what the next one is expected to need. Pure.
import { patternOf } from '../../base/job-names.js'
import { MB } from '../../base/text.js'
import { LIGHT_BYTES, type Sizes } from './decide.js'
import { AREAS, type Areas, afterRun, areasOf, NO_PEAKS, needOf, type Peaks, totalOf } from './peaks.js'

/** A name is light once this many runs have been. */
const PROOFS = 5
/** A run is watched for this long: a new name's first, the later ones, and after it last grew. */
const WATCH_MS = { first: 100, later: 25, grown: 100 }
/** While a run goes on growing, the next starts after this long, and each further one after a longer time. */
export const SLOW_START_MS = 1000
/** Until one has ended, the peak is taken to be this many times what a run holds. */
const UNFINISHED = { growing: 3, settled: 1.5 }
/** A run is given this many times the usual before it is late. */
const SLACK = 1.5
/** What a killed process last said may be half of its jobs' real age. */
const KILLED_SLACK = 2 * SLACK
const CAREFUL_WINDOW = 8
const KEPT_ADDED = 4

/** A run, or a place that is kept for one which is about to start. */
export class Followed {
  /** What it is thought to hold, and the most so far. */
  readonly held: Areas = { heap: 0, children: 0, other: 0 }
  readonly top: Areas = { heap: 0, children: 0, other: 0 }
  topBytes = 0
  /** What jobs of other names have gained meanwhile. */
  besideBytes = 0
  /** The most runs of its name at once, meanwhile. */
  company = 1
  grewAt = Number.NEGATIVE_INFINITY
  hasStarted = false
  isFirst = false
  /** It has stopped growing, for all that we know. */
  isSettled = false
  isJudged = false
  /** It may have been waiting for a job that we held back. */
  wasStuck = false
  #notedBytes = 0

  constructor(
    readonly kind: Kind,
    public since: number,
    /** Its name's need, when it started. */
    readonly expectedBytes: number,
  ) {}

  get bytes(): number {
    return totalOf(this.held)
  }

  get isSurprise(): boolean {
    return this.topBytes > this.expectedBytes * 1.25 + this.kind.sizes.smallBytes
  }

  get isShared(): boolean {
    return this.besideBytes > Math.max(LIGHT_BYTES, this.topBytes / 4)
  }

  gain(more: Areas, now: number): void {
    for (const area of AREAS) {
      this.held[area] += more[area]
      this.top[area] = Math.max(this.top[area], this.held[area])
    }
    this.kind.gainedBytes += totalOf(more)
    this.topBytes = Math.max(this.topBytes, this.bytes)
    if (this.topBytes < this.#notedBytes + MB) return
    this.#notedBytes = this.topBytes
    this.grewAt = now
  }
}

export class Kind {
  readonly pattern: string
  peaks = NO_PEAKS
  isLight = false
  /** Oldest first. */
  readonly followed = new Set<Followed>()
  /** What its ended runs have left: garbage, memory that the allocator keeps, or a leak. */
  readonly left: Areas = { heap: 0, children: 0, other: 0 }
  /** All that its runs have ever added. */
  gainedBytes = 0
  /** What another process of the dyno has found it to need. */
  siblingBytes = 0
  /** Runs here that needed no more than was expected. */
  #calmRuns = 0
  /** How many of its runs may be watched at once. It grows as TCP's does. */
  #window = 1
  /** What its last runs really added. That is less than they need, where they use what earlier ones have left. */
  #addedBytes: number[] = []
  #mostAtOnce = 1
  hasStarted = false
  #first: Followed | undefined
  #beforeFirst: Peaks | undefined
  /** What its first run took for itself and for all later ones. */
  #setupBytes = 0

  constructor(
    readonly name: string,
    readonly queue: string | undefined,
    readonly sizes: Sizes,
  ) {
    this.pattern = patternOf(name)
  }

  start(run: Followed, at: number): void {
    Object.assign(run, { since: at, hasStarted: true, isFirst: !this.hasStarted })
    if (run.isFirst) this.#first = run
    this.hasStarted = true
  }

  get leftBytes(): number {
    return totalOf(this.left)
  }

  get isNew(): boolean {
    return this.peaks.runs === 0
  }

  /** No run here has got far enough to show anything. */
  get isUnseen(): boolean {
    return this.isNew && this.#calmRuns === 0
  }

  /** By the runs that have ended. */
  get knownBytes(): number {
    return needOf(this.peaks)
  }

  /** With the runs that go on. */
  get seenBytes(): number {
    return Math.max(this.knownBytes, ...[...this.followed].map((run) => run.topBytes))
  }

  get heapBytes(): number {
    return Math.max(areasOf(this.peaks, this.knownBytes).heap, ...[...this.followed].map((run) => run.top.heap))
  }

  /** What to keep free for one run. */
  get needBytes(): number {
    let bytes = this.knownBytes
    for (const { topBytes, isFirst, isSettled } of this.followed) {
      const times =
        !this.isNew || topBytes < this.sizes.smallBytes ? 1 : isSettled ? UNFINISHED.settled : UNFINISHED.growing
      if (!(isFirst && this.#setupBytes > 0)) bytes = Math.max(bytes, topBytes * times)
    }
    return bytes
  }

  /** What a run is still expected to add, if `needBytes` is its peak. */
  remainingOf(run: Followed, needBytes: number, areSomeSmall: boolean): number {
    const isDone = run.isSettled && (areSomeSmall || needBytes < this.sizes.smallBytes)
    return isDone ? 0 : Math.max(0, needBytes - run.bytes)
  }

  /** What that many runs would take from the allocator's leftovers, going by the last few. */
  reusedBy(runs: number): number {
    const eachBytes = this.#addedBytes.length < KEPT_ADDED ? 0 : this.knownBytes - Math.max(...this.#addedBytes)
    return Math.min(
      Math.max(0, this.leftBytes - this.left.heap - this.#setupBytes),
      Math.max(0, eachBytes) * Math.min(runs, this.#mostAtOnce),
    )
  }

  /** The next run must wait until those before it have shown what they need. */
  isWatchedAt(now: number): boolean {
    const watched = [...this.followed].filter((run) => !run.isSettled)
    const [oldest, newest] = [watched[0], watched.at(-1)]
    if (!oldest || !newest) return false
    // What looked like a setup may be memory that one run at a time uses again.
    const isProbe = this.#hasLargeSetup && this.followed.size >= this.#mostAtOnce
    const isProven = !this.peaks.killed && (this.knownBytes >= this.sizes.loadingBytes || this.peaks.runs >= PROOFS)
    if (!isProbe && !watched.some((run) => run.isSurprise) && (isProven || watched.length < this.#window)) return false
    return now - newest.since < Math.max(SLOW_START_MS, this.#watchMs, ((now - oldest.since) * 2) / 3)
  }

  get #hasLargeSetup(): boolean {
    return this.#setupBytes >= this.sizes.loadingBytes
  }

  get #watchMs(): number {
    const { growsMs, killed } = this.peaks
    const isSuspected = killed && this.#calmRuns < 4 ** (killed.times - 1)
    const leastMs = isSuspected
      ? killed.ageMs * KILLED_SLACK
      : this.#calmRuns > 0 && !killed
        ? WATCH_MS.later
        : WATCH_MS.first
    return Math.max(leastMs, growsMs * SLACK)
  }

  growsUntil(run: Followed): number {
    return run.since + this.#watchMs
  }

  endsBy(run: Followed): number {
    return run.since + this.peaks.tookMs * SLACK
  }

  /** After each reading. */
  settle(now: number): void {
    const watchMs = this.#watchMs
    let started = 0
    for (const run of this.followed) if (run.hasStarted) started++
    this.#mostAtOnce = Math.max(this.#mostAtOnce, started)
    for (const run of this.followed) {
      if (!run.hasStarted) continue
      run.company = Math.max(run.company, started)
      const isCalm = now - run.grewAt >= WATCH_MS.grown
      // What it has gained may be laid on the job beside it for a while.
      const leastMs = run.isShared && this.isUnseen ? Math.max(watchMs, SLOW_START_MS / 2) : watchMs
      run.isSettled = isCalm && (run.isSettled || now - run.since >= leastMs)
      if (run.isSettled) {
        this.#judge(run)
        this.#doubtFirstRun(run, false)
      } else if (run.isSurprise && !isCalm && !run.isFirst) this.#window = 1
    }
  }

  #judge(run: Followed): void {
    if (run.isJudged || run.isSurprise) return
    run.isJudged = true
    this.#calmRuns++
    // Some of its jobs may be large.
    this.#window += this.peaks.killed || this.#window < CAREFUL_WINDOW ? 1 : 3
  }

  /** Learns from a run that has ended. */
  end(run: Followed, now: number): void {
    const { company, top } = run
    // Beside its child process, a first run's small rise is this process warming up.
    const isWarmUp =
      run.isFirst && top.children > run.topBytes * 0.8 && run.topBytes - top.children < this.sizes.allowedBytes
    const topBytes = isWarmUp ? top.children : run.topBytes
    this.followed.delete(run)
    this.#judge(run)
    this.#doubtFirstRun(run, true)
    const { peaks, knownBytes } = this
    // It may have used its share of what was left, which no reading shows.
    const reusedBytes = Math.max(0, this.leftBytes - this.#setupBytes) / company
    const bytes = Math.max(topBytes, Math.min(knownBytes, topBytes + reusedBytes))
    for (const area of AREAS) this.left[area] += run.held[area]
    if (run.isFirst && this.#setupBytes > 0) return
    if (run.isFirst) this.#beforeFirst = peaks
    if (bytes >= knownBytes / 2) this.#addedBytes = [...this.#addedBytes, topBytes].slice(-KEPT_ADDED)
    const isSmall = bytes < this.sizes.smallBytes
    this.know(
      afterRun(peaks, {
        bytes,
        heapBytes: run.top.heap,
        childBytes: run.top.children,
        growsMs: bytes < LIGHT_BYTES ? 0 : Math.max(0, run.grewAt - run.since),
        tookMs: run.wasStuck && !this.isNew ? 0 : now - run.since,
        isGuess: run.isShared || (run.isSurprise && company > 1 && !run.isFirst),
        isSmall,
      }),
    )
  }

  /**
   * A process's first run may load code or start a browser, which later ones do not do again. That shows in a later
   * run that needs far less, while the first one's memory is still there. For much memory, it must have ended.
   */
  #doubtFirstRun(later: Followed, hasEnded: boolean): void {
    const { topBytes = 0 } = this.#first ?? {}
    const isEvidence =
      !later.isFirst && later.topBytes < topBytes / 4 && (hasEnded || topBytes < this.sizes.loadingBytes)
    if (!isEvidence || this.#setupBytes > 0 || this.#heldBytes < topBytes / 2) return
    this.#setupBytes = topBytes
    this.#addedBytes = []
    const before = this.#beforeFirst ?? this.peaks
    // An earlier process may have run it only once.
    const mayBeSetup = !before.givesBack && needOf(before) >= topBytes / 2
    this.peaks = mayBeSetup ? { ...NO_PEAKS, killed: before.killed } : before
  }

  get #heldBytes(): number {
    return [...this.followed].reduce((sum, run) => sum + run.bytes, this.leftBytes)
  }

  know(peaks: Peaks): void {
    this.peaks = peaks
    this.review()
  }

  review(): void {
    const { peaks, sizes } = this
    const heldBytes = this.#heldBytes
    if (heldBytes < this.#setupBytes / 2) {
      // It was garbage after all.
      this.peaks = { ...peaks, largestBytes: Math.round(Math.max(peaks.largestBytes, this.#setupBytes)) }
      this.#setupBytes = 0
    }
    if (this.#first && heldBytes < this.#first.topBytes / 2) this.#first = undefined
    const givenBytes = this.gainedBytes - heldBytes + this.reusedBy(1)
    if (!peaks.givesBack && !this.isNew && givenBytes >= Math.max(sizes.smallBytes, this.knownBytes / 2))
      this.peaks = { ...this.peaks, givesBack: true }
    const { killed, recentBytes } = this.peaks
    this.isLight = !killed && !this.#hasLargeSetup && recentBytes.length >= PROOFS && this.needBytes < LIGHT_BYTES
  }
}
