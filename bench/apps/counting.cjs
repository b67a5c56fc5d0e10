// The code that counts a job for `jobs:queues` and the metrics, alone.
const { EndedCounts } = require('../../dist/src/core/jobs/ended.js')
const { JobStats } = require('../../dist/src/features/queue-health/stats.js')

const JOBS = 1_000_000
const times = Array.from({ length: 1009 }, (_, n) => Math.round(1.008 ** n))
const kept = []

function fresh() {
  const stats = new JobStats(Date.now())
  const onEnded = (all, at) => {
    for (const ended of all) stats.note(ended, at)
  }
  return new EndedCounts({ onFirstEnded() {}, onEnded })
}

function microsecondsAJob(counts) {
  const jobs = Array.from({ length: 120 }, (_, n) => ({
    name: `job-${n}`,
    queue: `queue-${n % 3}`,
    addedAt: Date.now(),
  }))
  const [startedAt, now] = [performance.now(), Date.now()]
  for (let n = 0; n < JOBS; n++) {
    const job = jobs[n % jobs.length]
    counts.note(job, 'completed', now + (n >> 6) - times[n % times.length], now + (n >> 6))
  }
  return ((performance.now() - startedAt) * 1000) / JOBS
}

/** An hour of jobs, with names that never repeat. Every other name has no digit, so it has no pattern either. */
function keptBytes(names) {
  const used = () => {
    globalThis.gc()
    return process.memoryUsage().heapUsed
  }
  const [before, counts, now] = [used(), fresh(), Date.now()]
  for (let n = 0; n < names; n++) {
    const name = n % 2 ? `report-${n}` : n.toString(36).replace(/\d/g, (digit) => 'ABCDEFGHIJ'[digit])
    const at = now + Math.floor((n / names) * 3_590_000)
    counts.note({ name, queue: 'work' }, 'completed', at - times[n % times.length], at)
  }
  kept.push(counts)
  return used() - before
}

const counts = fresh()
const costs = Array.from({ length: 12 }, () => microsecondsAJob(counts)).slice(1)
process.send({ costs, bytes: [100_000, 1_000_000].map(keptBytes) })
