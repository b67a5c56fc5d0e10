// How this process answers the questions that commands ask it.

import { ignore, steadyNow, tryWithin } from '../../base/time.js'
import type { Answerers } from '../../fleet/questions.js'
import type { ProcessRecord } from '../../fleet/registry.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import { slotsOf } from '../jobs/slots.js'
import type { Workload } from '../jobs/workload.js'
import type { LeakFinder } from '../leaks/leak-finder.js'
import type { MemoryMeter } from '../process/memory-meter.js'
import { dumpOf } from './dump.js'
import type { Monitoring } from './monitoring.js'

const MEASURE_MS = 300
const LONGEST_WATCH_MS = 6 * 3_600_000

interface Needs {
  jobs: Pick<RunningJobs, 'list' | 'runs'>
  workload: Pick<Workload, 'guarded'>
  monitoring: Pick<Monitoring, 'stats' | 'depths'>
  meter: Pick<MemoryMeter, 'measure'>
  leakFinder: Pick<LeakFinder, 'flush' | 'watch'>
  record(): ProcessRecord
}

export function answerersOf({ jobs, workload, monitoring, meter, leakFinder, record }: Needs): Answerers {
  const { stats, depths } = monitoring
  return {
    report: () => tryWithin(MEASURE_MS, () => meter.measure()).then(record),
    dump: () => dumpOf(jobs),
    flush: () => leakFinder.flush().then(() => true),
    watch: (durationMs) => {
      leakFinder.watch(Math.max(0, Math.min(durationMs, LONGEST_WATCH_MS))).catch(ignore)
      return true
    },
    queues(_, detailed) {
      const [{ runs }, now] = [jobs, steadyNow()]
      return slotsOf(workload.guarded, runs).map((slots) => ({
        ...slots,
        rates: stats.rates(slots.name, runs, now),
        byName: detailed.includes(slots.name) ? stats.byName(slots.name, now) : undefined,
      }))
    },
    depths: (timeoutMs, libraries) => depths.read(timeoutMs, libraries),
    profile: async (durationMs) => (await import('../../leaks/profile.js')).profileHeap(durationMs),
  }
}
