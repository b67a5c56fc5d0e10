// Takes one reading of every metric. Prometheus, the log and OpenTelemetry each get it in a form of their own.
import { METRICS, type MetricName, RUN_TIME_BOUNDS_MS } from '../../base/metric-names.js'
import { tryWithin, uptimeMs } from '../../base/time.js'
import { countInterrupted } from '../../fleet/interrupted.js'
import type { Store } from '../../fleet/store.js'
import { agreedTrendOf } from '../../memory/trend.js'
import type { Metric } from '../../platform/liveness-server.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import { slotsOf } from '../jobs/slots.js'
import { shownState } from '../jobs/tracking.js'
import type { Workload } from '../jobs/workload.js'
import type { LeakFinder } from '../leaks/leak-finder.js'
import type { Config } from '../process/config.js'
import type { MemoryMeter } from '../process/memory-meter.js'
import type { ProcessState } from '../process/state.js'
import type { Depths } from './depths.js'
import { bucketsOf, type JobStats, noTotals, type QueueTotals } from './job-stats.js'

const REDIS_MS = 500
const DEPTHS_MS = 2000

export interface MetricSources {
  config: Config
  state: Pick<ProcessState, 'current' | 'holds'>
  jobs: Pick<RunningJobs, 'busy' | 'finished' | 'runs' | 'paces'>
  workload: Pick<Workload, 'concurrency' | 'guarded' | 'queues' | 'unseen'>
  meter: Pick<MemoryMeter, 'read' | 'timeline'>
  leakFinder: Pick<LeakFinder, 'recentFindings'>
  stats: Pick<JobStats, 'totals'>
  depths: Depths
  store(): Store | undefined
}

export interface Sample {
  name: MetricName
  labels: Record<string, string>
  value: number
}

type Add = (name: MetricName, value: number | undefined, labels?: Sample['labels']) => void

/** All but the histogram. No two have the same name and labels. */
export async function samplesOf(sources: MetricSources): Promise<Sample[]> {
  const samples = new Map<string, Sample>()
  const add: Add = (name, value, labels = {}) => {
    if (value === undefined) return
    const key = JSON.stringify([name, labels])
    const earlier = samples.get(key)?.value
    // Queues of two libraries, or with two prefixes, may have one name.
    const isSum = name.startsWith('queue_') && !/_(seconds|paused|busy)$/.test(name)
    samples.set(key, { name, labels, value: isSum ? value + (earlier ?? 0) : Math.max(value, earlier ?? value) })
  }
  await Promise.all([addProcess(add, sources), addQueues(add, sources)])
  return [...samples.values()]
}

async function addProcess(add: Add, sources: MetricSources): Promise<void> {
  const { config, state, jobs, workload, meter, leakFinder } = sources
  const [{ limits }, reading, store] = [config, meter.read(), sources.store()]
  add('memory_bytes', reading.bytes)
  add('heap_bytes', reading.heapBytes)
  add('buffer_bytes', reading.bufferBytes)
  add('limit_bytes', limits.limitBytes)
  add('quota_bytes', limits.quotaBytes)
  add('uptime_seconds', Math.round(uptimeMs() / 1000))
  add('busy', jobs.busy)
  add('concurrency', workload.concurrency)
  add('finished_total', jobs.finished)
  for (const name of ['working', 'quiet', 'draining', 'stopping'])
    add('state', Number(shownState(state.current, workload.unseen) === name), { state: name })
  for (const reason of ['quiet', 'draining', 'starting', 'isolating', 'stopping'])
    add('hold', Number(state.holds.some((hold) => hold.reason === reason)), { reason })

  const [findings, interrupted] = await Promise.all([
    leakFinder.recentFindings(),
    tryWithin(REDIS_MS, () => store && countInterrupted(store)),
  ])
  const trend = agreedTrendOf(meter.timeline.snapshot(limits.limitBytes), Boolean(findings?.growth.length))
  add('leak_bytes_per_hour', trend.kind === 'leak' ? Math.round(trend.bytesPerHour) : 0)
  add('interrupted_jobs', interrupted)
  for (const { name, queue = '', bytesPerJob } of findings?.suspects ?? [])
    add('leak_bytes_per_job', bytesPerJob, { job_name: name, queue })
}

async function addQueues(add: Add, sources: MetricSources): Promise<void> {
  const { jobs, workload, depths } = sources
  const full = jobs.paces.fullWorkers(jobs.runs, workload.queues)
  for (const { queue } of workload.queues) {
    const heldMs = full.find((one) => one.queue === queue)?.heldMs ?? 0
    add('slots_held_seconds', Math.round(heldMs / 1000), { queue: queue ?? '' })
  }
  for (const { name: queue, busy, slots } of slotsOf(workload.guarded, jobs.runs)) {
    add('queue_busy', busy, { queue })
    add('queue_slots', slots, { queue })
  }
  for (const [queue, { outcomes }] of totalsOf(sources))
    for (const [outcome, runs] of Object.entries(outcomes)) add('runs_total', runs, { queue, outcome })
  for (const { name: queue, waiting, latencyMs, isPaused, delayed, failed } of await depths.read(DEPTHS_MS)) {
    add('queue_waiting', waiting, { queue })
    add('queue_latency_seconds', latencyMs / 1000, { queue })
    add('queue_paused', Number(isPaused === true), { queue })
    add('queue_jobs', delayed, { queue, set: 'delayed' })
    add('queue_jobs', failed, { queue, set: 'failed' })
  }
}

/** A queue that has had no job is at 0, so that its first failure shows as an increase. */
function totalsOf({ workload, stats }: MetricSources): Map<string, QueueTotals> {
  const idle = slotsOf(workload.guarded, []).map(({ name }): [string, QueueTotals] => [name, noTotals()])
  return new Map([...idle, ...stats.totals])
}

export async function prometheusMetricsOf(sources: MetricSources): Promise<Metric[]> {
  const { dyno, pid } = sources.config.me
  const metricOf = ({ name, labels, value }: Sample, part = ''): Metric => ({
    name: `heroku_jobs_${name}${part}`,
    histogram: part ? `heroku_jobs_${name}` : undefined,
    help: METRICS[name].help,
    labels: { dyno, pid, ...labels },
    value,
  })
  const runTimes = [...totalsOf(sources)].flatMap(([queue, { runTimes, runMs }]) => {
    const part = (suffix: string, value: number, more = {}): Metric =>
      metricOf({ name: 'run_duration_seconds', labels: { queue, ...more }, value }, suffix)
    const buckets = bucketsOf(runTimes)
    const upTo = (ms: number): number => buckets.reduce((sum, [bound, runs]) => sum + (bound <= ms ? runs : 0), 0)
    return [
      ...RUN_TIME_BOUNDS_MS.map((ms) => part('_bucket', upTo(ms), { le: String(ms / 1000) })),
      part('_bucket', upTo(Number.POSITIVE_INFINITY), { le: '+Inf' }),
      part('_sum', runMs / 1000),
      part('_count', upTo(Number.POSITIVE_INFINITY)),
    ]
  })
  return [...(await samplesOf(sources)).map((sample) => metricOf(sample)), ...runTimes]
}
