// How `jobs:memory`, `jobs:leaks`, `jobs:profile` and the quarantine commands look.
import { count, formatBytes, formatDuration } from '../base/text.js'
import type { BisectReport } from '../control/diagnosis/bisect.js'
import { holdersInWords, suspectColumns, trendInWords, verdictInWords } from '../control/diagnosis/findings.js'
import { type LeakReport, NO_RELEASE } from '../control/diagnosis/leaks.js'
import type { DynoMemory } from '../control/diagnosis/memory.js'
import type { InRelease, ReleasesReport } from '../control/diagnosis/releases.js'
import type { Quarantine } from '../control/jobs/quarantine.js'
import { entriesInWords, leavesInWords, placesInWords } from '../leaks/findings.js'
import type { Site } from '../leaks/lines/sites.js'
import { jobsInWords } from '../memory/timeline.js'
import { plot } from './plot.js'
import { table, timeOf } from './table.js'

export function memoryLines(reports: DynoMemory[]): string[] {
  if (reports.length === 0) return ['No guarded process has recorded its memory yet.']
  return reports.flatMap((report) => {
    const { dyno, trend, advice, lives } = report
    const [, bytes = 0, heap = 0, buffers = 0, sandboxes = 0, children = 0] = lives.at(-1)?.points.at(-1) ?? []
    const inChildren = Object.entries({ sandboxes, 'child processes': children })
      .map(([name, size]) => (size > 0 ? `${name} ${formatBytes(size)}, ` : ''))
      .join('')
    const steps = trend.kind === 'bloat' ? trend.steps.slice(-5) : []
    return [
      `${dyno}: ${trendInWords(trend)}`,
      ...plot(report, process.stdout.columns || 80),
      `  Last reading: ${formatBytes(bytes)} (heap ${formatBytes(heap)}, buffers ${formatBytes(buffers)}, ${inChildren}native and Node itself ${formatBytes(Math.max(0, bytes - heap - buffers - sandboxes - children))})`,
      ...steps.map(
        (step) => `  ${timeOf(step.at)}  +${formatBytes(step.bytes)} while running ${jobsInWords(step, '')}`,
      ),
      ...(advice ? [`  ${advice}`] : []),
      '',
    ]
  })
}

export function leakLines(report: LeakReport): string[] {
  const ranking = table(report.suspects, suspectColumns(report))
  return [...(report.suspects.length > 0 ? [...ranking, ''] : []), verdictInWords(report), ...holdersInWords(report)]
}

export function releaseLines({ releases, suspects }: ReleasesReport): string[] {
  if (releases.length === 0) return [NO_RELEASE]
  if (suspects.length === 0)
    return [
      `No job was reported as leaking in ${releases.join(', ')}. jobs:leaks --release shows what was measured in each.`,
    ]
  const cellOf = ({ release, state, bytesPerJob, entriesPerJob, leaves }: InRelease): string => {
    if (state !== 'leaks') return `${release} ${state === 'no leak' ? '0 KB' : state}`
    return `${release} ${bytesPerJob ? formatBytes(bytesPerJob) : leavesInWords({ leaves }) || entriesInWords(entriesPerJob ?? 1)}`
  }
  const isAmbiguous = (name: string): boolean => suspects.filter((one) => one.name === name).length > 1
  return [
    ...suspects.flatMap((one) => [
      `${one.name}${isAmbiguous(one.name) ? ` (${one.queue})` : ''}: ${one.releases.map(cellOf).join(', ')}`,
      ...(one.heldBy || one.line ? [` ${placesInWords(one)}`] : []),
    ]),
    '',
    'Sizes are for one job. 0 KB means that no leak showed. jobs:leaks --release says how small a leak could have been seen.',
  ]
}

export function profileLines(holders: Site[], file: string): string[] {
  const ranking = table(holders.slice(0, 15), {
    Holds: (one) => formatBytes(one.bytes),
    Function: (one) => one.function,
    At: (one) => one.at,
    ...(holders.slice(0, 15).some((one) => one.library) && { Library: (one: Site) => one.library ?? '' }),
  })
  return [
    ...(holders.length > 0 ? ranking : ['No object or buffer that was allocated in this time is still held.']),
    '',
    'This sees no native memory, sandbox or child process. jobs:leaks --watch does.',
    `Saved ${file}. Load it in the Memory tab of Chrome's developer tools.`,
  ]
}

export function quarantineLines({ names, queues, movedBack, warnings }: Quarantine): string[] {
  const used = queues.filter(({ waiting, workedBy }) => waiting > 0 || workedBy.length > 0)
  return [
    names.length > 0 ? `In quarantine: ${names.join(', ')}` : 'No job name is in quarantine.',
    ...(movedBack > 0 ? [`Moved ${count(movedBack, 'job')} back.`] : []),
    ...(used.length > 0
      ? table(used, {
          Queue: (one) => one.queue,
          Jobs: (one) => one.waiting,
          'Worked by': (one) => one.workedBy.join(', ') || 'nobody',
        })
      : []),
    ...warnings.map((warning) => `Warning: ${warning}`),
  ]
}

export function bisectLines({
  culprit,
  round,
  candidates = [],
  testing = [],
  roundsLeft = 0,
  since = 0,
  warnings,
}: BisectReport): string[] {
  const lines = culprit
    ? [`The leak is in "${culprit}". It stays in quarantine until you run jobs:quarantine:remove.`]
    : round
      ? [
          `Round ${round}, begun ${formatDuration(Date.now() - since)} ago: ${count(candidates.length, 'name')} and at most ${count(roundsLeft, 'round')} left.`,
          `In quarantine: ${testing.join(', ')}`,
          'Let both sides work until jobs:memory shows which one grows. Then run one of:',
          '  jobs:quarantine:bisect quarantine   if the quarantine dyno grows',
          '  jobs:quarantine:bisect main         if the others do',
        ]
      : ['No search is under way. Begin one with: jobs:quarantine:bisect start']
  return [...lines, ...warnings.map((warning) => `Warning: ${warning}`)]
}
