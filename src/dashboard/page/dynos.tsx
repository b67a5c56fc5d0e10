// The processes, and the events.
import type { ComponentChildren, JSX } from 'preact'
import { clip, formatBytes, formatDuration } from '../../base/text.js'
import type { ProcessRow } from '../../operator/dynos/ps.js'
import { ActButton } from './actions.js'
import { feeds } from './feeds.js'
import { ageOf, Section, timeOf } from './section.js'
import { Table } from './table.js'

const TONES: Record<string, string> = { working: 'good', unresponsive: 'bad', disconnected: 'bad', crashed: 'bad' }
const NEAR_LIMIT = 0.85

const shareOf = ({ rss, limit }: ProcessRow): number => (rss && limit ? rss / limit : 0)
const percentOf = (row: ProcessRow): string => `${Math.round(shareOf(row) * 100)}%`

function memoryOf(row: ProcessRow): ComponentChildren {
  if (!row.rss || !row.limit) return row.rss ? formatBytes(row.rss) : '-'
  return (
    <>
      {`${formatBytes(row.rss)} of ${formatBytes(row.limit)}`}
      <span class={shareOf(row) >= NEAR_LIMIT ? 'bar high' : 'bar'}>
        <span style={{ width: `${Math.min(100, shareOf(row) * 100)}%` }} />
      </span>
    </>
  )
}

function actionsOf({ dyno: subject, pid, state }: ProcessRow): ComponentChildren {
  if (pid === null) return null
  const button = (label: string, act: 'quiet' | 'resume' | 'restart' | 'stop', question?: string): JSX.Element => (
    <ActButton label={label} object={subject} act={{ act, subject }} question={question} />
  )
  return (
    <>
      {state === 'quiet' ? button('Resume', 'resume') : button('Quiet', 'quiet')}
      {button('Restart', 'restart', `Restart ${subject}? Its running jobs finish first.`)}
      {button('Stop', 'stop', `Stop ${subject}? Its running jobs finish first.`)}
    </>
  )
}

export function Dynos(): JSX.Element {
  const { noun = 'dyno', processes = [], restarts = {} } = feeds.fleet.data ?? {}
  const title = noun.replace(/^./, (letter) => letter.toUpperCase())
  const [nearest] = processes.filter(shareOf).sort((a, b) => shareOf(b) - shareOf(a))
  // By its place in its dyno and not by its pid, so that a row keeps the focus through a restart.
  const keyOf = (row: ProcessRow): string =>
    `${row.dyno} ${processes.filter(({ dyno }) => dyno === row.dyno).indexOf(row)}`
  const restartOf = ({ dyno }: ProcessRow): ComponentChildren => {
    const { at, why } = (Object.hasOwn(restarts, dyno) && restarts[dyno]) || {}
    return at ? (
      <span class="clamped" title={`${timeOf(at)}: ${why}`}>
        {ageOf(at)} ago: <span>{why}</span>
      </span>
    ) : (
      '-'
    )
  }
  const { herokuFault, isReadOnly } = feeds.status.data ?? {}
  return (
    <Section id="processes" title={`${title}s`} feed={feeds.fleet} isInDoubt={herokuFault !== undefined}>
      {nearest && (
        <p class={shareOf(nearest) >= NEAR_LIMIT ? 'summary bad' : 'summary'}>
          Nearest its limit: <strong>{nearest.dyno}</strong>, at {percentOf(nearest)}
        </p>
      )}
      <Table
        rows={processes}
        keyOf={keyOf}
        empty="No process has reported in."
        classOf={(row) => (row === nearest ? 'nearest' : undefined)}
        columns={{
          [title]: (row) => row.dyno,
          PID: (row) => row.pid ?? '-',
          State: (row) => (
            <>
              <span class={`state ${TONES[row.state] ?? 'warn'}`}>{row.state}</span>
              {row.throttled && <small>{row.throttled.reason}</small>}
              {row.problems.length > 0 && <small>{row.problems.join(' ')}</small>}
            </>
          ),
          Busy: (row) => (row.concurrency ? `${row.busy ?? '-'}/${row.concurrency}` : (row.busy ?? '-')),
          Memory: memoryOf,
          Up: (row) => formatDuration(row.uptimeMs),
          Running: ({ jobs }) => (
            <span class="one-line">
              {clip(jobs.map((job) => `${job.name} (${formatDuration(job.ageMs)})`).join(', '), 200) || '-'}
            </span>
          ),
          'Last restart': restartOf,
          Actions: !isReadOnly && actionsOf,
        }}
      />
    </Section>
  )
}

export function Events(): JSX.Element {
  const events = feeds.fleet.data?.events ?? []
  return (
    <Section id="events" title="Events" feed={feeds.fleet}>
      <Table
        rows={events}
        keyOf={({ at, kind, pid, message }) => `${at} ${kind} ${pid} ${message}`}
        empty="No events yet."
        columns={{
          Time: (one) => timeOf(one.at),
          Release: events.some(({ release }) => release) && ((one) => one.release ?? '-'),
          Event: (one) => one.kind,
          Message: (one) => one.message,
        }}
      />
    </Section>
  )
}
