// Queue health, with a chart of the latency since the page was opened.
import type { ComponentChildren, JSX } from 'preact'
import { useMemo, useState } from 'preact/hooks'
import { clip } from '../../base/text.js'
import { Feed } from '../../dashboard/page/feeds.js'
import { Plot } from '../../dashboard/page/plot.js'
import { Section } from '../../dashboard/page/section.js'
import { Table } from '../../dashboard/page/table.js'
import type { QueueRow } from './commands/queues.js'
import { labelOf, NAME_COLUMNS, QUEUE_COLUMNS } from './commands/words.js'

const KEPT_MS = 3_600_000
/** A longer time with no reading shows as a gap. */
const GAP_MS = 15_000
const COLOURS = ['accent', 'good', 'warn', 'blue', 'bad', 'faint']
const SHOWN_NAMES = 20

const TONES: Record<QueueRow['state'], string> = {
  'keeping up': 'good',
  'catching up': 'warn',
  'falling behind': 'bad',
  behind: 'bad',
  'no worker': 'bad',
  'workers quiet': 'warn',
  paused: 'warn',
  unknown: 'warn',
}

const keyOf = ({ library, prefix, queue }: QueueRow): string => JSON.stringify([library, prefix, queue])

const history: { at: number; seconds: Map<string, number | null> }[] = []
const queuesFeed = new Feed<QueueRow[]>('queues', 3000)
const namesFeed = new Feed<QueueRow[]>('queues', 5000, null)

queuesFeed.onData = (rows) => {
  const at = Date.now()
  if (at - (history.at(-1)?.at ?? at) > GAP_MS) history.push({ at: at - 1, seconds: new Map() })
  history.push({ at, seconds: new Map(rows.map((row) => [keyOf(row), row.latencyMs && row.latencyMs / 1000])) })
  while (at - (history[0]?.at ?? at) > KEPT_MS) history.shift()
}

function formatSeconds(seconds: number): string {
  const [size, unit] = seconds >= 7200 ? [3600, 'h'] : seconds >= 600 ? [60, 'min'] : [1, 's']
  return `${Number((seconds / size).toFixed(1))} ${unit}`
}

function LatencyChart({ rows }: { rows: QueueRow[] }): JSX.Element {
  const chart = useMemo(() => {
    const peaks = new Map(
      rows.map((row) => [row, Math.max(...history.map(({ seconds }) => seconds.get(keyOf(row)) ?? 0))]),
    )
    const worst = rows.toSorted((a, b) => (peaks.get(b) ?? 0) - (peaks.get(a) ?? 0)).slice(0, COLOURS.length)
    const shown = rows.filter((row) => worst.includes(row))
    const valuesOf = (row: QueueRow): (number | null)[] => history.map(({ seconds }) => seconds.get(keyOf(row)) ?? null)
    return {
      lines: shown.map((row, index) => ({ label: clip(labelOf(row, rows), 30), colour: COLOURS[index] ?? '' })),
      data: [history.map(({ at }) => at), ...shown.map(valuesOf)] as [number[], ...(number | null)[][]],
    }
  }, [rows])
  const title = `Latency since this page was opened${rows.length > COLOURS.length ? `: the ${COLOURS.length} highest` : ''}`
  return (
    <div class="chart">
      <h3>{title}</h3>
      <Plot description={title} {...chart} format={formatSeconds} least={5} />
    </div>
  )
}

function Names({ queue }: { queue: QueueRow }): ComponentChildren {
  const { data, error } = namesFeed
  const names = data?.find((row) => keyOf(row) === keyOf(queue))?.names
  if (error || !names) return <p>{error ?? 'Loading…'}</p>
  return (
    <Table
      rows={names.slice(0, SHOWN_NAMES)}
      keyOf={({ name }) => name}
      columns={{ Job: ({ name }) => clip(name, 100), ...NAME_COLUMNS }}
      empty="No job of this queue has been counted by name."
    />
  )
}

export function Queues(): JSX.Element {
  const rows = queuesFeed.data ?? []
  const [open, setOpen] = useState<string | undefined>(undefined)
  const toggle = (row: QueueRow): void => {
    setOpen(open === keyOf(row) ? undefined : keyOf(row))
    void namesFeed.ask(open === keyOf(row) ? null : { queue: row.queue })
  }
  const troubled = rows.filter(({ state, waiting }) => TONES[state] === 'bad' && waiting !== 0)
  return (
    <Section id="queues" title="Queues" feed={queuesFeed}>
      {rows.length > 0 && <LatencyChart rows={rows} />}
      {rows.length > COLOURS.length && (
        <p class={troubled.length > 0 ? 'summary bad' : 'summary'}>
          {troubled.length > 0
            ? `Behind, or with no worker: ${troubled.map((row) => labelOf(row, rows)).join(', ')}`
            : 'No queue is falling behind.'}
        </p>
      )}
      <Table
        rows={rows}
        keyOf={keyOf}
        empty="No worker has registered a queue."
        columns={{
          Queue: (row) => (
            <button type="button" class="opener" aria-expanded={open === keyOf(row)} onClick={() => toggle(row)}>
              {labelOf(row, rows)}
            </button>
          ),
          ...QUEUE_COLUMNS,
          State: (row) => (
            <>
              <span class={`state ${TONES[row.state]}`}>{QUEUE_COLUMNS.State?.(row)}</span>
              {row.notes.length > 0 && <small>{row.notes.join(' ')}</small>}
            </>
          ),
        }}
        detailOf={(row) => open === keyOf(row) && <Names queue={row} />}
      />
    </Section>
  )
}
