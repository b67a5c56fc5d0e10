// How `jobs:memory`, `jobs:leaks` and `jobs:profile` look.
import { clip, formatBytes, formatDuration } from '../../../base/text.js'
import { table, timeOf } from '../../../cli/output.js'
import { entriesInWords, leavesInWords, placesInWords } from '../analysis/findings.js'
import type { Site } from '../lines/sites.js'
import { jobsInWords } from '../timeline.js'
import { type LeakReport, NO_RELEASE } from './leaks.js'
import type { DynoMemory } from './memory.js'
import type { InRelease, ReleasesReport } from './releases.js'
import { holdersInWords, suspectColumns, trendInWords, verdictInWords } from './words.js'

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

// Memory over time, in block characters.

const ROWS = 8
const LABEL = 8
const BLOCKS = ' ▁▂▃▄▅▆▇█'

export function plot({ lives, limitBytes, restarts, releases }: DynoMemory, width: number, now = Date.now()): string[] {
  const points = lives.flatMap((life) => life.points)
  if (points.length === 0) return []
  const columns = Math.max(20, Math.min(width, 120) - LABEL - 8)
  const from = Math.min(...points.map(([at]) => at))
  const to = Math.max(from + 1, ...points.map(([at]) => at))
  const columnOf = (at: number): number => Math.min(columns - 1, Math.floor(((at - from) / (to - from)) * columns))

  // The largest process at each time. A reading holds until the same process's next.
  const heights: number[] = Array(columns).fill(0)
  for (const life of lives) {
    for (const [index, [at, bytes]] of life.points.entries()) {
      const end = Math.max(columnOf(at) + 1, columnOf(life.points[index + 1]?.[0] ?? at))
      for (let column = columnOf(at); column < end; column++) heights[column] = Math.max(heights[column] ?? 0, bytes)
    }
  }

  const top = Math.max(limitBytes ?? 0, ...heights)
  const limitRow = limitBytes ? Math.min(ROWS - 1, Math.floor((limitBytes / top) * ROWS)) : -1
  const rows = Array.from({ length: ROWS }, (_, row) => {
    const cells = heights.map((bytes) => BLOCKS[Math.max(0, Math.min(8, Math.round(((bytes / top) * ROWS - row) * 8)))])
    const line = row === limitRow ? `${cells.join('').replaceAll(' ', '╌')} limit` : cells.join('')
    const label =
      row === limitRow ? formatBytes(limitBytes ?? 0) : row === ROWS - 1 ? formatBytes(top) : row === 0 ? '0' : ''
    return `${label.padStart(LABEL)} │${line}`.trimEnd()
  })
  const marked = new Set(restarts.map(columnOf))
  const axis = heights.map((_, column) => (marked.has(column) ? '▲' : '─')).join('')
  const [left, right] = [
    `${formatDuration(now - from)} ago`,
    now - to < 90_000 ? 'now' : `${formatDuration(now - to)} ago`,
  ]
  const legend = marked.size > 0 ? '   ▲ restart' : ''
  const labels = releases.reduce(
    (row, { at, release }) => `${row}${row && ' '}`.padEnd(columnOf(at)) + clip(release, 12),
    '',
  )
  return [
    ...rows.reverse(),
    `${' '.repeat(LABEL)} └${axis}`,
    ...(labels ? [' '.repeat(LABEL + 2) + labels] : []),
    `${' '.repeat(LABEL + 2)}${(left + legend).padEnd(columns - right.length)}${right}`,
  ]
}
