// What the memory reports mean, in words that the terminal and the dashboard share.
import { count, formatBytes, formatDuration } from '../../base/text.js'
import type { Trend } from '../../memory/trend.js'
import type { LeakReport } from './leaks.js'

const AREAS = { heap: 'in the JavaScript heap', buffers: 'in buffers', native: 'in native memory' }

export function trendInWords(trend: Trend): string {
  if (trend.kind === 'bloat') return `bloat ${AREAS[trend.area]}, in ${count(trend.steps.length, 'step')}`
  if (trend.kind !== 'leak') return trend.kind === 'steady' ? 'steady' : 'too short a history to tell'
  const left = trend.leftMs === undefined ? '' : `, ${formatDuration(trend.leftMs)} left to the limit`
  return `a leak ${AREAS[trend.area]} of ${formatBytes(trend.bytesPerHour)} an hour${left}`
}

export function verdictInWords({ verdict, windows, jobs, processes, release, growthBytesPerHour }: LeakReport): string {
  const evidence = `${count(jobs, 'job')} and ${count(windows, 'collection')} in ${count(processes, 'process', 'processes')}${release ? ` of ${release}` : ''}`
  const lookHarder = 'jobs:leaks --watch 5m looks harder.'
  return {
    suspects: `From ${evidence}. jobs:profile finds the line.`,
    clean: `No job keeps memory in the heap or in buffers, going by ${evidence}. For native memory, see jobs:memory.`,
    unattributed: `Memory grows by ${formatBytes(growthBytesPerHour)} an hour, but not clearly with any one job name (${evidence}). It may be a timer, or code that all jobs share. ${lookHarder} jobs:profile finds the line.`,
    'too little evidence': `Too little evidence so far: ${evidence}. ${lookHarder}`,
  }[verdict]
}
