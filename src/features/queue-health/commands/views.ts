// How `jobs:queues` looks.
import { clip } from '../../../base/text.js'
import { table } from '../../../cli/output.js'
import type { QueueRow } from './queues.js'
import { labelOf, NAME_COLUMNS, QUEUE_COLUMNS } from './words.js'

const SHOWN_NAMES = 50

export function queueLines(rows: QueueRow[]): string[] {
  if (rows.length === 0) return ['No worker has registered a queue. jobs:doctor says why.']
  const notes = [...new Set(rows.flatMap((row) => row.notes))].map((note) => {
    const queues = rows.filter((row) => row.notes.includes(note)).map((row) => labelOf(row, rows))
    return `${clip(queues.join(', '), 100)}: ${note}`
  })
  const parts = [
    table(rows, { Queue: (row) => clip(labelOf(row, rows), 60), ...QUEUE_COLUMNS }),
    ...rows.map((row) => [...(row.names && rows.length > 1 ? [`${labelOf(row, rows)}:`] : []), ...nameLines(row)]),
    notes,
  ]
  return parts.filter((lines) => lines.length > 0).flatMap((lines, index) => (index > 0 ? ['', ...lines] : lines))
}

function nameLines({ names, library }: QueueRow): string[] {
  if (!names) return []
  if (library === 'sidekiq') return ["Sidekiq's jobs are not counted by name."]
  if (names.length === 0) return ['No job is waiting, and no running worker has finished one in the last 5 minutes.']
  const more = names.length - SHOWN_NAMES
  return [
    ...table(names.slice(0, SHOWN_NAMES), { Job: (row) => clip(row.name, 60), ...NAME_COLUMNS }),
    ...(more > 0 ? [`And ${more} more. --json shows all.`] : []),
  ]
}
