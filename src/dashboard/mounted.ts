// The dashboard as a request handler in the app's own web server.
import type { IncomingMessage, ServerResponse } from 'node:http'
import { openLog } from '../base/log.js'
import { messageOf } from '../base/text.js'
import { ignore, keptFor } from '../base/time.js'
import { listProcesses } from '../core/fleet/registry.js'
import type { Fleet } from '../operator/fleet.js'
import { appToKeepTo, scopeOf } from '../operator/scope.js'
import { platformHere, platformOfOperator } from '../platforms/detect.js'
import { HerokuApp } from '../platforms/heroku/app.js'
import { addressOf } from '../redis/connection.js'
import { shareStore } from '../redis/store.js'
import { variables } from '../settings/environment.js'
import { readSettings } from '../settings/read.js'
import type { SettingOptions, Settings } from '../settings/table.js'
import { ACT_HEADER, Backend } from './backend.js'
import { type HttpReply, refusalPage, send, wantsPage } from './replies.js'

const SCOPE_MS = 10_000
const IN_PATH = ['fleet', 'memory', 'sets', 'act']

/** Fastify's request and reply each wrap Node's own. */
type Wrapped<Raw> = Raw | { raw: Raw }

/** What the requests of Node, Express and Fastify have in common. */
type AnyRequest = Pick<IncomingMessage, 'headers' | 'method' | 'url' | 'socket'>

export interface DashboardOptions<Request = AnyRequest>
  extends Pick<SettingOptions, 'redisUrl' | 'redisVerify' | 'appName' | 'apiToken' | 'herokuHost'> {
  /** Called for every request, with the request that the handler was given. Only `true` lets it in. */
  authorize(request: Request): boolean | Promise<boolean>
  /** True by default. With `false`, whoever is let in can restart dynos, and retry and delete jobs. */
  readOnly?: boolean
}

/** Returns a `(request, response)` handler for Express, Fastify or `node:http`. It works under any path. */
export function dashboard<Request extends AnyRequest = AnyRequest>(
  options: DashboardOptions<Request>,
): (request: Request, response: Wrapped<ServerResponse>) => Promise<void> {
  const { authorize, readOnly = true, ...given } = options ?? {}
  if (typeof authorize !== 'function')
    throw new TypeError(
      "heroku-jobs: dashboard() needs the option authorize, or anyone could read your jobs' data. Pass a function that returns true for a request from your team.",
    )
  if (typeof readOnly !== 'boolean') throw new TypeError('heroku-jobs: the option readOnly is true or false.')
  const { settings } = readSettings(given)
  /** Made by the first request that is let in, so that an app with no visitor has no connection. */
  let backend: Backend | undefined

  async function answer(wrapped: Request, request: IncomingMessage, response: ServerResponse): Promise<HttpReply> {
    if ((await authorize(wrapped)) !== true)
      return refusalPage(request, 403, 'You are not allowed to see this dashboard. Sign in to the app, and reload.')
    if (!['GET', 'HEAD'].includes(request.method ?? '') && !isFromOwnPage(request))
      return refusalPage(request, 403, "An action must come from the dashboard's own page.")
    backend ??= backendFor(settings, readOnly)
    if (!backend) return refusalPage(request, 503, 'The dashboard needs REDIS_URL, as the workers have it.')
    const [path = '', search] = (request.url ?? '').split('?')
    const query = new URLSearchParams(search)
    // The page names its route in the query, so the path is the app's to choose. A program may name it in the path.
    const last = path.split('/').at(-1) ?? ''
    const route = query.get('route') ?? (!wantsPage(request) && IN_PATH.includes(last) ? last : '')
    return backend.answer(request, response, route, query)
  }

  return async (wrapped, reply) => {
    const [request, response] = [rawOf(wrapped as AnyRequest as IncomingMessage), rawOf(reply)]
    ;(reply as { hijack?(): void }).hijack?.()
    try {
      send(response, await answer(wrapped, request, response))
    } catch (error) {
      openLog(undefined, settings.logFile).write('error', {}, `The dashboard refused a request: ${messageOf(error)}`)
      send(response, refusalPage(request, 500, "The app's authorize function failed. See the app's log."))
    }
  }
}

function rawOf<Raw extends IncomingMessage | ServerResponse>(given: Wrapped<Raw>): Raw {
  return 'pipe' in given ? given : given.raw
}

/**
 * Another site's form can set neither our header nor this content type. Its script can, if the app allows CORS, so the
 * browser's word on the origin must agree too.
 */
function isFromOwnPage({ headers }: IncomingMessage): boolean {
  const { origin, host, 'sec-fetch-site': site, 'content-type': type = '' } = headers
  if (!headers[ACT_HEADER] && !/^application\/json\s*(;|$)/i.test(type)) return false
  if (site) return site === 'same-origin'
  if (origin === undefined) return true
  return URL.canParse(origin) && new URL(origin).host === host
}

function backendFor(settings: Settings, isReadOnly: boolean): Backend | undefined {
  const { apiUrl, apiToken: token, appName } = settings
  const here = platformHere(settings)
  const address = addressOf(settings, here)
  if (!address) return undefined
  const { store } = shareStore(address)
  const heroku = token && appName ? new HerokuApp({ apiUrl, token }, appName) : undefined
  const fleet = keptFor(SCOPE_MS, async (): Promise<Fleet> => {
    const all = await store
      .connected()
      .then(() => listProcesses(store))
      .catch(() => [])
    const app = appToKeepTo(here.identify(settings).recorded.app, all, [])
    const scope = scopeOf(all, app, { heroku, here, assumed: platformOfOperator(heroku, settings) })
    return { store, ...scope, variables: variables(), say: ignore }
  })
  return new Backend({ store, fleet, isReadOnly, signal: new AbortController().signal })
}
