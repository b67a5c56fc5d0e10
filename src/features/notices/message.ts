// Which events the team is told of, and in what words. Pure.
import { clip, count, plain } from '../../base/text.js'
import type { FleetEvent } from '../../core/fleet/events.js'
import { isForMemory } from '../../core/fleet/orders.js'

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

// The body that each chat service takes. In each, users' text pings nobody and makes no link with a text of its own. Pure.

const DISCORD_LENGTH = 2000
const SUPPRESS_EMBEDS = 4

/** A service is known by its path as well as its host, so that one behind a relay is known too. */
export function bodyFor(url: string, text: string, fields: object): object {
  const { hostname: host, pathname: path } = new URL(url)
  const isDiscord = /^\/api(\/v\d+)?\/webhooks\/\d+\/[^/]+\/?$/.test(path) || /(^|\.)discord(app)?\.com$/.test(host)
  if (isDiscord && !/\/slack\/?$/.test(path)) return forDiscord(plain(text))
  // Google Chat refuses any field that it does not know, and shows `&lt;` as it is.
  if (host === 'chat.googleapis.com' || /^\/v1\/spaces\/[^/]+\/messages$/.test(path))
    return { text: plain(text).replaceAll('<', '‹').replaceAll('>', '›') }
  if (/(^|\.)office(365)?\.com$/.test(host) || /^\/webhookb2\//.test(path)) return forTeams(plain(text))
  const isWorkflow =
    /\.(logic\.azure\.(com|us|cn)|powerplatform\.(com|us)|powerautomate\.com)$/.test(host) ||
    /\/triggers\/[^/]+\/paths\/invoke$/.test(path)
  // A workflow may be the user's own, and read the fields.
  if (isWorkflow) return { ...forSlack(plain(text)), ...fields, ...forTeams(plain(text)) }
  return { ...forSlack(plain(text)), ...fields }
}

/** Slack reads `<…>` as a ping or a link. Chats that take its format also ping on a bare `@`. */
function forSlack(text: string): object {
  const inert = text
    .replaceAll('&', '&amp;')
    .replaceAll('<', '&lt;')
    .replaceAll('>', '&gt;')
    .replace(/(?<![\w/])@(?=\w+(?![\w/-]))/g, '@\u200b')
  return { text: inert, mrkdwn: false, unfurl_links: false }
}

function forDiscord(text: string): object {
  const content = clip(text.replace(/[\\*_~`|<[\]]/g, '\\$&'), DISCORD_LENGTH)
  return { content, allowed_mentions: { parse: [] }, flags: SUPPRESS_EMBEDS }
}

/** An Adaptive Card. Unlike a `TextBlock`, a `TextRun` is not read as Markdown. */
function forTeams(text: string): object {
  const content = {
    $schema: 'http://adaptivecards.io/schemas/adaptive-card.json',
    type: 'AdaptiveCard',
    version: '1.2',
    body: [{ type: 'RichTextBlock', inlines: [{ type: 'TextRun', text }] }],
  }
  const card = { contentType: 'application/vnd.microsoft.card.adaptive', contentUrl: null, content }
  return { type: 'message', attachments: [card] }
}
