// What leaves the process for a monitoring system. Each part is loaded only when it is asked for.
import { cancel, every, steadyNow } from '../../base/time.js'
import type { Metric } from '../../platform/liveness-server.js'
import type { JobFacts } from '../../queues/job.js'
import type { Outcome } from '../jobs/run.js'
import type { ProcessLog } from '../process/log.js'
import type { BacklogWatch } from './backlog-watch.js'
import { Depths } from './depths.js'
import { JobStats } from './job-stats.js'
import type { MetricSources } from './metrics.js'
import { OpenTelemetry } from './open-telemetry.js'

const LOOK_FOR_PROVIDER_MS = 2000

interface Needs extends Omit<MetricSources, 'stats' | 'depths'> {
  log: ProcessLog
  /** Of this process, among those of `heroku-jobs run`. */
  index: number | undefined
}

export class Monitoring {
  readonly stats = new JobStats(steadyNow())
  readonly depths: Depths
  readonly #sources: MetricSources & Needs
  readonly #openTelemetry: OpenTelemetry
  #lookTimer: NodeJS.Timeout | undefined
  #logTimer: NodeJS.Timeout | undefined
  #backlogWatch: BacklogWatch | undefined

  constructor(needs: Needs) {
    this.depths = new Depths(needs.workload)
    this.#sources = { ...needs, stats: this.stats, depths: this.depths }
    this.#openTelemetry = new OpenTelemetry({
      attributes: () => ({ dyno: needs.config.me.dyno, pid: needs.config.me.pid }),
      samples: async () => (await import('./metrics.js')).samplesOf(this.#sources),
      onError: needs.log.onError,
    })
  }

  /** On every job's path. `name` may be a pattern that stands for many. */
  note(job: JobFacts, name: string, outcome: Outcome, now: number, tookMs: number): void {
    if (job.isRequest) return
    this.stats.note(job, name, outcome, now, tookMs)
    if (outcome === 'completed' || outcome === 'failed') this.#openTelemetry.note(job.queue, tookMs)
  }

  async prometheusMetrics(): Promise<Metric[]> {
    return (await import('./metrics.js')).prometheusMetricsOf(this.#sources)
  }

  /** Starts what the settings ask for and is not yet running. */
  update(): void {
    const { metricsLogMs, maxLatencies } = this.#sources.config.settings
    this.#openTelemetry.look()
    this.#lookTimer ??= every(LOOK_FOR_PROVIDER_MS, this.#openTelemetry.look)
    if (metricsLogMs) this.#logTimer ??= this.#logEvery(metricsLogMs)
    if (!this.#backlogWatch && [...maxLatencies.values()].some(Boolean)) {
      const { BacklogWatch } = require('./backlog-watch.js') as typeof import('./backlog-watch.js')
      this.#backlogWatch = new BacklogWatch(this.#sources)
    }
  }

  stop(): void {
    cancel(this.#lookTimer)
    cancel(this.#logTimer)
    this.#backlogWatch?.stop()
    this.#openTelemetry.stop()
  }

  #logEvery(ms: number): NodeJS.Timeout {
    const { MetricLines } = require('./metrics-log.js') as typeof import('./metrics-log.js')
    const { log, index } = this.#sources
    const lines = new MetricLines(this.#sources, index)
    return every(ms, () =>
      lines
        .next()
        .then(log.writeText)
        .catch((error) => log.onError('log the metrics', error)),
    )
  }
}
