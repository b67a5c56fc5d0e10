// How this process answers the questions that commands ask it.

import { tryWithin } from '../../base/time.js'
import type { Answerers } from '../../fleet/questions.js'
import type { ProcessRecord } from '../../fleet/registry.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { MemoryMeter } from '../process/memory-meter.js'
import { dumpOf } from './dump.js'
import type { History } from './history.js'

const MEASURE_MS = 300
const LONGEST_WATCH_MS = 6 * 3_600_000

interface Needs {
  jobs: Pick<RunningJobs, 'list'>
  meter: Pick<MemoryMeter, 'measure'>
  history: Pick<History, 'flush' | 'watch'>
  record(): ProcessRecord
}

export function answerersOf({ jobs, meter, history, record }: Needs): Answerers {
  return {
    report: () => tryWithin(MEASURE_MS, () => meter.measure()).then(record),
    dump: () => dumpOf(jobs),
    flush: () => history.flush().then(() => true),
    watch: (durationMs) => {
      history.watch(Math.min(durationMs, LONGEST_WATCH_MS))
      return true
    },
    profile: async (durationMs) => (await import('../../leaks/profile.js')).profileHeap(durationMs),
  }
}
