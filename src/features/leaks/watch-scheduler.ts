// Starts leak detection when this process grows towards its limit. Until then it only notes a reading each second.
import { getHeapSpaceStatistics } from 'node:v8'
import { formatBytes, MB } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import type { Core } from '../../core/feature.js'
import { keepRenewing, lock } from '../../core/fleet/locks.js'
import { growthOf } from './growth.js'
import type { LeakFinder } from './leak-finder.js'
import { isOfThisCode } from './redis.js'

/** While another dyno looks. */
const RETRY_MS = 3000
/** A release may have a second leak, which begins later. */
const KNOWN_FOR_MS = 3_600_000
/** Growth has ended if it is under this share of what the suspect should have kept. */
const STALLED = 0.2
/** Less than this is lost among the garbage. */
const LEAST_FORECAST_BYTES = 40 * MB

interface Increase {
  jobs: number
  bytes: number
}

interface Needs extends Pick<Core, 'config' | 'log' | 'state' | 'jobs' | 'meter' | 'store' | 'tell'> {
  leakFinder: Pick<LeakFinder, 'isWatching' | 'watch' | 'traced'>
}

export class LeakWatchScheduler {
  #approach: Approach | undefined
  #notBefore = 0
  /** Set when a job is reported as leaking: the size that the process should reach after that many jobs. */
  #forecast: (Increase & { step: Increase }) | undefined

  constructor(private readonly needs: Needs) {}

  /** V8 enlarges the young generation in any process that has work. And heavy jobs come and go. */
  get #bytes(): number {
    const young = getHeapSpaceStatistics().find((space) => space.space_name === 'new_space')
    const [passingBytes = 0] = this.needs.tell('passingBytes', false)
    return this.needs.meter.reading.bytes - (young?.physical_space_size ?? 0) - passingBytes
  }

  /** Call it each second. */
  tick(): void {
    const { config, log, state, jobs, meter, leakFinder } = this.needs
    const { leftBytes } = meter
    if (!config.settings.leakWatch || config.isTestRun || meter.isBooting || leftBytes === undefined) return
    const [now, bytes] = [performance.now(), this.#bytes]
    this.#approach ??= new Approach(Math.min(bytes, meter.boot.bytes))
    this.#approach.note(now, bytes)
    if (now < this.#notBefore || leakFinder.isWatching || state.current !== 'working' || leftBytes <= 0) return
    const forecast = this.#forecast && jobs.finished >= this.#forecast.jobs ? this.#forecast : undefined
    // A cache that was still filling looked like a leak, and only a second look can take that back.
    const hasStalled = forecast !== undefined && bytes < forecast.bytes
    if (forecast && !hasStalled) this.#expect(forecast.step)
    if (!hasStalled && !this.#approach.isUnderWay(bytes, leftBytes)) return
    if (config.settings.dryRun) return this.#sayItWould(bytes)
    this.#notBefore = Number.POSITIVE_INFINITY
    this.#takeTurn(hasStalled)
      .catch((error) => log.onError('watch for a leak', error))
      .finally(() => {
        this.#notBefore = performance.now() + RETRY_MS
      })
  }

  #sayItWould(bytes: number): void {
    const { config, log, meter } = this.needs
    const what = `${config.me.dyno} has grown to ${formatBytes(meter.reading.bytes)}. It would look for a leak now`
    log.report('info', 'skipped', `${what}, but this is a dry run (JOBS_DRY_RUN). jobs:leaks --watch still works.`)
    this.#approach?.rebase(bytes)
  }

  async #takeTurn(hasStalled: boolean): Promise<void> {
    const { config, leakFinder } = this.needs
    const { me } = config
    const known = await leakFinder.traced()
    const isKnown = known?.isSure && known.findings.suspects.length > 0 && isOfThisCode(known, me)
    if (isKnown && Date.now() - known.at < KNOWN_FOR_MS && !hasStalled) return this.#approach?.rebase(this.#bytes)
    const store = this.needs.store()
    const turn = store && lock(store, 'watch', me.type, me.id)
    if (turn && !(await turn.take().catch(ignore))) return
    const stopRenewing = keepRenewing(async () => turn?.take())
    try {
      if (!leakFinder.isWatching) await this.#look(hasStalled)
    } finally {
      stopRenewing()
      await turn?.free().catch(ignore)
    }
  }

  async #look(hasStalled: boolean): Promise<void> {
    const { config, log, meter, leakFinder } = this.needs
    const { dyno } = config.me
    const why = hasStalled ? 'has stopped growing' : `has grown to ${formatBytes(meter.reading.bytes)}`
    log.say('info', `${dyno} ${why}, and looks ${hasStalled ? 'again' : 'for a leak'}, for at most 5% of its time.`, {
      event: 'leak-watch',
    })
    this.#forecast = undefined
    const findings = await leakFinder.watch()
    this.#approach?.rebase(this.#bytes)
    if (!findings) return
    const { blameInWords, factsAbout, sensitivityInWords } = await import('./analysis/findings.js')
    const blame = blameInWords(findings)
    const nothing =
      findings.verdict === 'clean'
        ? `Nothing keeps growing. ${sensitivityInWords(findings)}`
        : 'It saw too little to tell.'
    const message = `${dyno} has looked for a leak. ${blame || nothing}`
    if (blame) log.report('warn', 'leak', message, factsAbout(findings))
    else log.say('info', message, { event: 'leak-watch-over' })
    const [top] = findings.suspects
    const times = top?.bytes ? Math.max(1, LEAST_FORECAST_BYTES / top.bytes) : 0
    // A leak can reuse freed memory and hide from RSS for a while, so a confirmed suspect is not doubted twice.
    if (top && times && !hasStalled) this.#expect({ jobs: findings.jobs * times, bytes: top.bytes * times * STALLED })
  }

  #expect(step: Increase): void {
    this.#forecast = { jobs: this.needs.jobs.finished + step.jobs, bytes: this.#bytes + step.bytes, step }
  }
}

// Is this process on its way to its limit? Pure: sizes and times are passed in.

/** The lowest reading of each part of a span is what was kept. The parts of each span are twice those of the last. */
const SHORTEST_PART_MS = 900
const SPANS = 14
const PARTS = 4
/** Shares of the memory between its base and its limit. A process that only warms up seldom takes this much. */
const USED = { share: 0.25, forShortestSpan: 0.33 }
const RISEN = { share: 0.05, bytes: 8 * MB }

export class Approach {
  readonly #spans = Array.from({ length: SPANS }, (_, index) => ({
    partMs: SHORTEST_PART_MS * 2 ** index,
    partAt: Number.NEGATIVE_INFINITY,
    lows: [] as number[],
  }))

  constructor(private baseBytes: number) {}

  note(at: number, bytes: number): void {
    for (const span of this.#spans) {
      const { lows } = span
      if (at - span.partAt < span.partMs) lows[lows.length - 1] = Math.min(lows.at(-1) ?? bytes, bytes)
      else {
        span.partAt = at
        if (lows.push(bytes) > PARTS + 1) lows.shift()
      }
    }
  }

  /** Growth up to here is explained. */
  rebase(bytes: number): void {
    this.baseBytes = bytes
  }

  /** One step is no approach, and nor is growth that has ended. */
  isUnderWay(bytes: number, leftBytes: number): boolean {
    const grownBytes = bytes - this.baseBytes
    const roomBytes = grownBytes + Math.max(0, leftBytes)
    if (grownBytes < roomBytes * USED.share) return false
    const noiseBytes = Math.max(RISEN.bytes, roomBytes * RISEN.share)
    return this.#spans.slice(grownBytes < roomBytes * USED.forShortestSpan ? 1 : 0).some(({ lows }) => {
      const isStillThere = bytes >= (lows[PARTS - 1] ?? 0)
      return (
        lows.length > PARTS && isStillThere && growthOf([...lows.slice(0, PARTS).entries()], noiseBytes, 0.3).isEven
      )
    })
  }
}
