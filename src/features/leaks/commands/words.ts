// What the memory reports mean, in words that the terminal and the dashboard share.
import { count, formatBytes, formatDuration } from '../../../base/text.js'
import {
  entriesInWords,
  growthInWords,
  type Holder,
  holderInWords,
  leavesInWords,
  NO_HOLDER,
  placeInWords,
  type Suspect,
  sensitivityInWords,
  whereInWords,
} from '../analysis/findings.js'
import type { Trend } from '../analysis/trend.js'
import type { LeakReport } from './leaks.js'

const SHOWN_HOLDERS = 5

export function trendInWords(trend: Trend): string {
  if (trend.kind === 'bloat') return `bloat ${whereInWords(trend)}, in ${count(trend.steps.length, 'step')}`
  if (trend.kind === 'killed')
    return `killed or crashed ${trend.deaths === 1 ? 'once' : `${trend.deaths} times`} in the last hour`
  if (trend.kind !== 'leak') return trend.kind === 'unknown' ? 'too short a history to tell' : trend.kind
  const left = trend.leftMs === undefined ? '' : `, ${formatDuration(trend.leftMs)} left to the limit`
  return `a leak ${whereInWords(trend)} of ${formatBytes(trend.bytesPerHour)} an hour${left}`
}

export function verdictInWords(report: LeakReport): string {
  const { verdict, suspects, growth, windows, jobs, processes, release, ms, watchedMs, isWarmingUp } = report
  const where = processes > 0 ? ` in ${count(processes, 'process', 'processes')}` : ''
  const evidence = `${count(jobs, 'job')} and ${count(windows, 'garbage collection')}${where}${release ? ` of ${release}` : ''}`
  const lookHarder = 'jobs:leaks --watch 5m gathers more evidence.'
  const grows = growth.length > 0 ? `A process grows by ${growth.map(growthInWords).join('; and by ')}. ` : ''
  const warms = isWarmingUp ? ' A process is still warming up, so its growth is not called a leak yet.' : ''
  const unnamed = growth.find(
    ({ area, countPerHour, hasSuspect }) => !countPerHour && !hasSuspect && !suspects.some((one) => one.area === area),
  )
  const clean =
    watchedMs > 0
      ? `No leak showed in ${formatDuration(ms)}, based on ${evidence}. ${sensitivityInWords(report)}`
      : `No job keeps memory in the heap or in buffers, based on ${evidence}. ${sensitivityInWords(report)} ${lookHarder}`
  return {
    suspects: `${grows || (suspects.some(({ bytes }) => bytes > 0) ? 'Its size is only a rough estimate so far. ' : 'The leak is too small to measure yet. ')}From ${evidence}.${unnamed ? ` No job explains the growth ${whereInWords(unnamed)}. ${lookHarder}` : ''}`,
    clean: `${clean}${warms}`,
    unattributed: `${grows || 'A container keeps growing. '}No single job name explains that (${evidence}). It may be a timer, or code that all jobs share. ${lookHarder}`,
    'too little evidence': `${grows}Too little evidence so far to name a job: ${windows > 0 ? evidence : 'no garbage collection has been measured yet'}.${warms} ${lookHarder}`,
  }[verdict]
}

/** A sentence for each container that keeps growing, or else for why none is named. */
export function holdersInWords({ holders, suspects, growth, hasWalked }: LeakReport): string[] {
  const mayHaveHolder = [...suspects, ...growth].some(({ area }) => ['heap', 'buffers', 'sandbox'].includes(area))
  const isUnheld = holders.length === 0 || suspects.some(({ heldBy, area }) => !heldBy && area === 'heap')
  const none = hasWalked
    ? `${NO_HOLDER} Try a longer watch first, such as --watch 5m.`
    : 'jobs:leaks --watch 1m looks for the holder and the source line.'
  const sentenceOf = (holder: Holder): string => {
    const { kind, entries, jobs, entriesPerJob, entriesPerHour } = holder
    const size = kind === 'string' || kind === 'buffer' ? formatBytes : entriesInWords
    const rates = [
      ...jobs.map((job) => `${size(job.entriesPerJob)} for each "${job.name}" job`),
      ...(entriesPerJob ? [`${size(entriesPerJob)} for every job`] : []),
    ]
    return `${holderInWords(holder)} has ${size(entries)}, and grows by ${rates.join(' and ') || `${size(entriesPerHour)} an hour`}.`
  }
  return [...holders.slice(0, SHOWN_HOLDERS).map(sentenceOf), ...(mayHaveHolder && isUnheld ? [none] : [])]
}

/** A holder alone does not tell where the memory is. */
function areaOf(suspect: Suspect): string {
  if (suspect.bytes === 0 && !suspect.leaves) return ''
  return suspect.area === 'sandbox' || suspect.program ? whereInWords(suspect) : suspect.area
}

/** The ranking's columns. Those that would be empty are left out. */
export function suspectColumns({ suspects }: Pick<LeakReport, 'suspects'>): Record<string, (one: Suspect) => string> {
  const columns: Record<string, (one: Suspect) => string> = {
    Job: (one) => one.name,
    'Leak per job': (one) =>
      one.bytes > 0
        ? `${formatBytes(one.bytesPerJob)} ± ${formatBytes(one.marginBytes)}`
        : one.entriesPerJob
          ? entriesInWords(one.entriesPerJob)
          : '',
    'Held by': (one) => one.heldBy ?? '',
    'Allocated at': placeInWords,
    Leaves: leavesInWords,
    Queue: (one) => one.queue ?? '',
    Jobs: (one) => String(one.jobs),
    'In all': (one) => (one.bytes > 0 ? formatBytes(one.bytes) : ''),
    Where: areaOf,
    Confidence: (one) => one.confidence,
  }
  return Object.fromEntries(Object.entries(columns).filter(([, cell]) => suspects.some(cell)))
}
