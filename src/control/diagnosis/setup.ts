// `jobs:setup`
import { randomBytes } from 'node:crypto'
import { ignore } from '../../base/time.js'
import { UsageError } from '../../base/usage.js'
import { ApiError } from '../../platform/api.js'
import { HerokuApp } from '../../platform/app.js'
import { readSettings } from '../../settings/read.js'

export const METADATA = 'runtime-dyno-metadata'

export interface SetupPlan {
  /** What will be done, a sentence each. Empty if all is in place. */
  steps: string[]
  restartsApp: boolean
  apply(): Promise<void>
}

/** False if Heroku refuses the token. Any other failure says nothing about it, and throws. */
export async function tokenWorks(app: HerokuApp, token: string): Promise<boolean> {
  try {
    await new HerokuApp({ apiUrl: app.apiUrl, token }, app.name).dynos()
    return true
  } catch (error) {
    if (error instanceof ApiError && !error.isTemporary) return false
    throw error
  }
}

export async function planSetup(app: HerokuApp, wanted: { maxRss?: string; drain?: string }): Promise<SetupPlan> {
  const [variables, hasMetadata] = await Promise.all([app.configVars(), app.hasFeature(METADATA)])
  const { apiToken, logSecret } = readSettings({}, variables).settings
  const needsToken = !apiToken || !(await tokenWorks(app, apiToken))
  const values: Record<string, string> = {}
  const maxRss = wanted.maxRss ?? variables.MAX_RSS ?? '85%'
  if (maxRss !== variables.MAX_RSS) values.MAX_RSS = maxRss

  const secret = logSecret ?? randomBytes(24).toString('base64url')
  const drain = wanted.drain === undefined ? undefined : drainUrl(wanted.drain, secret)
  const isSame = ({ url }: { url: string }): boolean =>
    URL.canParse(url) && withoutSecret(new URL(url)) === withoutSecret(drain as URL)
  const needsDrain = drain !== undefined && !(await app.drains()).some(isSame)
  if (drain && !logSecret) values.JOBS_LOG_SECRET = secret

  const steps = [
    !hasMetadata && `Turn on ${METADATA}, which tells each dyno its app and its boot from the next release on.`,
    needsToken &&
      'Make a token with the scope "write", and set HEROKU_API_TOKEN. It cannot read config vars, but it reaches every app of your account.',
    values.MAX_RSS && `Set MAX_RSS=${values.MAX_RSS}.`,
    values.JOBS_LOG_SECRET && 'Make a secret, and set JOBS_LOG_SECRET.',
    needsDrain && `Add the log drain ${withoutSecret(drain)}, with the secret as its password.`,
  ]
  return {
    steps: steps.filter((step) => typeof step === 'string'),
    restartsApp: needsToken || Object.keys(values).length > 0,
    async apply() {
      // First, so that the release which the config vars make has the metadata.
      if (!hasMetadata) await app.enableFeature(METADATA)
      const made = needsToken ? await app.createToken() : undefined
      if (made) values.HEROKU_API_TOKEN = made.token
      try {
        if (Object.keys(values).length > 0) await app.setConfigVars(values)
      } catch (error) {
        // A token that was never stored must not stay valid. After a lost reply it may have been stored.
        if (made && error instanceof ApiError && !error.mayHaveActed) await app.revokeToken(made.id).catch(ignore)
        throw error
      }
      if (needsDrain) await app.addDrain(drain.href)
    },
  }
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
