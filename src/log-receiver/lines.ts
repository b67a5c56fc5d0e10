// Reads Heroku's own memory lines, in each way that they are spelled. Everything is anchored at the start of a line,
// since a visitor can put any text in the middle of one.
import { isDynoName, typeOf } from '../base/dyno-name.js'
import { MB, parseObject } from '../base/text.js'

export interface Alert {
  dyno: string
  /** `sample` is a line of log-runtime-metrics, and `RSS` a figure from Sidekiq's heartbeat. `restart` is Heroku's, as in a deploy. */
  code: 'R14' | 'R15' | 'sample' | 'RSS' | 'restart'
  at: number
  /** It came with no time, so `at` is its arrival. */
  isUndated?: boolean
  bytes?: number
  quotaBytes?: number
}

/** A drain's spelling, then Logentries'. */
const SYSLOG = /^(?:\d+ )?<\d+>1 (\S+) (?:\S+ heroku (\S+) -|heroku (\S+) - -) /
const SESSION = /^(\S+) heroku\[(\S+)\]: /

export function alertInLine(line: string): Alert | undefined {
  const header = SYSLOG.exec(line) ?? SESSION.exec(line)
  return header ? alertOf(header[2] ?? header[3], header[1], line.slice(header[0].length)) : undefined
}

/** For a message that is known to come from Heroku. */
export function alertOf(dyno: unknown, time: unknown, message: string): Alert | undefined {
  const error = /^Error (R14|R15) /.exec(message)?.[1] as 'R14' | 'R15' | undefined
  const code = error ?? (/^(Restarting|Cycling)\s*$/.test(message) ? 'restart' : undefined)
  if (!code && !message.startsWith('source=')) return undefined
  // This leaves out `router` and Heroku's other voices, which are not dynos.
  if (!isDynoName(dyno) || typeOf(dyno) === dyno) return undefined
  const at = Date.parse(String(time))
  if (Number.isNaN(at)) return undefined
  if (code) return { dyno, code, at }
  const sample = (name: string): number | undefined =>
    Number(new RegExp(` sample#memory_${name}=([\\d.]+)MB`).exec(message)?.[1]) * MB || undefined
  // The total has the disk cache too, which brings no R14.
  const bytes = (sample('rss') ?? 0) + (sample('swap') ?? 0) || sample('total')
  return bytes ? { dyno, code: 'sample', at, bytes, quotaBytes: sample('quota') } : undefined
}

// The body of an HTTPS log drain: frames of `<byte count> <syslog line>`.

export class GarbledBody extends Error {}

/** Calls `visit` with each line. A character of it is a byte, so multi-byte text stays undecoded. */
export function eachFrame(body: Buffer, visit: (line: string) => void): number {
  const text = body.toString('latin1')
  const header = /([1-9]\d{0,7}) (?=<\d)/y
  let frames = 0
  for (let at = 0; at < text.length; frames++) {
    header.lastIndex = at
    const length = header.exec(text)?.[1]
    if (!length && frames > 0 && text.slice(at).trim() === '') break
    const end = header.lastIndex + Number(length)
    if (!length) throw new GarbledBody(`byte ${at} does not start a frame`)
    if (end > text.length) throw new GarbledBody(`the frame at byte ${at} is cut short`)
    visit(text.slice(header.lastIndex, end))
    at = end
  }
  return frames
}

export function alertsInDrain(body: Buffer, expectedFrames?: number): Alert[] {
  const alerts: Alert[] = []
  const frames = eachFrame(body, (line) => {
    const alert = alertInLine(line)
    if (alert) alerts.push(alert)
  })
  if (expectedFrames !== undefined && frames !== expectedFrames)
    throw new GarbledBody(`it has ${frames} frames, not Logplex-Msg-Count`)
  return alerts
}

// Alerts from log services. They send JSON, bare or in a form field named `payload`.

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
export function alertTextOf(body: Buffer): string {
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
