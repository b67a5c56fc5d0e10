// Starts a job only when it fits in memory, and says when one waits.
import { OTHER_JOBS } from '../../base/job-names.js'
import { type Sample, sampleOf } from '../../base/metrics.js'
import { clip, count, formatBytes } from '../../base/text.js'
import { ignore, steadyNow, tryWithin } from '../../base/time.js'
import type { Core, Feature } from '../../core/feature.js'
import type { ProcessRecord, Throttled } from '../../core/fleet/registry.js'
import type { Kind } from './kind.js'
import { Lessons } from './lessons.js'
import type { Running } from './planner.js'
import type { Resting } from './redis.js'
import { Throttle, type Why } from './throttle.js'

/** Between one job's turn and the next one's wait, a process still counts as throttled. */
const SHOWN_MS = 1000
const SAY_AGAIN_MS = 600_000
const SAVE_MS = 1000
/** The longest that the first jobs wait for what Redis knows of them. */
const LOAD_MS = 500
const RUNNING_MS = 100
/** A process that is killed this soon after its first job may have met large jobs of a light name. */
const YOUNG_MS = 10_000

export function start(core: Core): Feature {
  return new ThrottleFeature(core, core.config.limits.quotaBytes as number)
}

class ThrottleFeature implements Feature {
  readonly #throttle: Throttle
  #lessons: Lessons | undefined
  /** By queue. */
  readonly #waits = new Map<string | undefined, { kind: Kind; why: Why; at: number }>()
  #saidAt = Number.NEGATIVE_INFINITY
  #firstJobAt: number | undefined
  #runningAt = 0
  #toldBytes = 0
  #hasStopped = false
  #stopHearingReady: () => void = ignore

  constructor(
    private readonly core: Core,
    private readonly quotaBytes: number,
  ) {
    this.#throttle = new Throttle(core, quotaBytes, {
      onWait: (kind, why) => this.#onWait(kind, why),
      onRuns: (hasStarted) => this.#onRuns(hasStarted),
      onCollected: (kind) => this.#restartIfOutgrown(kind),
      isLoading: () => {
        this.#firstJobAt ??= steadyNow()
        const isDue = this.#lessons?.isLoaded === false && core.store()?.isUp === true
        return isDue && steadyNow() - this.#firstJobAt < LOAD_MS
      },
    })
    core.jobs.admission.follow(this.#throttle)
    core.every(SAVE_MS, () => this.#lessons?.save().catch(ignore))
    this.update()
  }

  update(): void {
    const store = this.core.store()
    if (this.#lessons || !store || this.core.config.isTestRun) return
    const lessons = new Lessons(store, { ...this.core, planner: this.#throttle.planner, resting: () => this.#resting })
    const load = (): void => void (lessons.isLoaded || lessons.load().catch(ignore))
    this.#lessons = lessons
    this.#stopHearingReady = store.onReady(load)
    if (store.isUp) load()
    process.on('exit', this.#takeBackLastWord)
  }

  async stop(): Promise<void> {
    this.#hasStopped = true
    this.#throttle.stop()
    this.#stopHearingReady()
    this.#takeBackLastWord()
    process.off('exit', this.#takeBackLastWord)
    await tryWithin(LOAD_MS, () => this.#lessons?.save())
  }

  /** A process that can still run this was not killed for its memory. */
  readonly #takeBackLastWord = (): void => this.#lessons?.sayRunning([])

  get #resting(): Resting {
    const { config, meter, workload, manager, siblings } = this.core
    const { bootBytes, others } = meter.usage
    const processes = manager?.briefing.processes ?? siblings().length + 1
    return {
      type: config.me.type,
      bytes: bootBytes + others.bootBytes,
      quotaBytes: this.quotaBytes,
      concurrency: workload.concurrency * processes,
      processes,
      heapBytes: meter.boot.heapBytes,
      heapLimitBytes: this.#throttle.heapLimitBytes,
    }
  }

  #onRuns(hasStarted: boolean): void {
    const { jobs, meter, state, tell } = this.core
    const { planner } = this.#throttle
    const now = steadyNow()
    this.#firstJobAt ??= now
    if (Math.abs(meter.reading.bytes - this.#toldBytes) > planner.sizes.loadingBytes) {
      if (this.#toldBytes > 0) tell('onMemoryMoved')
      this.#toldBytes = meter.reading.bytes
    }
    // A job's code may not let go of the event loop before the kill.
    const isDue = now - this.#runningAt >= RUNNING_MS || (hasStarted && jobs.busyWithJobs <= 16) || jobs.busy === 0
    if (!this.#lessons || !isDue || this.#hasStopped) return
    this.#runningAt = now
    this.#lessons.sayRunning(state.current === 'stopping' ? [] : this.#suspects(now - this.#firstJobAt < YOUNG_MS, now))
  }

  /** The running jobs that a kill could be due to. */
  #suspects(isYoung: boolean, now: number): Running[] {
    const { kinds, sizes, isFollowing } = this.#throttle.planner
    const running = new Map<Kind, Running>()
    for (const { job, startedAt } of isYoung || isFollowing ? this.core.jobs.runs : []) {
      const kind = job.isRequest ? undefined : kinds.of(job)
      if (!kind || (!isYoung && !kind.isNew && !kind.peaks.killed && kind.needBytes < sizes.smallBytes)) continue
      const { runs = 0, ageMs = now - startedAt } = running.get(kind) ?? {}
      running.set(kind, { name: kind.name, queue: kind.queue, runs: runs + 1, ageMs })
    }
    return [...running.values()]
  }

  #onWait(kind: Kind, why: Why): void {
    const { config, log } = this.core
    const wait = { kind, why, at: steadyNow() }
    const isSaid = wait.at - this.#saidAt < SAY_AGAIN_MS
    if (!config.settings.dryRun) this.#waits.set(kind.queue, wait)
    if (isSaid) return
    this.#saidAt = wait.at
    const { reason, ...facts } = this.#describe(wait)
    const { dyno } = config.me
    const fields = { ...facts, bytes: this.core.meter.reading.bytes, quotaBytes: this.quotaBytes }
    const would = `${dyno} would be throttled (${reason}), but this is a dry run (JOBS_DRY_RUN).`
    const is = `${dyno} is throttled, at ${reason}. More jobs start as memory allows. See heroku jobs:size.`
    if (config.settings.dryRun) log.report('warn', 'dry-run', would, fields)
    else log.report('info', 'throttled', is, fields)
  }

  #describe({ kind, why }: { kind: Kind; why: Why }): Throttled {
    const { jobs, workload } = this.core
    const busy = jobs.busyWithJobs + this.#throttle.planner.places
    const slots = workload.concurrency
    const needBytes = Math.round(why === 'heap' ? kind.heapBytes : kind.seenBytes || kind.siblingBytes)
    const name = kind.name === OTHER_JOBS ? 'the next job' : clip(kind.name, 40)
    const unknown = kind.peaks.killed ? 'is being measured, after a kill' : 'has yet to show what it needs'
    const isKnown = needBytes > 0 && why !== 'watch'
    const need = isKnown ? `needs about ${formatBytes(needBytes)}${why === 'heap' ? ' of heap' : ''}` : unknown
    const reason = `${slots > 0 ? `${busy} of ${count(slots, 'slot')}` : count(busy, 'job')}: ${name} ${need}`
    return { reason, job: { name, queue: kind.queue }, needBytes, busy, slots }
  }

  get #currentWaits(): { kind: Kind; why: Why }[] {
    const isWorking = this.core.workload.mayTakeJob
    for (const [queue, { at }] of this.#waits) if (!isWorking || steadyNow() - at > SHOWN_MS) this.#waits.delete(queue)
    return [...this.#waits.values()]
  }

  throttledQueues(): (string | undefined)[] {
    return this.#currentWaits.map(({ kind }) => kind.queue)
  }

  addToRecord(): Partial<ProcessRecord> {
    const [wait] = this.#currentWaits
    return { throttled: wait && this.#describe(wait) }
  }

  async measure(): Promise<Sample[]> {
    return sampleOf('throttled', Number(this.#currentWaits.length > 0))
  }

  passingBytes(isOverLimit: boolean): number {
    const throttle = this.#throttle
    const { limits, settings } = this.core.config
    if (!settings.throttle) return 0
    throttle.look(steadyNow())
    const ownBytes = throttle.planner.load().passingBytes + (isOverLimit ? throttle.garbageBytes : 0)
    return ownBytes + (isOverLimit && limits.isShared ? throttle.others.passingBytes : 0)
  }

  /** The throttle keeps a leaking process under MAX_RSS for longer. It must not wait until one job alone is too much. */
  #restartIfOutgrown(kind: Kind): void {
    const { config, meter, restarts } = this.core
    const { planner, others } = this.#throttle
    const { lineBytes, allowedBytes } = planner.sizes
    const othersBytes = Math.max(0, others.expectedBytes - others.runningBytes)
    const bytes = Math.round(planner.leastKeptBytes + othersBytes)
    const [bootBytes, limitBytes] = [this.#resting.bytes, lineBytes - kind.knownBytes]
    const wouldHelp = kind.peaks.givesBack && bootBytes + 2 * allowedBytes < limitBytes && meter.usage.others.isLargest
    if (config.limits.limitBytes === undefined || kind.knownBytes < allowedBytes || bytes <= limitBytes || !wouldHelp)
      return
    const grown = `has grown from ${formatBytes(bootBytes)} to ${formatBytes(bytes)} between jobs`
    const text = `${grown}, which leaves too little for "${clip(kind.name, 40)}" (${formatBytes(kind.knownBytes)})`
    void restarts.request({
      cause: { kind: 'memory', text, bytes, limitBytes: Math.round(limitBytes) },
      // The next job may be running by now, so only a clear fall calls the restart off.
      isNeeded: () => meter.reading.bytes + othersBytes > limitBytes * 0.9,
      isUrgent: () => meter.isUrgent,
      hasFreeMemory: () => meter.hasFreeMemory,
      mayRecycle: true,
    })
  }
}
