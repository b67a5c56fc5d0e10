// Starts leak detection when this process grows towards its limit. Until then it only notes a reading each second.
import { getHeapSpaceStatistics } from 'node:v8'
import { formatBytes, MB } from '../../base/text.js'
import { cancel, every, ignore } from '../../base/time.js'
import { keepRenewing, lock } from '../../fleet/locks.js'
import type { Store } from '../../fleet/store.js'
import { Approach } from '../../leaks/approach.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { Config } from '../process/config.js'
import type { ProcessLog } from '../process/log.js'
import type { MemoryMeter } from '../process/memory-meter.js'
import type { ProcessState } from '../process/state.js'
import { isOfThisCode, type LeakFinder } from './leak-finder.js'

const TICK_MS = 1000
/** While another dyno looks. */
const RETRY_MS = 3000
/** A release may have a second leak, which begins later. */
const KNOWN_FOR_MS = 3_600_000
/** Growth has ended if it is under this share of what the suspect should have kept. */
const STALLED = 0.2
/** Less than this is lost among the garbage. */
const LEAST_FORECAST_BYTES = 40 * MB

interface Step {
  jobs: number
  bytes: number
}

interface Needs {
  config: Config
  log: Pick<ProcessLog, 'say' | 'report' | 'onError'>
  state: Pick<ProcessState, 'current'>
  jobs: Pick<RunningJobs, 'finished'>
  meter: Pick<MemoryMeter, 'reading' | 'boot' | 'isBooting' | 'leftBytes'>
  leakFinder: Pick<LeakFinder, 'isWatching' | 'watch' | 'traced'>
  store(): Store | undefined
}

export class LeakWatchScheduler {
  readonly #timer = every(TICK_MS, () => this.tick())
  #approach: Approach | undefined
  #notBefore = 0
  /** Set when a job is reported as leaking: the size that the process should reach after that many jobs. */
  #forecast: (Step & { step: Step }) | undefined

  constructor(private readonly needs: Needs) {}

  stop(): void {
    cancel(this.#timer)
  }

  /** V8 enlarges the young generation in any process that has work. */
  get #bytes(): number {
    const young = getHeapSpaceStatistics().find((space) => space.space_name === 'new_space')
    return this.needs.meter.reading.bytes - (young?.physical_space_size ?? 0)
  }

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
    const { blameInWords, factsAbout, sensitivityInWords } = await import('../../leaks/findings.js')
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

  #expect(step: Step): void {
    this.#forecast = { jobs: this.needs.jobs.finished + step.jobs, bytes: this.#bytes + step.bytes, step }
  }
}
