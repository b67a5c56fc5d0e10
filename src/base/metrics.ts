// Every metric, without its prefix `heroku_jobs_`. docs/reference/metrics.md is generated from this.
import type { Buckets } from './histogram.js'

export const METRICS = {
  queue_waiting: { labels: ['queue'], help: 'Jobs that are ready to run.' },
  queue_latency_seconds: { labels: ['queue'], help: 'How long the oldest job that is ready to run has waited.' },
  queue_paused: { labels: ['queue'], help: '1 while the queue is paused.' },
  queue_jobs: {
    labels: ['queue', 'set'],
    help: "Jobs in a queue's delayed set (retries among them) and, on Redis, its failed set.",
  },
  queue_busy: { labels: ['queue'], help: 'Jobs of the queue that run in this process.' },
  queue_slots: { labels: ['queue'], help: 'Jobs of the queue that this process can run at once.' },
  runs_total: {
    labels: ['queue', 'outcome'],
    help: 'Runs that have ended in this process: completed, failed, postponed by the job itself, or handed_back.',
  },
  run_duration_seconds: {
    labels: ['queue'],
    help: 'Run times of completed and failed jobs, as a histogram. A pg-boss batch counts once.',
  },
  slots_held_seconds: {
    labels: ['queue'],
    help: "Time for which all of a worker's slots have been held, once that is far longer than usual. Else 0.",
  },
  busy: { labels: [], help: 'Running jobs and requests.' },
  concurrency: { labels: [], help: 'Jobs that can run at once.' },
  finished_total: { labels: [], help: 'Jobs and requests that have ended.' },
  interrupted_jobs: { labels: [], help: "Jobs in the app's interrupted set." },
  state: { labels: ['state'], help: '1 for the current state.' },
  hold: { labels: ['reason'], help: '1 while the process takes no job for this reason.' },
  throttled: { labels: [], help: '1 while free slots wait for memory.' },
  uptime_seconds: { labels: [], help: 'Time since the process started.' },
  memory_bytes: { labels: [], help: 'RSS and swap, with child processes.' },
  heap_bytes: { labels: [], help: 'JavaScript heap in use.' },
  buffer_bytes: { labels: [], help: 'Buffers and other external memory.' },
  limit_bytes: { labels: [], help: 'MAX_RSS.' },
  quota_bytes: { labels: [], help: "The dyno's quota." },
  leak_bytes_per_hour: { labels: [], help: 'Slope of a leak. It is 0 with none, and while the process warms up.' },
  leak_bytes_per_job: { labels: ['job_name', 'queue'], help: 'Memory that a job of this name keeps.' },
}

export type MetricName = keyof typeof METRICS

/** The upper bounds of the histogram's buckets. Each is also a bound in `histogram.ts`. */
export const RUN_TIME_BOUNDS_MS = [10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 1e5, 25e4, 1e6, 5e6]

export interface Sample {
  name: MetricName
  labels: Record<string, string>
  /** For a histogram, the sum. */
  value: number
  buckets?: Buckets
}

/** None where the value is not known. */
export function sampleOf(name: MetricName, value: number | undefined, labels: Sample['labels'] = {}): Sample[] {
  return value === undefined ? [] : [{ name, labels, value }]
}
