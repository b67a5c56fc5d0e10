// The code that counts a job for `jobs:queues` and the metrics, alone.
const { Tally } = require('../../dist/src/leaks/tally.js')
const { Monitoring } = require('../../dist/src/worker/reports/monitoring.js')

const JOBS = 1_000_000
const times = Array.from({ length: 1009 }, (_, n) => Math.round(1.008 ** n))
const kept = []
const fresh = () => new Monitoring({ config: { me: {} }, log: {}, workload: {} })

function microsecondsAJob(monitoring) {
  const jobs = Array.from({ length: 120 }, (_, n) => ({
    name: `job-${n}`,
    queue: `queue-${n % 3}`,
    addedAt: Date.now(),
  }))
  const [startedAt, now] = [performance.now(), Date.now()]
  for (let n = 0; n < JOBS; n++) {
    const job = jobs[n % jobs.length]
    monitoring.note(job, job.name, 'completed', now + (n >> 6), times[n % times.length])
  }
  return ((performance.now() - startedAt) * 1000) / JOBS
}

/** An hour of jobs, with names that never repeat. Every other name has no digit, so it has no pattern either. */
function keptBytes(names) {
  const used = () => {
    globalThis.gc()
    return process.memoryUsage().heapUsed
  }
  const [before, monitoring, tally, now] = [used(), fresh(), new Tally(), Date.now()]
  for (let n = 0; n < names; n++) {
    const name = n % 2 ? `report-${n}` : n.toString(36).replace(/\d/g, (digit) => 'ABCDEFGHIJ'[digit])
    const at = now + Math.floor((n / names) * 3_590_000)
    monitoring.note({ queue: 'work' }, tally.add(name, 'work'), 'completed', at, times[n % times.length])
    if (n % 1000 === 0) tally.take()
  }
  kept.push(monitoring, tally)
  return used() - before
}

const monitoring = fresh()
const costs = Array.from({ length: 12 }, () => microsecondsAJob(monitoring)).slice(1)
process.send({ costs, bytes: [100_000, 1_000_000].map(keptBytes) })
