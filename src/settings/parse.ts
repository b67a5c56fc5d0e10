// Each parser takes a value as people type it. Its error finishes a sentence that starts "NAME=value ".
import { formatBytes, GB, KB, MB } from '../base/text.js'

export type Limit = { bytes: number } | { percent: number }
export type DynoShare = { dynos: number } | { percent: number }

/** Drops stray spaces, a trailing CR and one pair of quotes. */
export function tidy(value: unknown): string {
  const text = String(value).trim()
  return /^(["'“‘]).*["'”’]$/s.test(text) ? text.slice(1, -1).trim() : text
}

const OFF = /^(off|false|none)$/i
const NUMBER_AND_UNIT = /^(\d+(?:\.\d+)?|\.\d+)\s*([a-z%]*)$/i
const BYTES: [RegExp, number][] = [
  [/^(b|bytes?)$/, 1],
  [/^(ki?b?|(kilo|kibi|k)bytes?)$/, KB],
  [/^(mi?b?|(mega|mebi|m)bytes?|megs?)$/, MB],
  [/^(gi?b?|(giga|gibi|g)bytes?|gigs?)$/, GB],
]
const SMALLEST_LIMIT_BYTES = 10 * MB

function split(value: unknown, example: string): [number, string] {
  const typed = tidy(value)
  // 1,500GB and 1,500h are more likely one and a half, as much of the world writes it.
  const mayBeDecimal = /^\d+,\d+\s*[ghd%]/i.test(typed)
  const text = mayBeDecimal
    ? typed
    : typed.replace(/^[1-9]\d{0,2}([,_]\d{3})+(?![\d,])/, (digits) => digits.replace(/\D/g, ''))
  const match = NUMBER_AND_UNIT.exec(text.replace(/per ?cent$/i, '%'))
  if (match) return [Number(match[1]), (match[2] ?? '').toLowerCase()]
  if (/^\d+,\d+\s*[a-z%]*$/i.test(text)) throw new Error(`has a comma. Did you mean ${text.replace(',', '.')}?`)
  throw new Error(`is not ${example}.`)
}

function factorOf(units: [RegExp, number][], unit: string, example: string): number {
  const factor = units.find(([name]) => name.test(unit))?.[1]
  if (!factor) throw new Error(`is not ${example}.`)
  return factor
}

function percent(amount: number): { percent: number } {
  if (amount > 100) throw new Error('is more than 100%. Use a share such as 85%.')
  return { percent: amount }
}

const asPercent = (fraction: number): string => `${Number((fraction * 100).toFixed(2))}%`

export function limit(value: string | number): Limit | undefined {
  if (OFF.test(tidy(value))) return undefined
  const example = 'a size. Use one such as 450MB, 1.5GB or 85%'
  const [amount, unit] = split(tidy(value).replace(/^0,(?=\d+$)/, '0.'), example)
  if (amount === 0) return undefined
  if (unit === '%') return percent(amount)
  const bytes = Math.round(amount * factorOf(BYTES, unit || 'kb', example))
  if (bytes >= SMALLEST_LIMIT_BYTES) return { bytes }
  const size = amount < 10 ? `${amount}GB` : `${amount}MB`
  const guess =
    unit || amount > 100 ? size : amount < 1 ? asPercent(amount) : amount < 10 ? size : `${amount}% or ${size}`
  throw new Error(
    `means ${unit ? formatBytes(bytes) : `${amount} KB`}, less than any Node process. Did you mean ${guess}?`,
  )
}

/** A bare number is MB, as Heroku sets it. */
export function megabytes(value: string | number): number {
  const example = 'a size. Use one such as 512, 512MB or 2.5GB'
  const [amount, unit] = split(value, example)
  const mb = Math.round((amount * factorOf(BYTES, unit || 'mb', example)) / MB)
  if (mb < 1 || mb > 2 ** 30 || (!unit && !Number.isInteger(amount))) throw new Error(`is not ${example}.`)
  return mb
}

const MILLISECONDS: [RegExp, number][] = [
  [/^(ms|msecs?|millis|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|weeks?)$/, 7 * 86_400_000],
]

/** A bare number is seconds. Several parts, as in `1h30m`, each need a unit, the largest first. */
export function duration(value: string | number): number {
  const example = 'a duration. Use seconds, or units as in 500ms, 2m or 1h30m'
  const parts = tidy(value).split(/(?<=[a-z]),?\s*(?:and\s+)?(?=\d)/i)
  let larger = Number.POSITIVE_INFINITY
  let ms = 0
  for (const part of parts) {
    const [amount, unit] = split(part, example)
    const factor = factorOf(MILLISECONDS, unit || (parts.length === 1 ? 's' : ''), example)
    if (factor >= larger) throw new Error(`is not ${example}.`)
    larger = factor
    ms += amount * factor
  }
  return Math.round(ms)
}

export function durationOrAuto(value: string | number): number | 'auto' {
  if (/^auto$/i.test(tidy(value))) return 'auto'
  try {
    return duration(value)
  } catch (error) {
    throw new Error((error as Error).message.replace('Use seconds', 'Use auto, seconds'))
  }
}

export function interval(value: string | number): number {
  const ms = duration(value)
  if (ms < 10) throw new Error('is too short. Use 10ms or more.')
  return ms
}

export function integer(least: number, most: number): (value: string | number) => number {
  return (value) => {
    const n = /^-?\d+$/.test(tidy(value)) ? Number(tidy(value)) : Number.NaN
    if (n >= least && n <= most) return n
    throw new Error(`is not a whole number from ${least} to ${most}.`)
  }
}

export function share(value: string | number): DynoShare {
  const example = 'a count or a share. Use one such as 2 or 25%'
  const [amount, unit] = split(value, example)
  if (unit === '%') return percent(amount)
  if (!unit && amount > 0 && amount < 1) throw new Error(`is not a count. Did you mean ${asPercent(amount)}?`)
  if (unit || amount < 1 || !Number.isInteger(amount)) throw new Error(`is not ${example}.`)
  return { dynos: amount }
}

export function flag(value: boolean | string): boolean {
  if (/^(1|true|yes|on)$/i.test(tidy(value))) return true
  if (/^(0|false|no|off)$/i.test(tidy(value))) return false
  throw new Error('is neither on nor off. Use true or false.')
}

export function text(value: string): string {
  if (typeof value !== 'string') throw new Error('is not text. Use a string.')
  return tidy(value)
}

export function oneOf<Word extends string>(words: readonly Word[]): (value: string) => Word | undefined {
  return (value) => {
    const typed = text(value).toLowerCase().replace(/[ _]/g, '-')
    if (typed === 'auto') return undefined
    const word = words.find((one) => one === typed)
    if (word) return word
    throw new Error(`is not one of ${words.join(', ')}.`)
  }
}

export function path(value: string): string {
  if (/^\/[\w./-]*$/.test(text(value))) return text(value)
  throw new Error('is not a URL path. Use one such as /health.')
}

export function list(value: string | readonly string[]): string[] {
  const items = Array.isArray(value) ? value.map(text) : text(value as string).split(';')
  return items.map((item) => item.trim()).filter(Boolean)
}

export const DEFAULT_INTERRUPTIONS = 3

/** `3`, `3;import=10` or `{ '*': 3, import: 10 }`. The key `*` stands for every other name. */
function byName(value: string | number | Record<string, string | number>): [name: string, value: string][] {
  const pairs =
    typeof value === 'object'
      ? Object.entries(value)
      : list(String(value)).map((item) => /^(.*)=([^=]*)$/.exec(item)?.slice(1) ?? ['*', item])
  return pairs.map(([name, one]) => [String(name).trim(), tidy(one)])
}

export function interruptions(value: string | number | Record<string, number>): Map<string, number> {
  const limits = new Map([['*', DEFAULT_INTERRUPTIONS]])
  for (const [name, most] of byName(value)) {
    if (!/^(-1|[1-9]\d*)$/.test(most)) throw new Error('is not a limit. Use 1 or more, -1 for none, or 3;import=10.')
    limits.set(name, Number(most) < 0 ? Number.POSITIVE_INFINITY : Number(most))
  }
  return limits
}

type DurationsByName = (value: string | number | Record<string, string | number>) => Map<string, number>

/** In milliseconds, with 0 for no limit. */
function durationsByName(example: string): DurationsByName {
  const msOf = (text: string): number => {
    try {
      return OFF.test(text) || text === '-1' ? 0 : duration(text)
    } catch {
      throw new Error(`is not a limit. Use a duration such as ${example}.`)
    }
  }
  return (value) => new Map(byName(value).map(([name, text]) => [name, msOf(text)]))
}

export const timeouts = durationsByName('10m, or by job name, 10m;import=2h')
export const latencies = durationsByName('5m, or by queue, 5m;mail=30s')

/** In milliseconds, with 0 for never. */
export function period(value: string | number): number {
  if (OFF.test(tidy(value))) return 0
  const ms = duration(value)
  if (ms > 0 && ms < 100) throw new Error('is too short. Use one such as 60s.')
  return ms
}

/** In milliseconds, with 0 for no limit. */
export function uptime(value: string | number): number {
  if (OFF.test(tidy(value))) return 0
  const ms = duration(value)
  // Read as seconds, it would restart every dyno for ever.
  if (/^[\d.]+$/.test(tidy(value)) && ms >= 12_000 && ms <= 48_000)
    throw new Error(`means ${ms / 1000} seconds. Did you mean ${ms / 1000}h?`)
  return ms
}

export function redisUrl(value: string): string {
  if (/^rediss?:\/\/./i.test(text(value)) && URL.canParse(text(value))) return text(value)
  throw new Error('is not a Redis URL. It starts with redis:// or rediss://.')
}

export function webUrl(value: string): string | undefined {
  if (OFF.test(text(value)) || text(value) === '') return undefined
  if (/^https?:\/\/\S+$/i.test(text(value)) && URL.canParse(text(value))) return text(value)
  throw new Error('is not a URL. It starts with https:// or http://.')
}

/** As in the Heroku CLI: a URL as it stands, or a host whose `api.` is meant. */
export function herokuHost(value: string): string {
  const url = /^https?:\/\//.test(text(value)) ? text(value) : `https://api.${text(value)}`
  // Falling back to Heroku's own API would send the token where the user said not to, so a bad host just fails there.
  return url.replace(/\/+$/, '')
}
