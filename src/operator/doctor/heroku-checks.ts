// What `jobs:doctor` asks Heroku.
import type { HerokuApp } from '../../platforms/heroku/app.js'
import type { Variables } from '../../settings/read.js'
import type { Settings } from '../../settings/table.js'
import { type Check, fault, ok, warning } from './check.js'
import { hasMetadata, METADATA, ON_FIR } from './setup.js'
import { examineToken, expiryInWords, SHORT_LIFE_MS } from './token.js'

const SETUP = 'Run heroku jobs:setup.'

export async function herokuChecks(app: HerokuApp, settings: Settings, variables: Variables): Promise<Check[]> {
  const [token, metadata, { isFir }] = await Promise.all([
    tokenChecks(app, settings.apiToken),
    metadataCheck(app, variables.HEROKU_APP_NAME),
    app.kind(),
  ])
  const threshold = warning(
    'settings',
    'JOBS_LOG_THRESHOLD needs log-runtime-metrics, which Fir does not have.',
    ON_FIR,
  )
  return [...token, metadata, ...(isFir && settings.logThreshold ? [threshold] : [])]
}

async function tokenChecks(app: HerokuApp, token: string | undefined): Promise<Check[]> {
  if (!token) return [fault('token', 'HEROKU_API_TOKEN is not set, so dynos can restart only by exiting.', SETUP)]
  const { standing, leftMs } = await examineToken(app, token)
  if (standing === 'refused') return [fault('token', "Heroku refuses the app's token. It may have expired.", SETUP)]
  const narrow = warning(
    'token',
    "The scope of the app's token does not let it list dynos.",
    'Run jobs:drill, to see whether it can restart one.',
  )
  const checks = standing === 'narrow' ? [narrow] : []
  if (leftMs !== undefined && leftMs <= SHORT_LIFE_MS) {
    const detail = `The app's token ${expiryInWords(leftMs)}. Dynos can then restart only by exiting.`
    return [...checks, warning('token', detail, 'Run heroku jobs:setup, which makes a new one.')]
  }
  const expiry =
    leftMs === undefined
      ? 'Whether it expires is not known: only its own account can see that'
      : `It ${expiryInWords(leftMs)}`
  return checks.length > 0 ? checks : [ok('token', `Heroku accepts the app's token. ${expiry}.`)]
}

async function metadataCheck(app: HerokuApp, name: string | undefined): Promise<Check> {
  if (name !== undefined && name !== app.name) {
    const detail = `HEROKU_APP_NAME is "${name}", so these dynos would restart that app's.`
    return fault('metadata', detail, 'Run heroku config:unset HEROKU_APP_NAME, then heroku jobs:setup.')
  }
  return name || (await hasMetadata(app))
    ? ok('metadata', "Dynos know their app's name.")
    : fault('metadata', `${METADATA} is off, so dynos do not know their app's name.`, SETUP)
}
