// Values that can be read, but were probably meant otherwise. Each stays in force, since it may be right.
import { clip, formatBytes, formatDuration, GB, MB, plain } from '../base/text.js'
import { tidy, uptime } from './parse.js'
import { type Settings, TABLE } from './table.js'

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

// Variables that are almost ours. An app may have JOBS_ variables of its own, so only a close match is named.

const PREFIX = /^(HEROKU[_-]?)?JOBS?[_-]*/i
const UNIT = /_(MS|S|SECS?|SECONDS|MINUTES|[KMG]B|BYTES|PERCENT)$/
/** The others with no prefix, such as PORT, are not ours alone. */
const UNPREFIXED = ['MAX_RSS', 'MEMORY_AVAILABLE', 'HEROKU_API_TOKEN']
const LONG_NAME = 10

interface Known {
  name: string
  core: string
  parse(value: string): unknown
}

/** `JOBS_GRACE_TIME`, `job_gracetime` and `JOBS_GRACE_PERIOD_MS` have the same core. */
function coreOf(name: string): string {
  const words = name.toUpperCase().replace(PREFIX, '').replace(UNIT, '')
  return words.replace(/[^A-Z0-9]/g, '').replace(/(TIMEOUT|PERIOD)$/, 'TIME')
}

const SET_BY_US = ['JOBS_INSTANCE', 'JOBS_LINEAGE', 'JOBS_MANAGER', 'JOBS_PROCESS_INDEX']
const NAMES = new Set([...Object.values(TABLE).flatMap(({ variables }) => variables), ...SET_BY_US])
const KNOWN: Known[] = Object.values(TABLE).flatMap(({ variables, parse }) =>
  variables
    .filter((name) => name.startsWith('JOBS_') || UNPREFIXED.includes(name))
    .map((name) => ({ name, core: coreOf(name), parse })),
)

/** A message for each. It never holds the value, which may be a secret. */
export function nearMisses(variables: Record<string, string | undefined>): string[] {
  const isSet = (name: string): boolean => tidy(variables[name] ?? '') !== ''
  return Object.keys(variables).flatMap((name) => {
    if (NAMES.has(name) || !isSet(name) || name === variables.REDIS_PROVIDER) return []
    const core = coreOf(name)
    const candidates = PREFIX.test(name) ? KNOWN : KNOWN.filter((known) => UNPREFIXED.includes(known.name))
    const meant =
      candidates.find((known) => known.core === core) ??
      candidates.find((known) => !isSet(known.name) && suits(known, tidy(variables[name])) && isTypo(core, known.core))
    return meant ? `${clip(plain(name), 60)} is not a setting, and is ignored. Did you mean ${meant.name}?` : []
  })
}

function isTypo(typed: string, meant: string): boolean {
  if (typed[0] !== meant[0] || Math.abs(typed.length - meant.length) > 2) return false
  const { distance } = require('fastest-levenshtein') as typeof import('fastest-levenshtein')
  const lettersOf = (word: string): string => [...word].sort().join('')
  // Two letters that have changed places count as two edits.
  return distance(typed, meant) <= (meant.length >= LONG_NAME || lettersOf(typed) === lettersOf(meant) ? 2 : 1)
}

/** Where our name has no prefix, only a size with its unit shows that it was meant: MAX_RPS=20000 is no slip. */
function suits(known: Known, value: string): boolean {
  try {
    known.parse(value)
    return !UNPREFIXED.includes(known.name) || /^[\d.,]+ ?([mg]i?b?|%)$/i.test(value)
  } catch {
    return false
  }
}
