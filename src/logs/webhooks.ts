// Alerts from log services. They send JSON, bare or in a form field named `payload`.
import { parseObject } from '../base/text.js'
import { GarbledBody } from './frames.js'
import { type Alert, alertInLine, alertOf } from './lines.js'

interface Payload {
  /** As Logentries sent it. Its `context` holds neighbouring lines, which are not the alert. */
  event?: { m?: unknown }
  /** Papertrail. */
  events?: ({ program?: unknown; message?: unknown; generated_at?: unknown; received_at?: unknown } | null)[]
  /** Our plain form: a log line, or a dyno and a code. */
  line?: unknown
  dyno?: unknown
  code?: unknown
  at?: unknown
}

/** PowerShell and some editors start a text with a byte-order mark, and may write UTF-16. */
export function textOf(body: Buffer): string {
  const mark = body.subarray(0, 2).toString('hex')
  if (mark === 'feff' && body.length % 2 === 0) return Buffer.from(body).swap16().toString('utf16le')
  return body.toString(mark === 'fffe' ? 'utf16le' : 'utf8')
}

/** `trim` also drops a byte-order mark. */
export function alertsInWebhook(body: string): Alert[] {
  const outer = parseObject<Payload & { payload?: unknown }>(body.trim()) ?? {
    payload: new URLSearchParams(body.trim()).get('payload'),
  }
  const payload: Payload | undefined = typeof outer.payload === 'string' ? parseObject(outer.payload.trim()) : outer
  const line = payload?.event?.m ?? payload?.line
  if (typeof line === 'string') return [alertInLine(line.trimStart()) ?? []].flat()

  if (Array.isArray(payload?.events)) {
    return payload.events.flatMap((event) => {
      const dyno = /^heroku\/(.+)$/.exec(String(event?.program))?.[1]
      return alertOf(dyno, event?.generated_at ?? event?.received_at, String(event?.message)) ?? []
    })
  }

  const code = /^(?:error )?(r1[45])$/i
    .exec(typeof payload?.code === 'string' ? payload.code.trim() : '')?.[1]
    ?.toUpperCase()
  const alert =
    code &&
    alertOf(
      typeof payload?.dyno === 'string' && payload.dyno.trim(),
      payload?.at ?? new Date().toISOString(),
      `Error ${code} `,
    )
  if (alert) return [payload?.at == null ? { ...alert, isUndated: true } : alert]
  if (payload?.code !== undefined && !code) throw new GarbledBody('its "code" is not R14 or R15')
  if (code && payload?.at != null && Number.isNaN(Date.parse(String(payload.at))))
    throw new GarbledBody('its "at" is not an ISO time')
  if (code) throw new GarbledBody('its "dyno" is not a name such as worker.1')
  throw new GarbledBody('it is neither JSON such as {"dyno":"worker.1","code":"R14"} nor from Papertrail')
}
