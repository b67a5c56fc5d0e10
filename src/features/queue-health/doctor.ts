// What `jobs:doctor` says of the queues, and of workers whose slots are all held.
import { clip, count, formatDuration } from '../../base/text.js'
import { type Check, type FeatureChecks, ok, warning } from '../../operator/doctor/check.js'
import type { ProcessRow } from '../../operator/dynos/ps.js'
import { type QueueRow, queueRows } from './commands/queues.js'
import { labelOf, latencyInWords, QUEUE_COLUMNS } from './commands/words.js'

const MOST_WARNINGS = 10

export const queueHealthChecks: FeatureChecks = async (fleet, { maxLatencies }, processes) => [
  ...slotChecks(processes),
  ...queueChecks(await queueRows(fleet), maxLatencies),
]

export function queueChecks(rows: QueueRow[], maxLatencies: Map<string, number>): Check[] {
  const warnings = rows
    .toSorted((a, b) => (b.latencyMs ?? 0) - (a.latencyMs ?? 0))
    .flatMap((row) => {
      const limitMs = maxLatencies.get(row.queue) ?? maxLatencies.get('*')
      const [problem, fix] = problemOf(row, Boolean(limitMs && (row.latencyMs ?? 0) > limitMs)) ?? []
      return problem ? warning('queues', `"${clip(labelOf(row, rows), 100)}" ${problem}.${backlogOf(row)}`, fix) : []
    })
  if (warnings.length > MOST_WARNINGS) {
    const more = count(warnings.length - MOST_WARNINGS, 'more queue has', 'more queues have')
    return [...warnings.slice(0, MOST_WARNINGS), warning('queues', `${more} a warning.`, 'Run jobs:queues.')]
  }
  if (warnings.length > 0 || rows.length === 0) return warnings
  const inState = (state: QueueRow['state']): string[] => {
    const { length } = rows.filter((row) => row.state === state)
    return length > 0 ? [`${count(length, 'queue is', 'queues are')} ${state}.`] : []
  }
  const states = (['keeping up', 'catching up'] as const).flatMap(inState)
  return states.length > 0 ? [ok('queues', states.join(' '))] : []
}

function problemOf(row: QueueRow, isOverLimit: boolean): [problem: string, fix?: string] | undefined {
  const { state, busy, slots, addedPerMinute: added, finishedPerMinute: finished, notes } = row
  const isFull = slots !== null && busy !== null && busy >= slots
  const whenFull =
    finished === 0
      ? 'No job has finished in the last minute. Run jobs:dump to see them. If they hang, set JOBS_JOB_TIMEOUT. If they are only long, add workers.'
      : 'Add workers or raise their concurrency. jobs:queues NAME shows which jobs are slow or fail.'
  const speedUp = row.throttledSlots
    ? 'Its jobs wait for memory, so add workers or use larger dynos. See jobs:size.'
    : isFull
      ? whenFull
      : 'Its workers have free slots, so look for a rate limit or a global concurrency limit.'
  switch (state) {
    case 'falling behind':
      return [
        `is falling behind: ${added} jobs a minute are added and ${finished} finish, with ${busy} of ${count(slots ?? 0, 'slot')} busy`,
        speedUp,
      ]
    case 'behind':
      return ['is behind', notes[0] ?? 'Run jobs:queues in a moment, to see whether it is catching up.']
    case 'no worker':
      return [
        'has no worker',
        'Start a guarded worker for it. If it is no longer used, empty it: it is then forgotten within a day.',
      ]
    case 'paused':
      return ['is paused', "If that is not meant, resume it with your queue library's own API."]
    case 'workers quiet':
      return [
        'has only workers that are quiet, draining or paused',
        'See jobs:ps. jobs:resume ends a quiet. A worker that your code has paused needs its own resume().',
      ]
    case 'unknown':
      return row.notes.some((note) => note.includes("app's own")) ? undefined : ['cannot be read', notes[0]]
    default:
      return isOverLimit ? [`is over JOBS_MAX_LATENCY, though it is ${QUEUE_COLUMNS.State?.(row)}`, speedUp] : undefined
  }
}

function backlogOf(row: QueueRow): string {
  return row.waiting ? ` ${count(row.waiting, 'job waits', 'jobs wait')}, the oldest for ${latencyInWords(row)}.` : ''
}

function slotChecks(rows: ProcessRow[]): Check[] {
  return rows.flatMap(({ dyno, fullWorkers = [] }) =>
    fullWorkers.map(({ queue, slots, heldMs, name, usualMs }) => {
      const usual =
        usualMs === undefined
          ? `No "${name}" job has finished there`
          : `"${name}" usually takes ${formatDuration(usualMs)} at most`
      return warning(
        'slots',
        `${dyno} can start no job${queue ? ` of "${queue}"` : ''}: its ${count(slots, 'slot has', 'slots have all')} been held for ${formatDuration(heldMs)}. ${usual}.`,
        'Run jobs:dump to see the jobs. If they hang, set JOBS_JOB_TIMEOUT, as in 10m.',
      )
    }),
  )
}
