// The metrics as Prometheus has them, for the liveness server.

import { METRICS, RUN_TIME_BOUNDS_MS, type Sample } from '../../base/metrics.js'
import type { Core, Feature } from '../../core/feature.js'
import type { Metric } from '../../core/managed/channel.js'
import type { Identity } from '../../core/process/config.js'
import { samplesOf } from './samples.js'

export function start(core: Core): Feature {
  return {
    prometheusMetrics: async () => (await samplesOf(core)).flatMap((sample) => metricsOf(sample, core.config.me)),
  }
}

function metricsOf({ name, labels, value, buckets }: Sample, { dyno, pid }: Identity): Metric[] {
  const metricOf = (suffix: string, figure: number, more = {}): Metric => ({
    name: `heroku_jobs_${name}${suffix}`,
    histogram: suffix ? `heroku_jobs_${name}` : undefined,
    help: METRICS[name].help,
    labels: { dyno, pid, ...labels, ...more },
    value: figure,
  })
  if (!buckets) return [metricOf('', value)]
  const upTo = (ms: number): number => [...buckets].reduce((sum, [bound, runs]) => sum + (bound <= ms ? runs : 0), 0)
  return [
    ...RUN_TIME_BOUNDS_MS.map((ms) => metricOf('_bucket', upTo(ms), { le: String(ms / 1000) })),
    metricOf('_bucket', upTo(Number.POSITIVE_INFINITY), { le: '+Inf' }),
    metricOf('_sum', value),
    metricOf('_count', upTo(Number.POSITIVE_INFINITY)),
  ]
}
