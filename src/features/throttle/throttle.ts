// Reads the memory for the planner, and carries out what it decides.
import { ignore, sleep, steadyNow, tryWithin } from '../../base/time.js'
import type { Core } from '../../core/feature.js'
import type { Candidate, StartRules, Waiter } from '../../core/jobs/admission.js'
import type { RunFacts } from '../../core/jobs/run.js'
import type { Reading } from '../../core/memory/gauge.js'
import { dynoBytesOf } from '../../core/memory/limits.js'
import { gate } from '../../intrusion/gate.js'
import { heapLimitBytes, lastFullCollection, oldPageBytes } from '../../machine/heap.js'
import type { Verdict } from './decide.js'
import type { Kind } from './kind.js'
import { type Load, type Memory, Planner } from './planner.js'
import type { SiblingFiles, SiblingLoad } from './siblings.js'

/** Memory is read this often while a run is followed, and while only light ones run. Starts and ends share a reading. */
const LOOK_MS = { following: 25, light: 100, shared: 3, others: 250 }
/** A light job that took this long may have been a large one. */
const NOTABLE_MS = 20
/** The time after a garbage collection is this many times its own: where garbage is likely, and where not. */
const COLLECTION = { likely: 2, unlikely: 20, longestMs: 2000, againMs: 30_000, releaseMs: 10 }
/** A sibling that has said nothing for this long has a blocked event loop, and is not waited for. */
const SIBLING_MS = 1000

/** A slow start that takes this long shows as a wait for memory. */
const LONG_WATCH_MS = 1500

export type Why = Extract<Verdict, 'memory' | 'heap' | 'watch'>

export interface ThrottleListeners {
  /** A job waits for memory, or would if this were no dry run. */
  onWait(kind: Kind, why: Why): void
  /** The followed runs may have changed, or have aged. */
  onRuns(hasStarted: boolean): void
  /** What is left is no garbage. `kind` did not fit before. */
  onCollected(kind: Kind): void
  /** What earlier processes have learned is on its way. */
  isLoading(): boolean
}

export class Throttle implements StartRules {
  readonly planner: Planner
  readonly heapLimitBytes = heapLimitBytes()
  readonly #bootHeapBytes = oldPageBytes()
  readonly #verdicts = new WeakMap<Waiter, Verdict>()
  #files: SiblingFiles | undefined
  #siblings: SiblingLoad[] = []
  #timer: { handle: NodeJS.Timeout; ms: number } | undefined
  #lookedAt = 0
  #othersAt = 0
  #finished = 0
  #isCollecting = false
  #collected = { at: Number.NEGATIVE_INFINITY, tookMs: 0, hasRunEnded: false }

  constructor(
    private readonly core: Core,
    quotaBytes: number,
    private readonly listeners: ThrottleListeners,
  ) {
    this.planner = new Planner(quotaBytes, this.#read())
  }

  /** Otherwise it only measures. */
  get #holdsJobs(): boolean {
    const { config, meter } = this.core
    const { bootBytes, others } = meter.usage
    // A dyno that boots over its quota shows that the quota is not what ends it.
    return config.settings.throttle && bootBytes + others.bootBytes < this.planner.sizes.lineBytes
  }

  isLight(job: Candidate): boolean {
    return this.planner.kinds.of(job).isLight
  }

  mayHold(queue: string | undefined, slots: () => number): number {
    const kinds = this.planner.kinds.in(queue)
    const areAllLight = kinds.length > 0 && kinds.every(isLight)
    if (areAllLight || !this.#holdsJobs || this.core.config.settings.dryRun) return Number.POSITIVE_INFINITY
    // A light job may be just behind a few heavy ones.
    const { smallBytes } = this.planner.sizes
    return kinds.some((kind) => !kind.isNew && kind.knownBytes < smallBytes) ? Math.ceil(slots() / 3) : 1
  }

  onStart(run: RunFacts): void {
    if (!this.isLight(run.job)) {
      this.look(run.startedAt)
      this.planner.start(run, run.startedAt)
    } else if (this.#timer) return
    else this.look(run.startedAt)
    this.#keepLooking()
    this.listeners.onRuns(true)
  }

  onEnd(run: RunFacts): void {
    const { planner } = this
    const isFollowed = planner.follows(run)
    if (!isFollowed && (run.endedAt - run.startedAt < NOTABLE_MS || run.endedAt - this.#lookedAt < NOTABLE_MS)) return
    const now = steadyNow()
    this.look(now, run)
    if (!planner.end(run, now)) return
    this.#collected.hasRunEnded = true
    this.#tellSiblings()
    this.core.jobs.admission.review()
  }

  admits(waiter: Waiter, ahead: readonly Waiter[]): boolean {
    const { planner, core } = this
    const [kind, now] = [planner.kinds.of(waiter.job), steadyNow()]
    const mayWait = this.#holdsJobs && !core.config.settings.dryRun
    if (mayWait && this.listeners.isLoading()) return false
    this.look(now)
    const concernsSiblings = kind.isUnseen || planner.needOf(kind) >= planner.sizes.smallBytes
    const files = concernsSiblings ? this.#siblingFiles : undefined
    if (mayWait && files && !files.lock.take()) return false
    try {
      if (files) this.#hearSiblings()
      const verdict = this.#holdsJobs ? this.#ask(waiter, kind, ahead, now) : 'start'
      const isLongWatch = verdict === 'watch' && now - waiter.since > LONG_WATCH_MS
      if (verdict === 'memory' || verdict === 'heap' || isLongWatch) this.listeners.onWait(kind, verdict)
      this.#verdicts.set(waiter, verdict)
      if (mayWait && verdict === 'collect') void this.#collect(kind)
      if (mayWait && verdict !== 'start' && verdict !== 'start anyway') return false
      if (!waiter.isInHand) return true
      if (verdict === 'start anyway') planner.noteStuck(now)
      planner.keepPlace(kind, now)
      this.#keepLooking()
      if (files) this.#tellSiblings()
      return true
    } finally {
      files?.lock.free()
    }
  }

  #ask({ job, since }: Waiter, kind: Kind, ahead: readonly Waiter[], now: number): Verdict {
    const { planner } = this
    // Jobs of one name keep their order.
    const before = ahead.find((one) => planner.kinds.of(one.job) === kind)
    if (before) return this.#verdicts.get(before) ?? 'watch'
    const awake = this.#siblings.filter(({ writtenAt }) => now - writtenAt < SIBLING_MS)
    const aheadBytes = Math.max(
      0,
      ...ahead.filter(this.#waitsForMemory).map((one) => planner.needOf(planner.kinds.of(one.job))),
      ...awake.map(({ waiting }) => (waiting && waiting.since < since ? waiting.bytes : 0)),
    )
    const isWatching = now - since < SIBLING_MS && awake.some((one) => one.isWatching)
    const around = {
      others: { ...this.others, isWatching },
      aheadBytes,
      heapLimitBytes: this.heapLimitBytes,
      restingHeapBytes: Math.max(this.#bootHeapBytes, lastFullCollection().heapBytes),
      mayCollect: (isUrgent: boolean) => this.#mayCollect(isUrgent, now),
    }
    return planner.ask(job, around, now)
  }

  readonly #waitsForMemory = (waiter: Waiter): boolean => (this.#verdicts.get(waiter) ?? 'watch') !== 'watch'

  /** The rest of the dyno. */
  get others(): Load {
    const { usage } = this.core.meter
    const sum = (field: 'expectedBytes' | 'runningBytes' | 'passingBytes'): number =>
      this.#siblings.reduce((total, one) => total + one[field], 0)
    const latest = (field: 'changedAt' | 'growsUntil' | 'endsBy'): number =>
      Math.max(0, ...this.#siblings.map((one) => one[field]))
    return {
      expectedBytes: Math.max(dynoBytesOf(usage) - usage.bytes, usage.others.bootBytes + sum('expectedBytes')),
      runningBytes: sum('runningBytes'),
      passingBytes: sum('passingBytes'),
      isWatching: false,
      changedAt: latest('changedAt'),
      growsUntil: latest('growsUntil'),
      endsBy: latest('endsBy'),
    }
  }

  get #siblingFiles(): SiblingFiles | undefined {
    const { config, siblings } = this.core
    // A manager's children may have no Redis to meet in.
    if (this.#files || !(process.send || siblings().length > 0)) return this.#files
    const { SiblingFiles } = require('./siblings.js') as typeof import('./siblings.js')
    const { boot, bootIsExact, ppid } = config.me
    // A host's name may stand for several apps.
    this.#files = new SiblingFiles([boot, config.settings.appName, bootIsExact || ppid].join())
    return this.#files
  }

  #hearSiblings(): void {
    this.#siblings = this.#siblingFiles?.read() ?? []
    for (const need of this.#siblings.flatMap(({ needs }) => needs))
      this.planner.kinds.of(need).siblingBytes = need.bytes
  }

  #tellSiblings(): void {
    if (!this.#files) return
    const { planner, core } = this
    const load = planner.load()
    const first = core.jobs.admission.waiting.find(this.#waitsForMemory)
    this.#files.write({
      ...load,
      expectedBytes: Math.max(0, load.expectedBytes - core.meter.boot.bytes),
      writtenAt: steadyNow(),
      needs: planner.needs,
      waiting: first && { since: first.since, bytes: planner.needOf(planner.kinds.of(first.job)) },
    })
  }

  #read(): Memory {
    const { bytes, childBytes = 0, sandboxBytes = 0, lentBytes = 0 } = this.core.meter.read()
    return { bytes, heapBytes: oldPageBytes(), childBytes: childBytes + sandboxBytes - lentBytes }
  }

  /** `ended` is no longer among the running jobs, but the reading may be its doing. */
  look(now: number, ended?: RunFacts): void {
    const { planner, core } = this
    const { jobs, meter } = core
    const isDue = ended && now - ended.startedAt >= LOOK_MS.shared
    if (now - this.#lookedAt < LOOK_MS.shared && !isDue) return
    meter.refresh(planner.isFollowing ? 'close' : 'usual').catch(ignore)
    const allRuns = (): RunFacts[] => [...(ended ? [ended] : []), ...jobs.runs.filter(({ job }) => !job.isRequest)]
    planner.look(this.#read(), { allRuns, turnover: (jobs.finished - this.#finished) / (jobs.busy || 1) }, now)
    this.#finished = jobs.finished
    this.#lookedAt = now
    if (now - this.#othersAt < LOOK_MS.others || !(planner.isFollowing || jobs.admission.waiting.length > 0)) return
    this.#othersAt = now
    meter.readOthers().catch(ignore)
    this.#hearSiblings()
    this.#tellSiblings()
  }

  #keepLooking(): void {
    const { planner, core } = this
    const ms = planner.isFollowing ? LOOK_MS.following : LOOK_MS.light
    if (this.#timer?.ms === ms) return
    core.cancel(this.#timer?.handle)
    const tick = (): void => {
      const hasWorked = core.jobs.busyWithJobs > 0 || core.jobs.finished > this.#finished
      this.look(steadyNow())
      this.listeners.onRuns(false)
      if (hasWorked || planner.isFollowing) return this.#keepLooking()
      core.cancel(this.#timer?.handle)
      this.#timer = undefined
      this.#tellSiblings()
    }
    this.#timer = { handle: core.every(ms, tick), ms }
  }

  #mayCollect(isUrgent: boolean, now: number): boolean {
    const { planner, core } = this
    const { at, tookMs, hasRunEnded } = this.#collected
    // Native memory that garbage owns shows nowhere, so that gets a try now and then.
    const isLikely = inJavaScript(core.meter.reading) - inJavaScript(core.meter.boot) > planner.sizes.allowedBytes
    const gapMs = isLikely && isUrgent ? 0 : tookMs * (isLikely ? COLLECTION.likely : COLLECTION.unlikely)
    const isDue = now - at >= gapMs && (hasRunEnded || now - at > COLLECTION.againMs) && !core.config.settings.dryRun
    return this.#isCollecting || (isDue && planner.keptBytes - core.meter.boot.bytes > planner.sizes.allowedBytes)
  }

  /** The garbage of heavy jobs can make the heap too large for the memory check to collect. It counts while we do. */
  get garbageBytes(): number {
    const { planner } = this
    if (planner.leftInHeapBytes < planner.sizes.loadingBytes || !this.#mayCollect(true, steadyNow())) return 0
    void this.#collect()
    return planner.leftInHeapBytes
  }

  async #collect(kind?: Kind): Promise<void> {
    if (this.#isCollecting) return
    const { core } = this
    this.#isCollecting = true
    const tookMs = (await tryWithin(COLLECTION.longestMs, () => gate.collectThoroughly('the throttle'))) ?? 0
    this.#collected.hasRunEnded = false
    // V8 gives pages back on another thread.
    await sleep(COLLECTION.releaseMs)
    this.#isCollecting = false
    core.safely(() => {
      const now = steadyNow()
      this.look(now)
      this.#collected = { ...this.#collected, at: now, tookMs }
      if (kind && tookMs > 0 && !this.#collected.hasRunEnded) this.listeners.onCollected(kind)
      core.jobs.admission.review()
    })()
  }

  stop(): void {
    this.#files?.leave()
    this.#files = undefined
  }
}

const inJavaScript = ({ heapBytes, bufferBytes }: Reading): number => heapBytes + bufferBytes
const isLight = (kind: Kind): boolean => kind.isLight
