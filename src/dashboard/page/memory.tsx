// Memory charts, leaks and quarantine.
import type { JSX } from 'preact'
import { useMemo, useState } from 'preact/hooks'
import { MB } from '../../base/text.js'
import type { Reads } from '../reads.js'
import { ActButton } from './actions.js'
import { feeds } from './feeds.js'
import { type Line, Plot } from './plot.js'
import { Section } from './section.js'
import { Table } from './table.js'

type DynoMemory = Reads['memory']['dynos'][number]

const FIRST_CHARTS = 8
const TONES: Record<string, string> = { leak: 'bad', bloat: 'bad', steady: 'good' }
const LINES: Line[] = [
  { label: 'Total', colour: 'accent' },
  { label: 'Heap', colour: 'good' },
  { label: 'Limit', colour: 'bad', isDashed: true },
  // Restarts are marks. This is for the legend.
  { label: 'Restart', colour: 'warn' },
]

/** At each time, the largest process then alive. */
function dataOf({ lives, limitBytes }: DynoMemory): [number[], ...(number | null)[][]] {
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

function Chart({ memory }: { memory: DynoMemory }): JSX.Element {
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
function urgencyOf({ lives, limitBytes }: DynoMemory): number {
  const bytes = lives.map(({ isRunning, points }) => (isRunning ? (points.at(-1)?.[1] ?? 0) : 0))
  return Math.max(0, ...bytes) / (limitBytes ?? Number.MAX_SAFE_INTEGER)
}

export function Memory(): JSX.Element {
  const all = feeds.memory.data?.dynos ?? []
  const [showsAll, setShowsAll] = useState(false)
  const first = all.toSorted((a, b) => urgencyOf(b) - urgencyOf(a)).slice(0, FIRST_CHARTS)
  return (
    <Section id="memory" title="Memory" feed={feeds.memory}>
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

export function Leaks(): JSX.Element {
  const { rows = [], words } = feeds.memory.data?.leaks ?? {}
  const { names = [], warnings = [], hint } = feeds.quarantine.data ?? {}
  const canAct = feeds.status.data?.isReadOnly === false
  const titles = Object.keys(rows[0]?.cells ?? {})
  return (
    <Section id="leaks" title="Leaks" feed={feeds.memory}>
      <Table
        rows={rows}
        keyOf={({ name, cells }) => JSON.stringify([name, cells.Queue])}
        columns={{
          ...Object.fromEntries(titles.map((title) => [title, (one: (typeof rows)[number]) => one.cells[title]])),
          // Quarantine takes whole names, not patterns.
          Actions:
            canAct &&
            (({ name }) =>
              !name.includes('*') && (
                <ActButton label="Quarantine" object={name} act={{ act: 'quarantine', subject: name }} />
              )),
        }}
      />
      <p>
        {words} <ActButton label="Watch for a minute" act={{ act: 'watch' }} />
      </p>
      <div id="quarantine">
        <Table
          rows={names}
          keyOf={(name) => name}
          columns={{
            'On the quarantine list': (name) => name,
            Actions:
              canAct && ((name) => <ActButton label="Release" object={name} act={{ act: 'release', subject: name }} />),
          }}
        />
        {warnings.map((warning) => (
          <p key={warning} class="warn">
            {warning}
          </p>
        ))}
        {warnings.length === 0 && rows.length > 0 && hint && <p>{hint}</p>}
      </div>
    </Section>
  )
}
