// Memory charts and leaks.
import type { JSX } from 'preact'
import { useMemo, useState } from 'preact/hooks'
import { MB } from '../../base/text.js'
import { ActButton } from '../../dashboard/page/actions.js'
import { Feed, feeds } from '../../dashboard/page/feeds.js'
import { type Line, Plot } from '../../dashboard/page/plot.js'
import { Section } from '../../dashboard/page/section.js'
import { Table } from '../../dashboard/page/table.js'
import type { Read } from '../../dashboard/part.js'
import type { LEAKS_PART } from './dashboard.js'

type MemoryRead = Read<typeof LEAKS_PART, 'memory'>
type ChartedMemory = MemoryRead['dynos'][number]

const feed = new Feed<MemoryRead>('memory', 10_000)

const FIRST_CHARTS = 8
const TONES: Record<string, string> = { leak: 'bad', bloat: 'bad', killed: 'bad', steady: 'good' }
const LINES: Line[] = [
  { label: 'Total', colour: 'accent' },
  { label: 'Heap', colour: 'good' },
  { label: 'Limit', colour: 'bad', isDashed: true },
  // Restarts are marks. This is for the legend.
  { label: 'Restart', colour: 'warn' },
]

/** At each time, the largest process then alive. */
function dataOf({ lives, limitBytes }: ChartedMemory): [number[], ...(number | null)[][]] {
  const times = [...new Set(lives.flatMap(({ points }) => points.map(([at]) => at)))].sort((a, b) => a - b)
  const largest = (at: number, field: 1 | 2): number =>
    Math.max(
      ...lives.map(({ points }) =>
        at <= (points.at(-1)?.[0] ?? 0) ? (points.findLast(([time]) => time <= at)?.[field] ?? 0) : 0,
      ),
    ) / MB
  const limits = times.map(() => (limitBytes ? limitBytes / MB : null))
  return [times, times.map((at) => largest(at, 1)), times.map((at) => largest(at, 2)), limits, []]
}

function Chart({ memory }: { memory: ChartedMemory }): JSX.Element {
  const { dyno, words, advice, trend, restarts, releases } = memory
  const marks = [
    ...releases.map(({ at, release }) => ({ at, colour: 'faint', label: release })),
    ...restarts.map((at) => ({ at, colour: 'warn' })),
  ]
  return (
    <div class="chart">
      <h3>{dyno}</h3>
      <p class={TONES[trend.kind]} title={advice}>
        {words}
      </p>
      <Plot
        description={`Memory of ${dyno}: ${words}. Restarts: ${restarts.length}.`}
        lines={LINES}
        data={useMemo(() => dataOf(memory), [memory])}
        marks={marks}
        format={(value) => `${value} MB`}
      />
    </div>
  )
}

/** A dyno that is not running comes last. */
function urgencyOf({ lives, limitBytes }: ChartedMemory): number {
  const bytes = lives.map(({ isRunning, points }) => (isRunning ? (points.at(-1)?.[1] ?? 0) : 0))
  return Math.max(0, ...bytes) / (limitBytes ?? Number.MAX_SAFE_INTEGER)
}

export function Memory(): JSX.Element {
  const all = feed.data?.dynos ?? []
  const [showsAll, setShowsAll] = useState(false)
  const first = all.toSorted((a, b) => urgencyOf(b) - urgencyOf(a)).slice(0, FIRST_CHARTS)
  return (
    <Section id="memory" title="Memory" feed={feed}>
      {all.length === 0 && <p>No memory history yet.</p>}
      {all.length > FIRST_CHARTS && (
        <p>
          {showsAll ? '' : `These are the ${FIRST_CHARTS} nearest their limit. `}
          <button type="button" onClick={() => setShowsAll(!showsAll)}>
            {showsAll ? 'Show fewer' : `Show all ${all.length}`}
          </button>
        </p>
      )}
      <div class="charts">
        {all
          .filter((one) => showsAll || first.includes(one))
          .map((one) => (
            <Chart key={one.dyno} memory={one} />
          ))}
      </div>
    </Section>
  )
}

interface LeaksProps {
  /** What another feature offers for a job that leaks, and shows below the ranking. */
  Action?(props: { name: string }): JSX.Element | null
  Footer?(props: { hasSuspects: boolean }): JSX.Element
}

export function Leaks({ Action, Footer }: LeaksProps): JSX.Element {
  const { rows = [], words } = feed.data?.leaks ?? {}
  const canAct = feeds.status.data?.isReadOnly === false
  const titles = Object.keys(rows[0]?.cells ?? {})
  return (
    <Section id="leaks" title="Leaks" feed={feed}>
      <Table
        rows={rows}
        keyOf={({ name, cells }) => JSON.stringify([name, cells.Queue])}
        columns={{
          ...Object.fromEntries(titles.map((title) => [title, (one: (typeof rows)[number]) => one.cells[title]])),
          Actions: canAct && Action !== undefined && (({ name }) => <Action name={name} />),
        }}
      />
      <p>
        {words} <ActButton label="Watch for a minute" act={{ act: 'watch' }} feed={feed} />
      </p>
      {Footer && <Footer hasSuspects={rows.length > 0} />}
    </Section>
  )
}
