// Reports the metrics through the app's own OpenTelemetry, if it has a meter provider.
import type { BatchObservableCallback, Histogram, MeterProvider, Observable } from '@opentelemetry/api'
import { METRICS, type MetricName, RUN_TIME_BOUNDS_MS } from '../../base/metrics.js'
import { ignore } from '../../base/time.js'
import type { Core, Feature } from '../../core/feature.js'
import type { EndedRuns } from '../../core/jobs/ended.js'
import { samplesOf } from './samples.js'

const API = Symbol.for('opentelemetry.js.api.1')
const LOOK_MS = 2000
const UNITS: Record<string, string> = { seconds: 's', bytes: 'By', total: '' }

export function start(core: Core): Feature {
  return new OpenTelemetry(core)
}

class OpenTelemetry implements Feature {
  #provider: MeterProvider | undefined
  #runTimes: Histogram | undefined
  #stopObserving: () => void = ignore
  #isStopped = false

  constructor(private readonly core: Core) {
    this.#look()
    core.every(LOOK_MS, () => this.#look())
  }

  /** The app may set another provider at any time. */
  #look(): void {
    const provider = (globalThis as { [API]?: { metrics?: MeterProvider } })[API]?.metrics
    if (provider === this.#provider || this.#isStopped) return
    this.#provider = provider
    this.#try(() => {
      this.#detach()
      if (provider) this.#attach(provider)
    })
  }

  onEnded(all: readonly EndedRuns[]): void {
    this.#look()
    this.#try(() => {
      for (const { queue = '', tookMs } of this.#runTimes ? all : []) {
        const attributes = { ...this.#attributes, queue }
        for (const ms of tookMs) this.#runTimes?.record(ms / 1000, attributes)
      }
    })
  }

  get #attributes(): Record<string, string | number> {
    const { dyno, pid } = this.core.config.me
    return { dyno, pid }
  }

  stop(): void {
    this.#isStopped = true
    this.#try(() => this.#detach())
  }

  #attach(provider: MeterProvider): void {
    const meter = provider.getMeter('heroku-jobs')
    const instruments = new Map<MetricName, Observable>()
    for (const metric of Object.keys(METRICS) as MetricName[]) {
      // OpenTelemetry keeps the unit apart from the name, and its Prometheus exporters add it again.
      const [, stem, suffix = ''] = /^(.+?)(?:_(seconds|bytes|total))?$/.exec(metric) ?? []
      const [name, options] = [`heroku_jobs.${stem}`, { description: METRICS[metric].help, unit: UNITS[suffix] }]
      if (metric === 'run_duration_seconds') {
        const advice = { explicitBucketBoundaries: RUN_TIME_BOUNDS_MS.map((ms) => ms / 1000) }
        this.#runTimes = meter.createHistogram(name, { ...options, advice })
      } else if (suffix === 'total') instruments.set(metric, meter.createObservableCounter(name, options))
      else instruments.set(metric, meter.createObservableGauge(name, options))
    }
    const observe: BatchObservableCallback = async (result) => {
      const attributes = this.#attributes
      for (const { name, labels, value } of await samplesOf(this.core)) {
        const instrument = instruments.get(name)
        if (instrument) result.observe(instrument, value, { ...attributes, ...labels })
      }
    }
    const observed = [...instruments.values()]
    meter.addBatchObservableCallback(observe, observed)
    this.#stopObserving = () => meter.removeBatchObservableCallback(observe, observed)
  }

  #detach(): void {
    const stop = this.#stopObserving
    this.#runTimes = undefined
    this.#stopObserving = ignore
    stop()
  }

  /** A provider that throws is left alone from then on. */
  #try(act: () => void): void {
    try {
      act()
    } catch (error) {
      this.#runTimes = undefined
      this.core.log.onError('report to OpenTelemetry', error)
    }
  }
}
