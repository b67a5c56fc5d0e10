// A queue's figures in words that the terminal, the doctor and the dashboard share. Pure.
import { formatDuration } from '../../../base/text.js'
import type { NameRow } from './names.js'
import type { QueueRow } from './queues.js'

const number = (n: number | null): string => n?.toLocaleString('en-US') ?? '-'

function percent(share: number | null): string {
  if (share === null) return '-'
  return share > 0 && share < 0.01 ? '<1%' : `${Math.round(share * 100)}%`
}

/** With a decimal where whole seconds would hide a difference. */
function runTime(ms: number | null): string {
  if (ms === null) return '-'
  return ms >= 1000 && ms < 10_000 ? `${(ms / 1000).toFixed(1)} s` : formatDuration(ms)
}

export function latencyInWords({ latencyMs, isLatencyLowerBound, waiting }: QueueRow): string {
  if (latencyMs === null) return '-'
  return waiting === 0 ? '0 s' : `${isLatencyLowerBound ? 'at least ' : ''}${formatDuration(latencyMs)}`
}

export const QUEUE_COLUMNS: Record<string, (row: QueueRow) => string> = {
  Waiting: (row) => number(row.waiting),
  Latency: latencyInWords,
  Busy: ({ busy, slots }) => (slots === null ? number(busy) : `${busy}/${slots}`),
  'Added/min': (row) => number(row.addedPerMinute),
  'Finished/min': (row) => number(row.finishedPerMinute),
  Failed: (row) => percent(row.failureRate),
  State: ({ state, timeToEmptyMs: ms }) =>
    ms === null ? state : `${state}, empty in ${formatDuration(Math.max(ms, 1000))}`,
}

export const NAME_COLUMNS: Record<string, (row: NameRow) => string> = {
  Waiting: (row) => number(row.waiting),
  'Finished/min': ({ finishedPerMinute: n }) => number(n < 10 ? n : Math.round(n)),
  Failed: (row) => percent(row.failureRate),
  Median: (row) => runTime(row.medianMs),
  p95: (row) => runTime(row.p95Ms),
}

/** The name alone, unless another queue has it too. */
export function labelOf(row: QueueRow, all: QueueRow[]): string {
  const isShared = all.some((other) => other !== row && other.queue === row.queue)
  return isShared ? `${row.queue} (${[row.library, row.prefix].filter(Boolean).join(', prefix ')})` : row.queue
}
