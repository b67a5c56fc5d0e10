// Reports the metrics through the app's own OpenTelemetry, if it has a meter provider.
import type { BatchObservableCallback, Histogram, MeterProvider, Observable } from '@opentelemetry/api'
import { METRICS, type MetricName, RUN_TIME_BOUNDS_MS } from '../../base/metric-names.js'
import { ignore } from '../../base/time.js'
import type { Sample } from './metrics.js'

/**
 * Every copy of `@opentelemetry/api` 1.x keeps the provider here, so that libraries with copies of their own share it.
 * Reading it needs no import, and so it also works in a bundle.
 */
const API = Symbol.for('opentelemetry.js.api.1')
const UNITS: Record<string, string> = { seconds: 's', bytes: 'By', total: '' }

interface Needs {
  attributes(): Record<string, string | number>
  samples(): Promise<Sample[]>
  onError(what: string, error: unknown): void
}

export class OpenTelemetry {
  #provider: MeterProvider | undefined
  #runTimes: Histogram | undefined
  #stopObserving: () => void = ignore
  #isStopped = false

  constructor(private readonly needs: Needs) {}

  /** The app may set its provider at any time, so this is called now and then, and for each job. */
  readonly look = (): void => {
    const provider = (globalThis as { [API]?: { metrics?: MeterProvider } })[API]?.metrics
    if (provider === this.#provider || this.#isStopped) return
    this.#provider = provider
    this.#try(() => {
      this.#detach()
      if (provider) this.#attach(provider)
    })
  }

  /** On every job's path. */
  note(queue: string | undefined, tookMs: number): void {
    this.look()
    if (this.#runTimes)
      this.#try(() => this.#runTimes?.record(tookMs / 1000, { ...this.needs.attributes(), queue: queue ?? '' }))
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
      const attributes = this.needs.attributes()
      for (const { name, labels, value } of await this.needs.samples()) {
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
      this.needs.onError('report to OpenTelemetry', error)
    }
  }
}
