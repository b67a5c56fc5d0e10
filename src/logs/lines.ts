// Reads Heroku's own memory lines, in each way that they are spelled. Everything is anchored at the start of a line,
// since a visitor can put any text in the middle of one.
import { isDynoName, typeOf } from '../base/dyno-name.js'
import { MB } from '../base/text.js'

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
