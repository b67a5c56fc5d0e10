// Which platform is it? Only variables and local files are read: no API, and no metadata address.
import { existsSync } from 'node:fs'
import { totalmem } from 'node:os'
import { variables } from '../settings/environment.js'
import type { Variables } from '../settings/read.js'
import type { Settings } from '../settings/table.js'
import { exitOnly, type Row } from './exit-only.js'
import type { HerokuApp } from './heroku/app.js'
import { heroku } from './heroku/heroku.js'
import { KUBERNETES } from './kubernetes/row.js'
import type { Platform, Quota, Recorded } from './platform.js'
import { AFTER_HEROKU, BEFORE_HEROKU, DOCKER, OTHER } from './table.js'

const NO_LOGIN = "This needs Heroku's API. Name the app with --app, and run heroku login or set HEROKU_API_KEY"
const ROWS = [...BEFORE_HEROKU, ...AFTER_HEROKU]

type HasFile = (file: string) => boolean

/** The one that this process runs on. */
export function platformHere(settings: Settings, env = variables(), hasFile: HasFile = isThere): Platform {
  const row = rowHere(settings, env, hasFile)
  if (!row) return herokuHere(settings)
  const platform = exitOnly(row, row.place(env, settings), env)
  if (row !== KUBERNETES || !settings.platformApi) return platform
  const { withClusterApi } = require('./kubernetes/kubernetes.js') as typeof import('./kubernetes/kubernetes.js')
  return withClusterApi(platform, settings, env)
}

/** A small virtual machine has less memory than its stated size, since its kernel keeps some. */
export function quotaHere(platform: Platform, settings: Settings, machineBytes = totalmem()): Quota {
  const quota = platform.quota(settings)
  return { ...quota, bytes: quota.bytes && Math.min(quota.bytes, machineBytes || quota.bytes) }
}

/** Undefined for Heroku. */
function rowHere({ platform, dyno, dynoId }: Settings, env: Variables, hasFile: HasFile): Row | undefined {
  const firstHere = (rows: Row[]): Row | undefined => rows.find((row) => row.isHere(env, hasFile))
  if (platform === 'other') return firstHere([DOCKER, OTHER])
  if (platform) return ROWS.find(({ id }) => id === platform)
  if (dyno === undefined) return firstHere(ROWS)
  return dynoId === undefined ? firstHere(BEFORE_HEROKU) : undefined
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
  return exitOnly(ROWS.find(({ id }) => id === platform) ?? OTHER, place)
}

/** Two records are of one platform. */
export function isSamePlatform(one: Recorded, other: Recorded): boolean {
  return one.onHeroku === other.onHeroku
}

/** Its release is too old to tell one platform other than Heroku from the next. */
export function isUnplaced({ onHeroku, platform }: Recorded): boolean {
  return !onHeroku && !platform
}

/** It restarts itself by a call, and not by an exit. */
export function restartsThroughApi({ onHeroku, usesApi }: Recorded): boolean {
  return onHeroku || usesApi === true
}

/** As the platform of an operator's command: it may be Heroku, or a laptop that manages an app there. */
export function mayManageHeroku({ id }: Platform): boolean {
  return ['heroku', DOCKER.id, OTHER.id].includes(id)
}
