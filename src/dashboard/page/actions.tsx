// The buttons that act on the fleet, and the messages that they leave.
import type { JSX } from 'preact'
import { useContext } from 'preact/hooks'
import type { Act, ActResult } from '../part.js'
import { changed, feeds, outage, request } from './feeds.js'
import { IsGone } from './table.js'

const SHOWN_MS = { done: 8000, failed: 30_000 }
/** A second click, or a key that repeats, must not meet the button that has taken the first one's place. */
const LEAST_DISABLED_MS = 600
const REFRESH_MS = 3000

interface Message {
  text: string
  kind: 'running' | 'done' | 'failed'
  until: number
}

const messages = new Map<number, Message>()
/** A dyno, a job or a name has one act at a time. */
const busySubjects = new Set<string>()
let lastId = 0

const pause = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms))
const subjectOf = ({ subject, queue, set }: Act): string => JSON.stringify([subject, queue, set])

async function carryOut({ act, feed = feeds.fleet, failure }: ButtonProps, what: string): Promise<boolean> {
  const id = ++lastId
  busySubjects.add(subjectOf(act))
  messages.set(id, { text: `${what}…`, kind: 'running', until: Number.POSITIVE_INFINITY })
  changed()
  const leastTime = pause(LEAST_DISABLED_MS)
  const { ok, message } = await request<ActResult>('act', undefined, act).catch((error: Error) => ({
    ok: false,
    message: error.message,
  }))
  const kind = ok ? 'done' : 'failed'
  const lead = failure ?? `${what} failed`
  messages.set(id, { text: ok ? message : `${lead}: ${message}`, kind, until: Date.now() + SHOWN_MS[kind] })
  changed()
  await Promise.all([leastTime, Promise.race([feed.refresh(), pause(REFRESH_MS)])])
  busySubjects.delete(subjectOf(act))
  changed()
  return ok
}

interface ButtonProps {
  label: string
  /** Finishes the label, as in "Restart worker.1". */
  object?: string
  act: Act
  /** Asked first. */
  question?: string
  /** Shows the result. By default it is the processes'. */
  feed?: { refresh(): Promise<void> }
  /** Begins the message if it has failed. */
  failure?: string
  onDone?(): void
}

export function ActButton(props: ButtonProps): JSX.Element | null {
  const { label, object, act, question, onDone } = props
  const isGone = useContext(IsGone)
  if (feeds.status.data?.isReadOnly !== false) return null
  const what = object ? `${label} ${object}` : label
  async function onClick({ detail, currentTarget: button }: MouseEvent): Promise<void> {
    if (detail > 1 || busySubjects.has(subjectOf(act)) || (question && !window.confirm(question))) return
    if (await carryOut(props, what)) onDone?.()
    // A browser takes the focus from a button that is disabled.
    setTimeout(() => document.activeElement === document.body && (button as HTMLElement).focus({ preventScroll: true }))
  }
  const isDisabled = isGone || busySubjects.has(subjectOf(act)) || outage() !== undefined
  return (
    <button type="button" aria-label={what} disabled={isDisabled} onClick={onClick}>
      {label}
    </button>
  )
}

export function Messages(): JSX.Element {
  for (const [id, { until }] of messages) if (Date.now() > until) messages.delete(id)
  const dismiss = (id: number): void => {
    messages.delete(id)
    changed()
  }
  return (
    <aside id="messages" aria-label="Results of actions" aria-live="polite">
      {[...messages].map(([id, { text, kind }]) => (
        <p key={id} class={`message ${kind}`} role={kind === 'failed' ? 'alert' : 'status'}>
          <span>{text}</span>
          {kind === 'failed' && (
            <button type="button" onClick={() => dismiss(id)}>
              Dismiss
            </button>
          )}
        </p>
      ))}
    </aside>
  )
}
