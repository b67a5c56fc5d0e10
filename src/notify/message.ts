// Which events the team is told of, and in what words. Pure.
import { clip, count } from '../base/text.js'
import type { FleetEvent } from '../fleet/events.js'
import { isForMemory } from '../fleet/orders.js'
import { bodyFor } from './formats.js'

export interface Sender {
  app?: string
  release?: string
}

/** Only these leave the app. A job's data, cursor and errors are not among them. */
const FIELDS = [
  ...['at', 'kind', 'dyno', 'pid', 'cause', 'bytes', 'limitBytes', 'returned'],
  ...['suspect', 'queue', 'bytesPerJob', 'area', 'program', 'line', 'library', 'heldBy', 'stepBytes'],
  ...['waiting', 'latencyMs', 'limitMs', 'recovered'],
]

const TOPICS: Record<string, [string, string]> = {
  memory: ['memory restart', 'memory restarts'],
  interrupted: ['job set aside', 'jobs set aside'],
  'restart-failed': ['failed restart', 'failed restarts'],
  death: ['death', 'deaths'],
}

function subjectOf({ kind, cause }: FleetEvent): string | undefined {
  if (kind === 'restart' || kind === 'recycle')
    return isForMemory({ kind: String(cause), text: '' }) ? 'memory' : undefined
  // It exits because Heroku did not restart it.
  if (kind === 'exit') return 'restart-failed'
  return Object.hasOwn(TOPICS, kind) ? kind : undefined
}

/** A notice of this kind says how things stand. It is sent at once, and replaces one that has not yet been sent. */
export function isState({ kind }: FleetEvent): boolean {
  return kind === 'backlog'
}

/** Events of one topic share their hourly message. Undefined for one that is not told. */
export function topicOf(event: FleetEvent, { release = '' }: Sender): string | undefined {
  if (isState(event)) return `${event.kind} ${event.queue}`
  const subject = subjectOf(event)
  return subject === 'memory' ? `memory ${release}` : subject
}

/** The event, with nothing that may not leave the app. */
export function noticeOf(event: FleetEvent, sender: Sender): FleetEvent {
  const jobOf = ({ queue, id, name, runs }: Record<string, unknown>): object => ({
    queue,
    id: typeof id === 'string' ? clip(id, 200) : undefined,
    name: clip(String(name), 200),
    runs,
  })
  return {
    ...(Object.fromEntries(FIELDS.map((name) => [name, event[name]])) as FleetEvent),
    message: clip(event.message, 1500),
    job: event.job ? jobOf(event.job as Record<string, unknown>) : undefined,
    jobs: Array.isArray(event.jobs) ? event.jobs.map(jobOf) : undefined,
    app: sender.app,
    release: event.release ?? sender.release,
  }
}

/** What the webhook at `url` takes. `times` is the number of events that it stands for. */
export function bodyOf(url: string, notice: FleetEvent, times = 1, isFirst = true): object {
  const [one, many] = TOPICS[subjectOf(notice) ?? ''] ?? ['event', 'events']
  const from = [notice.app, notice.release].filter(Boolean).join(' ') || 'heroku-jobs'
  const more = times > 1 && !isState(notice) ? ` ${count(times - 1, `more ${one}`, `more ${many}`)} followed.` : ''
  const text =
    isFirst || isState(notice)
      ? `${from}: ${notice.message}${more}`
      : `${from}: ${count(times, one, many)} since the last message. The latest: ${notice.message}`
  return bodyFor(url, text, { ...notice, count: times })
}
