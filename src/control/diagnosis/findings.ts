// What the memory reports mean, in words that the terminal and the dashboard share.
import { count, formatBytes, formatDuration, MB } from '../../base/text.js'
import { growthInWords, leavesInWords, placeInWords, type Suspect, whereInWords } from '../../leaks/findings.js'
import type { Trend } from '../../memory/trend.js'
import type { LeakReport } from './leaks.js'

/** Less growth than this, in all the time that was seen, is taken for noise. */
const SLOWEST_SEEN_BYTES = 10 * MB

export function trendInWords(trend: Trend): string {
  if (trend.kind === 'bloat') return `bloat ${whereInWords(trend)}, in ${count(trend.steps.length, 'step')}`
  if (trend.kind !== 'leak') return trend.kind === 'steady' ? 'steady' : 'too short a history to tell'
  const left = trend.leftMs === undefined ? '' : `, ${formatDuration(trend.leftMs)} left to the limit`
  return `a leak ${whereInWords(trend)} of ${formatBytes(trend.bytesPerHour)} an hour${left}`
}

export function verdictInWords(report: LeakReport): string {
  const { verdict, suspects, growth, windows, jobs, processes, release, ms, watchedMs } = report
  const evidence = `${count(jobs, 'job')} and ${count(windows, 'collection')} in ${count(processes, 'process', 'processes')}${release ? ` of ${release}` : ''}`
  const lookHarder = 'jobs:leaks --watch 5m looks harder.'
  const grows = `A process grows by ${growth.map(growthInWords).join('; and by ')}.`
  const hasLine = [...suspects, ...growth].some(({ line }) => line)
  const lacksLine = !hasLine && watchedMs === 0 && suspects.length > 0
  const unnamed = growth.find(({ area, countPerHour }) => !countPerHour && !suspects.some((one) => one.area === area))
  const slowest = formatBytes((SLOWEST_SEEN_BYTES * 3_600_000) / (ms || 1))
  return {
    suspects: `${grows} From ${evidence}.${lacksLine ? ' jobs:leaks --watch 1m looks for the line.' : ''}${unnamed ? ` Nobody is named for the growth ${whereInWords(unnamed)}. ${lookHarder}` : ''}`,
    clean:
      watchedMs > 0
        ? `No leak showed in ${formatDuration(ms)}, going by ${evidence}. One of under ${slowest} an hour may need a longer watch.`
        : `No job keeps memory in the heap or in buffers, and the process is not growing, going by ${evidence}. ${lookHarder}`,
    unattributed: `${grows} That goes with no one job name clearly (${evidence}). It may be a timer, or code that all jobs share. ${lookHarder}`,
    'too little evidence': `${growth.length > 0 ? `${grows} ` : ''}Too little evidence so far to name a job: ${evidence}. ${lookHarder}`,
  }[verdict]
}

/** The ranking's columns. Those that would be empty are left out. */
export function suspectColumns({ suspects }: Pick<LeakReport, 'suspects'>): Record<string, (one: Suspect) => string> {
  const columns: Record<string, (one: Suspect) => string> = {
    Job: (one) => one.name,
    'Keeps a job': (one) => (one.bytes > 0 ? `${formatBytes(one.bytesPerJob)} ± ${formatBytes(one.marginBytes)}` : ''),
    Leaves: leavesInWords,
    Queue: (one) => one.queue ?? '',
    Jobs: (one) => String(one.jobs),
    'In all': (one) => (one.bytes > 0 ? formatBytes(one.bytes) : ''),
    Where: (one) => (one.area === 'sandbox' || one.program ? whereInWords(one) : one.area),
    Confidence: (one) => one.confidence,
    Line: placeInWords,
  }
  return Object.fromEntries(Object.entries(columns).filter(([, cell]) => suspects.some(cell)))
}
