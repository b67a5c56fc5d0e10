// One queue's jobs by name. Pure.
import { quantileMs } from '../../../base/histogram.js'
import { familiesOf, keyOf, nameOf, OTHER_JOBS, patternOf } from '../../../base/job-names.js'
import type { QueueDepth } from '../../../core/fleet/queues.js'
import { groupBy } from '../../../operator/fleet.js'
import type { NameCounts } from '../stats.js'
import type { QueueWorker } from './read.js'
import { failureRateOf, rateOf, total } from './verdict.js'

/** With more names than this, those that differ only in an id are shown as one, such as `report-*`. */
const MOST_EXACT_NAMES = 100

export interface NameRow {
  name: string
  /** An estimate in a queue of more than 800 jobs. Null on Postgres. */
  waiting: number | null
  /** These are from the last 5 to 10 minutes, or since each worker started. */
  finished: number
  finishedPerMinute: number
  failureRate: number | null
  medianMs: number | null
  p95Ms: number | null
}

type Part = NameCounts & { waiting: number; perMinute: number }

export function nameRows(depth: QueueDepth | undefined, workers: QueueWorker[]): NameRow[] {
  const none = { finished: 0, failed: 0, runTimes: [], waiting: 0, perMinute: 0 }
  const parts: Part[] = [
    ...(depth?.waitingByName ?? []).map(([name, waiting]) => ({ ...none, name, waiting })),
    ...workers.flatMap(({ byName: { names = [], spanMs = 0 } = {} }) =>
      names.map((one) => ({ ...none, ...one, perMinute: rateOf(one.finished, spanMs) })),
    ),
  ]
  const names = [...new Set(parts.map(({ name }) => name))]
  const families = names.length > MOST_EXACT_NAMES ? familiesOf(names.map((name) => keyOf(name))) : undefined
  const shownAs = ({ name }: Part): string => {
    if (name === OTHER_JOBS) return '(other names)'
    // Bull's name for a job that has none.
    if (name === '__default__') return depth?.name ?? name
    return families ? nameOf(families.get(keyOf(name)) ?? keyOf(patternOf(name))).name : name
  }
  const rows = [...groupBy(parts, shownAs)].map(([name, own]): NameRow => {
    const [finished, runTimes] = [total(own, (one) => one.finished), own.flatMap((one) => one.runTimes)]
    const failed = total(own, (one) => one.failed)
    return {
      name,
      waiting: depth?.waitingByName ? total(own, (one) => one.waiting) : null,
      finished,
      finishedPerMinute: Number(total(own, (one) => one.perMinute).toFixed(1)),
      failureRate: failureRateOf(failed, finished),
      medianMs: quantileMs(runTimes, 0.5) ?? null,
      p95Ms: quantileMs(runTimes, 0.95) ?? null,
    }
  })
  return rows.sort((a, b) => (b.waiting ?? 0) + b.finished - (a.waiting ?? 0) - a.finished)
}
