// Alerts from log services. Logentries and Papertrail both send JSON, bare or in a form field named `payload`.
import { parseObject } from '../base/text.js'
import { GarbledBody } from './frames.js'
import { type Alert, alertInLine, alertOf } from './lines.js'

interface Payload {
  /** Logentries. Its `context` holds neighbouring lines, which are not the alert. */
  event?: { m?: unknown }
  /** Papertrail. */
  events?: ({ program?: unknown; message?: unknown; generated_at?: unknown; received_at?: unknown } | null)[]
  /** Our plain form: a log line, or a dyno and a code. */
  line?: unknown
  dyno?: unknown
  code?: unknown
  at?: unknown
}

export function alertsInWebhook(body: string): Alert[] {
  const outer = parseObject<Payload & { payload?: unknown }>(body) ?? {
    payload: new URLSearchParams(body).get('payload'),
  }
  const payload: Payload | undefined = typeof outer.payload === 'string' ? parseObject(outer.payload) : outer
  const line = payload?.event?.m ?? payload?.line
  if (typeof line === 'string') return [alertInLine(line) ?? []].flat()

  if (Array.isArray(payload?.events)) {
    return payload.events.flatMap((event) => {
      const dyno = /^heroku\/(.+)$/.exec(String(event?.program))?.[1]
      return alertOf(dyno, event?.generated_at ?? event?.received_at, String(event?.message)) ?? []
    })
  }

  const isCode = payload?.code === 'R14' || payload?.code === 'R15'
  const alert = isCode && alertOf(payload.dyno, payload.at ?? new Date().toISOString(), `Error ${payload.code} `)
  if (alert) return [alert]
  throw new GarbledBody('it is not from Logentries or Papertrail, nor JSON such as {"dyno":"worker.1","code":"R14"}')
}
