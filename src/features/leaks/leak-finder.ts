// Runs this process's watches, one at a time, and shares what they find with restarts and with the fleet.

import type { Sample } from '../../base/metrics.js'
import { ignore, keptFor, tryWithin } from '../../base/time.js'
import type { Core } from '../../core/feature.js'
import type { Store } from '../../redis/store.js'
import type { Findings } from './analysis/findings.js'
import { agreedTrendOf, spanMsOf, trendOf, WARM_UP_MS } from './analysis/trend.js'
import type { History } from './history.js'
import { FLUSH_MS, isOfThisCode, readSummary, readTraced, saveSummary, saveTraced, type Traced } from './redis.js'
import type { TimelineRecorder } from './timeline.js'
import type { LeakWatch, LeakWatchNeeds } from './watch/watch.js'

const READ_MS = 1000
/** For a watch's last review, which may have source maps to read. */
const ENDING_MS = { restart: 3000, watch: 12_000 }
const MOST_SHARED = 10
const IN_SUMMARY = { suspects: 5, jobNames: 100 }
const SUMMARY_MS = 500

interface Needs extends Omit<LeakWatchNeeds, 'onFindings' | 'history'>, Pick<Core, 'config' | 'log' | 'store'> {
  history: History
  timeline: TimelineRecorder
}

export class LeakFinder {
  #watch: LeakWatch | undefined
  #own: Traced<Findings> | undefined
  #saved: Promise<unknown> | undefined
  #isStopped = false

  constructor(private readonly needs: Needs) {}

  get isWatching(): boolean {
    return this.#watch !== undefined
  }

  /** In place of any that runs. With no `askedMs` it ends when it is sure, and with 0 it only ends an operator's. */
  async watch(askedMs?: number): Promise<Findings | undefined> {
    if (askedMs === 0) return void (this.#watch?.askedMs && this.#watch.end())
    const { LeakWatch } = require('./watch/watch.js') as typeof import('./watch/watch.js')
    this.#watch?.drop()
    if (this.#isStopped) return undefined
    // A chunk is examined whole, so this watch's windows begin a new one.
    this.needs.history.flush().catch(ignore)
    const startedAt = Date.now()
    const watch = new LeakWatch(
      { ...this.needs, onFindings: (findings, isSure) => this.#share(findings, isSure, askedMs ? startedAt : 0) },
      askedMs,
    )
    this.#watch = watch
    const findings = await watch.ended.catch((error) => void this.needs.log.onError('watch for a leak', error))
    if (this.#watch === watch) this.#watch = undefined
    return findings
  }

  /** Writes the history, with the lines of an operator's watch that is just ending. */
  async flush(): Promise<void> {
    const watch = this.#watch
    if (watch?.askedMs && watch.leftMs < READ_MS) watch.end()
    if (watch?.isEnding) await tryWithin(ENDING_MS.watch, () => watch.ended.then(() => this.#saved))
    await this.needs.history.flush()
  }

  /** The last findings of a watch in this release, here or on another dyno of our type. */
  async traced(): Promise<Traced<Findings> | undefined> {
    const { config, store } = this.needs
    const { type, release } = config.me
    const fleet = store()
    const shared = fleet && (await tryWithin(READ_MS, () => readTraced<Findings>(fleet, type, release)))
    return shared && !this.#mayReplace(shared) ? shared : this.#own
  }

  /** For a restart, which a watch has no time to outlast. */
  async conclude(): Promise<Findings | undefined> {
    await tryWithin(ENDING_MS.restart, () => this.#watch?.conclude())
    return this.#findings()
  }

  /** Metrics are asked for far more often than they change. */
  readonly #recentFindings = keptFor(FLUSH_MS, () => this.#findings())

  async measure(): Promise<Sample[]> {
    const { config, timeline } = this.needs
    const findings = await this.#recentFindings()
    const trend = agreedTrendOf(timeline.snapshot(config.limits.limitBytes), Boolean(findings?.growth.length))
    const ofJobs = (findings?.suspects ?? []).map(
      ({ name, queue = '', bytesPerJob }): Sample => ({
        name: 'leak_bytes_per_job',
        labels: { job_name: name, queue },
        value: bytesPerJob,
      }),
    )
    return [
      { name: 'leak_bytes_per_hour', labels: {}, value: trend.kind === 'leak' ? Math.round(trend.bytesPerHour) : 0 },
      ...ofJobs,
    ]
  }

  async stop(): Promise<void> {
    this.#isStopped = true
    this.#watch?.drop()
    // A release that never grows has no watch, and is summed up as its processes end.
    const { history, timeline } = this.needs
    if (spanMsOf(timeline.snapshot(undefined)) > WARM_UP_MS)
      await tryWithin(SUMMARY_MS, () => this.#sumUp(() => history.examine()))
  }

  async #findings(): Promise<Findings | undefined> {
    const { config, history } = this.needs
    const [examined, traced] = await Promise.all([history.examineAll(), this.traced()])
    const known = traced && isOfThisCode(traced, config.me) ? traced.findings : undefined
    if (!known || !examined) return examined ?? known
    const { merged } = require('./analysis/merge.js') as typeof import('./analysis/merge.js')
    return merged(examined, known, known.growth, 0)
  }

  /** By our own findings, if we have any. */
  #mayReplace(other: Traced<Findings>): boolean {
    const { me } = this.needs.config
    const own = this.#own?.findings
    return (
      own !== undefined && (other.by === me.id || !isOfThisCode(other, me) || worthOf(own) >= worthOf(other.findings))
    )
  }

  /** What was found before `freshFrom` gives way to these findings, if they say anything. */
  #share(findings: Findings, isSure: boolean, freshFrom: number): void {
    const { config, timeline, history, store } = this.needs
    const { id, type, release } = config.me
    const own = {
      at: Date.now(),
      by: id,
      release,
      isSure,
      findings: { ...findings, suspects: findings.suspects.slice(0, MOST_SHARED) },
    }
    this.#own = own
    timeline.cleanWatchMs = findings.verdict === 'clean' ? findings.watchedMs : undefined
    const save = async (fleet: Store): Promise<void> => {
      const other = await readTraced<Findings>(fleet, type, release)
      const isStale = other && other.at < freshFrom && findings.verdict === 'clean'
      if (other && !isStale && !this.#mayReplace(other)) return
      await Promise.all([saveTraced(fleet, type, own), this.#sumUp(() => findings, true)])
    }
    const fleet = store()
    this.#saved = fleet && Promise.all([save(fleet), history.flush()]).catch(ignore)
  }

  /** Adds to this release's summary. A watch's findings replace those in it, and others only fill a gap. */
  async #sumUp(examine: () => Findings, isOfWatch = false): Promise<void> {
    const { config, timeline, history, store } = this.needs
    const [{ type, release }, fleet] = [config.me, store()]
    if (!fleet || release === undefined) return
    const stored = await readSummary<Findings>(fleet, type, release)
    const isKept = stored && !isOfWatch && stored.findings.verdict !== 'too little evidence'
    const { suspects, holders, ...rest } = isKept ? stored.findings : examine()
    const plotted = timeline.snapshot(undefined)
    await saveSummary(fleet, {
      type,
      release,
      at: Date.now(),
      findings: {
        ...rest,
        suspects: suspects.slice(0, IN_SUMMARY.suspects),
        holders: holders?.slice(0, IN_SUMMARY.suspects),
      },
      jobNames: [...new Set([...history.jobNames, ...(stored?.jobNames ?? [])])].slice(0, IN_SUMMARY.jobNames),
      isSteady: stored?.isSteady || (spanMsOf(plotted) > WARM_UP_MS && trendOf(plotted).kind === 'steady'),
    })
  }
}

function worthOf({ suspects: [top], growth }: Findings): number {
  const found = top ?? growth[0]
  return found ? 1 + (top ? 3 : 0) + (found.line ? 1 : 0) + (found.heldBy ? 1 : 0) : 0
}
