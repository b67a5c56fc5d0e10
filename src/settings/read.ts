import { clip, keepPasswordOf, keepSecret, plain } from '../base/text.js'
import { doubtAbout, nearMisses } from './mistakes.js'
import { tidy } from './parse.js'
import { SECRETS, type SettingOptions, type Settings, TABLE } from './table.js'

export type Variables = Record<string, string | undefined>

export interface ReadSettings {
  settings: Settings
  /** One message for each wrong variable, and the doubts. */
  problems: string[]
  /** Those of the problems that may be as the user meant. */
  doubts: string[]
}

/** A wrong option throws. A wrong variable falls back to its default and is listed as a problem. */
export function readSettings(options: SettingOptions = {}, variables: Variables = process.env): ReadSettings {
  rejectUnknown(options)
  const problems: string[] = []
  const doubts = nearMisses(variables)
  const values: Record<string, unknown> = {}
  for (const [key, setting] of Object.entries(TABLE)) {
    const parse = setting.parse as (input: unknown) => unknown
    const shown = (name: string, value: unknown): string =>
      SECRETS.has(key) ? name : `${name}=${clip(plain(tidy(value)), 60)}`
    const fault = (name: string, value: unknown, error: unknown): string =>
      `${shown(name, value)} ${(error as Error).message}`
    values[key] = setting.fallback === undefined ? undefined : parse(setting.fallback)

    const option = options[setting.option]
    const name = setting.variables.map((n) => provided(n, variables)).find((n) => tidy(variables[n] ?? '') !== '')
    try {
      const [source, given] = option !== undefined ? [setting.option, option] : [name, name && variables[name]]
      if (!source) continue
      values[key] = parse(given)
      const doubt = doubtAbout(key as keyof Settings, given)
      if (doubt) doubts.push(`${shown(source, given)} ${plain(doubt)}`)
    } catch (error) {
      if (option !== undefined) throw new TypeError(`heroku-jobs: the option ${fault(setting.option, option, error)}`)
      const instead = setting.fallback ? `Using ${setting.fallback}.` : 'It is ignored.'
      problems.push(
        `${fault(name ?? key, variables[name ?? key], error)} ${key === 'maxRss' ? 'The memory limit is off.' : instead}`,
      )
    }
  }

  const settings = values as Settings
  keepSecretsOf(settings)
  if (!settings.redisUrl && variables.REDIS_PROVIDER && !variables[provided('REDIS_URL', variables)]) {
    problems.push('REDIS_PROVIDER names no variable that is set. It takes a name such as REDISCLOUD_URL, not a URL.')
  }
  return { settings, problems: [...problems, ...doubts], doubts }
}

/** So that no error of ours quotes them. */
export function keepSecretsOf({ apiToken, logSecret, notifyUrl, redisUrl }: Settings): void {
  const hook = notifyUrl ? new URL(notifyUrl) : undefined
  // A webhook's secret is its path or its query.
  for (const value of [apiToken, logSecret, notifyUrl, hook && hook.pathname + hook.search]) keepSecret(value ?? '')
  for (const url of [notifyUrl, redisUrl]) if (url) keepPasswordOf(new URL(url))
}

function provided(name: string, variables: Variables): string {
  return (name === 'REDIS_URL' && tidy(variables.REDIS_PROVIDER ?? '')) || name
}

function rejectUnknown(options: object): void {
  const known: string[] = Object.values(TABLE).map((setting) => setting.option)
  const simplify = (name: string): string => name.toLowerCase().replace(/^jobs_|_/g, '')
  for (const name of Object.keys(options)) {
    if (known.includes(name)) continue
    const near = known.find((option) => simplify(option) === simplify(name))
    throw new TypeError(
      `heroku-jobs: unknown option "${name}". ${near ? `Did you mean ${near}?` : 'See docs/reference/settings.md.'}`,
    )
  }
}
