// `jobs:setup`
import { randomBytes } from 'node:crypto'
import { UsageError } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import { ApiError } from '../../core/platform.js'
import type { HerokuApp } from '../../platforms/heroku/app.js'
import { readSettings } from '../../settings/read.js'
import { examineToken, expiryInWords, SHORT_LIFE_MS } from './token.js'

export const METADATA = 'runtime-dyno-metadata'
export const ON_FIR = 'On Fir, MAX_RSS works as anywhere: use 85% or less, since a dyno is killed at 100% of its quota.'

const DAILY_CYCLE =
  'Optional: Heroku restarts each dyno daily, and gives its jobs 30 s. Pass --max-uptime 23h to set JOBS_MAX_UPTIME, and they finish first.'

export interface SetupPlan {
  /** What will be done, a sentence each. Empty if all is in place. */
  steps: string[]
  restartsApp: boolean
  /** What else it could do, a sentence each. */
  offers: string[]
  /** The time left to the token that stays, where there is one and Heroku tells. */
  tokenLeftMs?: number
  /** Resolves with the time left to the app's token. */
  apply(): Promise<number | undefined>
}

/** Undefined where Heroku has no such feature. */
export function hasMetadata(app: HerokuApp): Promise<boolean | undefined> {
  return app.hasFeature(METADATA).catch((error) => {
    if (error instanceof ApiError && (error.status === 404 || error.status === 422)) return undefined
    throw error
  })
}

export async function planSetup(
  app: HerokuApp,
  wanted: { maxRss?: string; maxUptime?: string; drain?: string },
): Promise<SetupPlan> {
  const [variables, metadata, { isFir }] = await Promise.all([app.configVars(), hasMetadata(app), app.kind()])
  if (isFir && wanted.drain !== undefined) {
    throw new Error(
      `${app.name} is a Fir app, and Fir has no HTTPS log drains. Nothing was changed. Leave out --drain. ${ON_FIR} For alerts, have the service behind your telemetry drain call the receiver's /webhook.`,
    )
  }
  const { apiToken, logSecret } = readSettings({}, variables).settings
  const old = apiToken ? await examineToken(app, apiToken) : undefined
  const isExpiring = old?.leftMs !== undefined && old.leftMs <= SHORT_LIFE_MS
  const needsToken = !old || old.standing === 'refused' || isExpiring
  const tokenLeftMs = needsToken ? undefined : old.leftMs
  const values: Record<string, string> = {}
  const maxRss = wanted.maxRss ?? variables.MAX_RSS ?? '85%'
  if (maxRss !== variables.MAX_RSS) values.MAX_RSS = maxRss
  if (wanted.maxUptime && wanted.maxUptime !== variables.JOBS_MAX_UPTIME) values.JOBS_MAX_UPTIME = wanted.maxUptime
  // That Fir's metadata holds the name is not confirmed.
  if ((isFir || metadata === undefined) && !variables.HEROKU_APP_NAME) values.HEROKU_APP_NAME = app.name

  const secret = logSecret ?? randomBytes(24).toString('base64url')
  const drain = wanted.drain === undefined ? undefined : drainUrl(wanted.drain, secret)
  const isSame = ({ url }: { url: string }): boolean =>
    URL.canParse(url) && withoutSecret(new URL(url)) === withoutSecret(drain as URL)
  const needsDrain = drain !== undefined && !(await app.drains()).some(isSame)
  if (drain && !logSecret) values.JOBS_LOG_SECRET = secret

  const steps = [
    metadata === false && `Turn on ${METADATA}, which tells each dyno its app and its boot from the next release on.`,
    needsToken &&
      `${isExpiring ? `The app's token ${expiryInWords(old.leftMs ?? 0)}. ` : ''}Make a token with the scope "write", and set HEROKU_API_TOKEN. It cannot read config vars, but it reaches every app of your account.`,
    values.HEROKU_APP_NAME && `Set HEROKU_APP_NAME=${app.name}.`,
    values.MAX_RSS && `Set MAX_RSS=${values.MAX_RSS}.`,
    values.JOBS_MAX_UPTIME && `Set JOBS_MAX_UPTIME=${values.JOBS_MAX_UPTIME}.`,
    values.JOBS_LOG_SECRET && 'Make a secret, and set JOBS_LOG_SECRET.',
    needsDrain && `Add the log drain ${withoutSecret(drain)}, with the secret as its password.`,
  ]
  return {
    steps: steps.filter((step) => typeof step === 'string'),
    restartsApp: needsToken || Object.keys(values).length > 0,
    offers: wanted.maxUptime || variables.JOBS_MAX_UPTIME ? [] : [DAILY_CYCLE],
    tokenLeftMs,
    async apply() {
      const made = needsToken ? await lastingToken(app) : undefined
      if (made) values.HEROKU_API_TOKEN = made.token
      try {
        // First, so that the release which the config vars make has the metadata.
        if (metadata === false) await app.enableFeature(METADATA)
        if (Object.keys(values).length > 0) await app.setConfigVars(values)
      } catch (error) {
        // A token that was never stored must not stay valid. After a lost reply it may have been stored.
        if (made && error instanceof ApiError && !error.mayHaveActed) await app.revokeToken(made.id).catch(ignore)
        throw error
      }
      if (needsDrain) await app.addDrain(drain.href)
      return made?.leftMs ?? tokenLeftMs
    },
  }
}

async function lastingToken(app: HerokuApp): ReturnType<HerokuApp['createToken']> {
  const made = await app.createToken()
  if (made.leftMs > SHORT_LIFE_MS) return made
  await app.revokeToken(made.id).catch(ignore)
  throw new Error(
    `Heroku gave a token that ${expiryInWords(made.leftMs)}, as it does for some SSO logins. Restarts would fail from then on, so nothing was changed. Run this as an account that does not log in through SSO, or first set HEROKU_API_TOKEN to a token that lasts more than 30 days.`,
  )
}

function drainUrl(base: string, secret: string): URL {
  const url = URL.canParse(base) ? new URL(base) : undefined
  const isSafe =
    url?.protocol === 'https:' || (url?.protocol === 'http:' && ['127.0.0.1', 'localhost'].includes(url.hostname))
  if (!url || !isSafe)
    throw new UsageError("--drain takes the receiver's https:// URL, such as https://example.com/logs.")
  url.pathname = url.pathname.replace(/(\/drain)?\/*$/, '/drain')
  url.username = 'heroku'
  url.password = encodeURIComponent(secret)
  return url
}

function withoutSecret({ origin, pathname }: URL): string {
  return origin + pathname
}
