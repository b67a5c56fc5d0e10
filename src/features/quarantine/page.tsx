// The quarantine list, and the button that adds a name to it.
import type { JSX } from 'preact'
import { ActButton } from '../../dashboard/page/actions.js'
import { Feed, feeds } from '../../dashboard/page/feeds.js'
import { Table } from '../../dashboard/page/table.js'
import type { Read } from '../../dashboard/part.js'
import type { QUARANTINE_PART } from './dashboard.js'

const feed = new Feed<Read<typeof QUARANTINE_PART, 'quarantine'>>('quarantine', 10_000)

/** Quarantine takes whole names, not patterns. */
export function QuarantineButton({ name }: { name: string }): JSX.Element | null {
  if (name.includes('*')) return null
  return (
    <ActButton
      label="Quarantine"
      object={name}
      act={{ act: 'quarantine', subject: name }}
      feed={feed}
      failure="Not in effect"
    />
  )
}

export function QuarantineList({ hasSuspects }: { hasSuspects: boolean }): JSX.Element {
  const { names = [], warnings = [], hint } = feed.data ?? {}
  const canAct = feeds.status.data?.isReadOnly === false
  return (
    <div id="quarantine">
      <Table
        rows={names}
        keyOf={(name) => name}
        columns={{
          'On the quarantine list': (name) => name,
          Actions:
            canAct &&
            ((name) => <ActButton label="Release" object={name} act={{ act: 'release', subject: name }} feed={feed} />),
        }}
      />
      {warnings.map((warning) => (
        <p key={warning} class="warn">
          {warning}
        </p>
      ))}
      {warnings.length === 0 && hasSuspects && hint && <p>{hint}</p>}
    </div>
  )
}
