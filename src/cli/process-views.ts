// How `jobs:ps`, `jobs:dump` and `jobs:doctor` look.

import { clip, formatBytes, formatDuration, MB } from '../base/text.js'
import type { RunningJob } from '../core/fleet/registry.js'
import { heapComesFirst } from '../core/memory/limits.js'
import type { FetchHold } from '../core/process/state.js'
import type { Check } from '../operator/doctor/check.js'
import type { DumpRow, ProcessRow } from '../operator/dynos/ps.js'
import { groupBy } from '../operator/fleet.js'
import { table } from './output.js'

const SHOWN_JOBS = 3
const NOTABLE_BYTES = 32 * MB

const cursorOf = ({ cursor }: Pick<RunningJob, 'cursor'>, length: number): string =>
  cursor === undefined ? '' : `, at ${clip(JSON.stringify(cursor), length)}`

function runningOf({ jobs, busy }: ProcessRow): string {
  const shown = jobs
    .slice(0, SHOWN_JOBS)
    .map((job) => `${clip(job.name, 40)} (${formatDuration(job.ageMs)}${cursorOf(job, 30)})`)
  const more = Math.max(busy ?? 0, jobs.length) - shown.length
  return [...shown, ...(more > 0 && shown.length > 0 ? [`+${more}`] : [])].join(', ')
}

/** Rows do not add up where they share pages, or where the dyno holds more than they do. */
function totalsOf(rows: ProcessRow[]): string[] {
  return [...groupBy(rows, (row) => row.dyno)].flatMap(([dyno, own]) => {
    const total = Math.max(...own.map((row) => row.dynoRss ?? 0))
    const added = own.reduce((sum, row) => sum + (row.rss ?? 0), 0)
    return total > 0 && Math.abs(total - added) > NOTABLE_BYTES ? `${dyno} uses ${formatBytes(total)} in all.` : []
  })
}

const unseenLine = (why: string): string => `The guard does not track some of its jobs. ${why}`

/** The other holds show in the state, and last for as long as whoever began them renews them. */
function holdLine({ reason, leftMs, job = '' }: FetchHold): string[] {
  if (leftMs === undefined) return []
  if (reason === 'quiet') return [`Its quiet ends in ${formatDuration(leftMs)}.`]
  const why = `so that "${clip(job, 40)}" can have its last try alone`
  return reason === 'isolating' ? [`It takes no new job for up to ${formatDuration(leftMs)}, ${why}.`] : []
}

/** The row adds up the slots of all its queues, and so may show free ones that a full queue cannot use. */
function fullQueueLines({ slots = [], busy, concurrency }: ProcessRow): string[] {
  const full = slots.filter((one) => one.slots > 0 && !one.throttledSlots && one.busy >= one.slots)
  if (full.length === 0 || (busy ?? 0) >= (concurrency ?? 0)) return []
  const queues = full.map(({ name, busy, slots }) => `"${clip(name, 40)}" (${busy}/${slots})`)
  return [`Every slot is busy for ${clip(queues.join(', '), 200)}. See jobs:queues.`]
}

function notesOf(row: ProcessRow): string[] {
  const { dyno, problems, unseen = [], limits, holds = [], throttled } = row
  const waits = throttled ? [`It is throttled, at ${throttled.reason}. See jobs:size.`] : []
  const notes = [...waits, ...fullQueueLines(row), ...problems, ...unseen.map(unseenLine), ...holds.flatMap(holdLine)]
  return [...notes.map((note) => `${dyno}: ${note}`), ...limits]
}

export function psLines(rows: ProcessRow[], inLocalWords = (message: string): string => message): string[] {
  if (rows.length === 0) return [inLocalWords('No dyno is running, and no guarded process has reported in.')]
  const notes = [
    ...totalsOf(rows),
    ...new Set(
      rows.flatMap(({ smallHeap }) => (smallHeap ? `${heapComesFirst(smallHeap.limitBytes)} See jobs:doctor.` : [])),
    ),
    ...new Set(rows.flatMap(notesOf)),
  ]
  if (rows.every((row) => row.pid === null)) notes.push('No guarded process has reported in. jobs:doctor says why.')
  const lines = table(rows, {
    [inLocalWords('Dyno')]: (row) => row.dyno,
    ...(rows.some(({ dyno, type = '' }) => !dyno.startsWith(type)) && { Type: (row) => row.type }),
    PID: (row) => row.pid,
    State: (row) => row.state,
    Busy: (row) => (row.concurrency && row.busy !== null ? `${row.busy}/${row.concurrency}` : row.busy),
    Memory: (row) => row.rss && `${formatBytes(row.rss)}${row.limit ? ` of ${formatBytes(row.limit)}` : ''}`,
    Up: (row) => formatDuration(row.uptimeMs),
    Guards: (row) => clip(row.guards.join(' '), 40) || '-',
    Running: runningOf,
  })
  return notes.length > 0 ? [...lines, '', ...notes.map(inLocalWords)] : lines
}

const jobLine = ({ name, id, queue, ageMs, cursor }: RunningJob): string =>
  `  ${name}${id ? ` (${[queue, id].filter(Boolean).join(' ')})` : ''} has run for ${formatDuration(ageMs)}${cursorOf({ cursor }, 250)}`

export function dumpLines(rows: DumpRow[]): string[] {
  return rows.flatMap(({ dyno, pid, jobs, stack = [], blockedMs, waitingOn, note, unseen }) => [
    `${dyno}${pid ? `, process ${pid}` : ''}${blockedMs ? `: the event loop has been blocked for ${formatDuration(blockedMs)}` : ''}`,
    ...(note ? [`  ${note}`] : []),
    ...(unseen ?? []).map((why) => `  ${unseenLine(why)}`),
    ...(jobs?.length === 0 && !unseen ? ['  No job is running.'] : (jobs ?? []).map(jobLine)),
    ...(waitingOn
      ? [
          `  The event loop is free, and waits on: ${
            Object.entries(waitingOn)
              .map(([what, n]) => `${n} ${what}`)
              .join(', ') || 'nothing'
          }`,
        ]
      : []),
    ...stack.map((frame) => `    at ${frame}`),
  ])
}

export function doctorLines(checks: Check[]): string[] {
  return checks.flatMap(({ check, status, detail, fix }) => {
    // The lines after the first are a manifest, which must stay fit to paste.
    const [first, ...manifest] = fix?.split('\n') ?? []
    return [
      `${(status === 'fault' ? 'FAULT' : status).padEnd(8)} ${check.padEnd(11)} ${detail}`,
      ...(first ? [`${' '.repeat(21)}Fix: ${first}`] : []),
      ...(manifest.length > 0 ? ['', ...manifest, ''] : []),
    ]
  })
}
