// Finds the app, its login and its Redis.

import { execFile, execFileSync } from 'node:child_process'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import type { Config } from '@oclif/core'
import { isReleaseDyno } from '../base/dyno-name.js'
import { UsageError } from '../base/text.js'
import { ignore } from '../base/time.js'
import { listProcesses } from '../core/fleet/registry.js'
import { ApiError, type Platform } from '../core/platform.js'
import type { Fleet } from '../operator/fleet.js'
import { appToKeepTo, scopeOf } from '../operator/scope.js'
import { mayManageHeroku, platformHere, platformOfOperator } from '../platforms/detect.js'
import { HerokuApp } from '../platforms/heroku/app.js'
import { isOutOfReach } from '../redis/connection.js'
import { Store } from '../redis/store.js'
import { variables as ownVariables } from '../settings/environment.js'
import { readSettings, type Variables } from '../settings/read.js'

const NOT_A_SENTINEL = 'Set JOBS_REDIS_URL to a Redis server itself, for the workers too.'
const COMMAND_TIMEOUT_MS = 15_000

export interface Target {
  app: string | undefined
  heroku: HerokuApp | undefined
  variables: Variables
}

/** The plugin always reads the app's config vars. The binary reads its own variables where it runs inside the app. */
export async function findTarget(flags: { app?: string; remote?: string }, config: Config): Promise<Target> {
  const own = ownVariables()
  const { settings } = readSettings()
  const { apiUrl, apiToken, appName, redisUrl, dyno } = settings
  const here = platformHere(settings)
  const isPlugin = config.bin === 'heroku'
  const given = flags.app ?? (flags.remote ? appFromGit(flags.remote) : own.HEROKU_APP)
  const isOnOwnPlatform = !isPlugin && !mayManageHeroku(here) && !appName && redisUrl !== undefined
  if (isOnOwnPlatform && (!given || given === here.identify(settings).recorded.app))
    return { app: undefined, heroku: undefined, variables: own }
  const app = given || (isPlugin ? appFromGit(undefined) : (appName ?? (redisUrl ? undefined : appFromGit(undefined))))
  if (!app && (isPlugin || !redisUrl))
    throw new UsageError(`Name the app with --app${isPlugin ? '' : ', or set REDIS_URL'}.`)
  if (!app) return { app, heroku: undefined, variables: own }

  // That a release dyno has metadata is not confirmed, so there --app may stand for it.
  const isOwnApp = appName === undefined ? isReleaseDyno(dyno) : app === appName
  const isInside = !isPlugin && isOwnApp && redisUrl !== undefined
  // On a laptop HEROKU_API_TOKEN may be the app's narrow one, so the operator's own login comes first.
  const token = isPlugin
    ? own.HEROKU_API_KEY || (await storedLogin(config)) || apiToken
    : (apiToken ?? (isInside ? undefined : await storedLogin(config)))
  const heroku = token ? new HerokuApp({ apiUrl, token }, app) : undefined
  if (isInside || (!heroku && !isPlugin && redisUrl)) return { app, heroku, variables: own }
  if (!heroku) throw new Error('You are not logged in. Run heroku login, or set HEROKU_API_KEY.')
  const variables = await heroku.configVars().catch((error: Error) => {
    const fix = error instanceof ApiError && error.isTemporary ? '' : " Check the app's name, and run heroku login."
    throw new Error(`Cannot read the config vars of ${app}: ${error.message}.${fix}`)
  })
  // Set on the laptop, these two reach a Redis behind a tunnel.
  const local = Object.entries(own).filter(([name]) => name === 'JOBS_REDIS_URL' || name === 'JOBS_REDIS_VERIFY')
  return { app, heroku, variables: { ...variables, ...Object.fromEntries(local) } }
}

/** Until the workers have said where they run. */
export function platformOfTarget({ heroku }: Target): Platform {
  return platformOfOperator(heroku, readSettings().settings)
}

/** `words` are the command's arguments. */
export async function openFleet(target: Target, say: Fleet['say'], words: string[] = []): Promise<Fleet> {
  const { variables } = target
  const { settings } = readSettings()
  const [here, assumed] = [platformHere(settings), platformOfTarget(target)]
  let ownApp = here.identify(settings).recorded.app
  let store = await connect(target, assumed)
  // The command says why, if Redis refuses this.
  let all = await listProcesses(store).catch(() => [])
  if (all.length === 0 && target.app && !target.heroku) {
    // --app may be the name that another platform gives the app.
    const unnamed = await connect({ ...target, app: undefined }, assumed)
    const found = await listProcesses(unnamed).catch(() => [])
    const isIt = found.some(({ app }) => app === target.app)
    ;(isIt ? store : unnamed).close()
    if (isIt) [store, all, ownApp, words] = [unnamed, found, target.app, []]
  }
  const scope = scopeOf(all, appToKeepTo(ownApp, all, words), { heroku: target.heroku, here, assumed })
  return { store, ...scope, variables, say }
}

async function connect({ app, heroku, variables }: Target, platform: Platform): Promise<Store> {
  const { settings, problems } = readSettings({}, variables)
  if (!settings.redisUrl) {
    const fix = heroku ? 'Add one: heroku addons:create heroku-redis' : platform.advice.set('REDIS_URL=URL')
    throw new Error(
      problems.find((text) => /REDIS|Redis/.test(text)) ??
        `${app ?? 'This app'} has no REDIS_URL, which commands need to reach its workers. ${fix}`,
    )
  }
  const store = new Store({ url: settings.redisUrl, verify: settings.redisVerify, app, platform }, COMMAND_TIMEOUT_MS)
  const isUp = await store.connected()
  const isSentinel = isUp && /^redis_mode:sentinel/m.test(await store.redis.info('server').catch(() => ''))
  if (isUp && !isSentinel) return store
  store.close()
  if (isSentinel) throw new Error(`${store.host} is a Sentinel, which stores no keys. ${NOT_A_SENTINEL}`)
  const route = heroku ? ' In a Private Space, use: heroku run -- heroku-jobs COMMAND' : ' Check REDIS_URL.'
  const hint = isOutOfReach(store.fault) ? route : ''
  throw new Error(`Cannot reach Redis at ${store.host} (${store.fault ?? 'no answer'}).${hint}`)
}

interface HostLibrary {
  APIClient: new (config: Config) => { getAuth?(): Promise<string | undefined>; auth?: string }
}

/** The token that `heroku login` stored. Only the Heroku CLI knows where, so we ask its own code. */
export async function storedLogin(config: Config): Promise<string | undefined> {
  if (config.bin !== 'heroku') {
    const asked = await promisify(execFile)('heroku', ['auth:token'], { timeout: 20_000 }).catch(ignore)
    return asked?.stdout.trim() || undefined
  }
  const file = createRequire(join(config.root, 'package.json')).resolve('@heroku-cli/command')
  const client = new ((await import(pathToFileURL(file).href)) as HostLibrary).APIClient(config)
  return client.getAuth ? client.getAuth() : client.auth
}

function git(...words: string[]): string {
  try {
    return execFileSync('git', words, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'ignore'] }).trim()
  } catch {
    return ''
  }
}

/** As the Heroku CLI does: the remote that is named or configured, else the only Heroku one. */
export function appFromGit(named: string | undefined): string | undefined {
  const wanted = named ?? git('config', 'heroku.remote')
  const remotes = [...git('remote', '-v').matchAll(/^(\S+)\s+\S*heroku\.com[:/](\S+)\.git \(fetch\)$/gm)]
  const apps = remotes.filter(([, name]) => !wanted || name === wanted).map(([, , app]) => app)
  const names = remotes.map(([, name]) => name).join(', ') || 'none'
  if (named && apps.length === 0) throw new UsageError(`There is no Heroku git remote "${named}". There are: ${names}.`)
  if (new Set(apps).size > 1)
    throw new UsageError(`There are several Heroku git remotes (${names}). Choose with --remote or --app.`)
  return apps[0]
}
