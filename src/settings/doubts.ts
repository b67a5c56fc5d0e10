// Values that can be read, but were probably meant otherwise. Each stays in force, since it may be right.
import { formatBytes, formatDuration, GB, MB } from '../base/text.js'
import { tidy, uptime } from './parse.js'
import type { Settings } from './table.js'

/** Finishes a sentence that starts "NAME=value ". */
type Doubt = (typed: string) => string | undefined

const DAY_S = 86_400

/** 1800 and 3600 are usual numbers of seconds, and 5000 or 120000 are not. `from` is for waits that are always short. */
const milliseconds =
  (from = Number.POSITIVE_INFINITY): Doubt =>
  (typed) => {
    const n = /^[\d,]+$/.test(typed) ? Number(typed.replaceAll(',', '')) : 0
    const isLikely = n >= from || n > DAY_S || (n >= 1000 && n % 500 === 0 && n % 1800 !== 0)
    if (!isLikely) return undefined
    return `is read as seconds, which is ${formatDuration(n * 1000)}. Did you mean ${n}ms? If not, write ${n}s.`
  }

const commas: Doubt = (typed) =>
  typed.includes(',') && !typed.includes(';')
    ? `is read as one name, since names are split on ";". Did you mean "${typed.replace(/\s*,\s*/g, ';').slice(0, 60)}"? If not, end it with ";".`
    : undefined

const millisecondsByName: Doubt = (typed) =>
  typed
    .split(';')
    .map((part) => milliseconds()(part.replace(/^.*=/, '').trim()))
    .find(Boolean)

const afterCycle: Doubt = (typed) =>
  uptime(typed) >= DAY_S * 1000
    ? 'is a day or more, so on Heroku the daily cycle may come first. Did you mean 23h?'
    : undefined

const bytesForMb: Doubt = (typed) =>
  /^\d+$/.test(typed) && Number(typed) * MB >= 256 * GB
    ? `is read as MB, which is ${formatBytes(Number(typed) * MB)}. Give it a unit, as in 512MB.`
    : undefined

const fractionForPercent: Doubt = (typed) => {
  const fraction = Number(/^(0?\.\d+)\s*%$/.exec(typed)?.[1])
  return fraction ? `is less than 1%. Did you mean ${Math.round(fraction * 100)}%?` : undefined
}

const DOUBTS: Partial<Record<keyof Settings, Doubt>> = {
  maxRss: fractionForPercent,
  logThreshold: fractionForPercent,
  graceMs: milliseconds(),
  shutdownMs: milliseconds(1000),
  checkMs: milliseconds(100),
  quickMs: milliseconds(),
  apiRetryMs: milliseconds(),
  sigtermWaitMs: milliseconds(),
  minUptimeMs: milliseconds(),
  watchdogMs: milliseconds(500),
  watchdogLimitMs: milliseconds(),
  proofMs: milliseconds(),
  maxUptimeMs: afterCycle,
  jobTimeouts: (typed) => commas(typed) ?? millisecondsByName(typed),
  maxLatencies: (typed) => commas(typed) ?? millisecondsByName(typed),
  metricsLogMs: milliseconds(),
  quarantine: commas,
  restartUnguarded: commas,
  maxInterruptions: commas,
  quotaMb: bytesForMb,
}

export function doubtAbout(key: keyof Settings, value: unknown): string | undefined {
  return typeof value === 'object' ? undefined : DOUBTS[key]?.(tidy(value))
}
