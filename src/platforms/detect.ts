// Which platform is it? Only variables and local files are read: no API, and no metadata address.
import { existsSync } from 'node:fs'
import { totalmem } from 'node:os'
import type { Platform, Quota, Recorded } from '../core/platform.js'
import { variables } from '../settings/environment.js'
import type { Variables } from '../settings/read.js'
import type { Settings } from '../settings/table.js'
import type { PlatformRow } from './exit-only.js'
import type { HerokuApp } from './heroku/app.js'

const NO_LOGIN = "This needs Heroku's API. Name the app with --app, and run heroku login or set HEROKU_API_KEY"

// Only the platform in use is loaded.
const others = (): typeof import('./table.js') => require('./table.js')
const exitOnly: typeof import('./exit-only.js').exitOnly = (...all) => require('./exit-only.js').exitOnly(...all)
const heroku: typeof import('./heroku/heroku.js').heroku = (access) => require('./heroku/heroku.js').heroku(access)

type HasFile = (file: string) => boolean

/** The one that this process runs on. */
export function platformHere(settings: Settings, env = variables(), hasFile: HasFile = isThere): Platform {
  const row = rowHere(settings, env, hasFile)
  if (!row) return herokuHere(settings)
  const platform = exitOnly(row, row.place(env, settings), env)
  if (row.id !== 'kubernetes' || !settings.platformApi) return platform
  const { withClusterApi } = require('./kubernetes/kubernetes.js') as typeof import('./kubernetes/kubernetes.js')
  return withClusterApi(platform, settings, env)
}

/** A small virtual machine has less memory than its stated size, since its kernel keeps some. */
export function quotaHere(platform: Platform, settings: Settings, machineBytes = totalmem()): Quota {
  const quota = platform.quota(settings)
  return { ...quota, bytes: quota.bytes && Math.min(quota.bytes, machineBytes || quota.bytes) }
}

/** Undefined for Heroku. */
function rowHere({ platform, dyno, dynoId }: Settings, env: Variables, hasFile: HasFile): PlatformRow | undefined {
  if (platform === 'heroku' || (!platform && dyno !== undefined && dynoId !== undefined)) return undefined
  const { ROWS, BEFORE_HEROKU, DOCKER, OTHER } = others()
  const firstHere = (rows: PlatformRow[]): PlatformRow | undefined => rows.find((row) => row.isHere(env, hasFile))
  if (platform === 'other') return firstHere([DOCKER, OTHER])
  if (platform) return ROWS.find(({ id }) => id === platform)
  return firstHere(dyno === undefined ? ROWS : BEFORE_HEROKU)
}

/** Node's permission model throws for a file that it does not allow. */
function isThere(file: string): boolean {
  try {
    return existsSync(file)
  } catch {
    return false
  }
}

function herokuHere({ dyno, apiUrl, apiToken: token, appName }: Settings): Platform {
  if (dyno === undefined) return heroku('DYNO is not set, though JOBS_PLATFORM is heroku')
  if (!token || !appName) {
    const missing = [!token && 'HEROKU_API_TOKEN', !appName && 'HEROKU_APP_NAME'].filter(Boolean)
    return heroku(`${missing.join(' and ')} ${missing.length > 1 ? 'are' : 'is'} not set; run heroku jobs:setup`)
  }
  // A new one each time, so that no list that it has kept is out of date.
  return heroku(async () => new (await import('./heroku/app.js')).HerokuApp({ apiUrl, token }, appName))
}

/** The one that an operator's login, or else this process, is on. */
export function platformOfOperator(app: HerokuApp | undefined, settings: Settings): Platform {
  return app ? heroku(async () => app) : platformHere(settings)
}

/** The one that these guarded processes run on. An instance with none is known only through Heroku. */
export function platformOf(processes: Recorded[], app: HerokuApp | undefined): Platform {
  if (processes.length === 0 || processes.some(({ onHeroku }) => onHeroku))
    return heroku(app ? async () => app : NO_LOGIN)
  const { platform, ...place } = processes.find((one) => one.platform) ?? { platform: undefined }
  const { ROWS, OTHER } = others()
  return exitOnly(ROWS.find(({ id }) => id === platform) ?? OTHER, place)
}

/** As the platform of an operator's command: it may be Heroku, or a laptop that manages an app there. */
export function mayManageHeroku({ id }: Platform): boolean {
  return ['heroku', 'docker', 'other'].includes(id)
}
