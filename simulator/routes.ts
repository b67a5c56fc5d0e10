// The routes that heroku-jobs uses. A test checks them and their replies against Heroku's schema.
import { randomUUID } from 'node:crypto'
import type { App } from './app.js'
import type { Dyno } from './dyno.js'
import type { Token, Tokens } from './tokens.js'

interface Request {
  id: string
  // biome-ignore lint/suspicious/noExplicitAny: JSON from the client
  body: any
  delayMs?: number
  api: { url: string; tokens: Tokens }
}

/** Undefined is a 404. */
type Reply = [status: number, body: unknown] | undefined
type Route = (heroku: App, request: Request) => Reply | Promise<Reply>

const SIZES_GB = { Basic: 0.5, 'Standard-1X': 0.5, 'Standard-2X': 1, 'Performance-M': 2.5, 'Performance-L': 14 }
const SOME_ID = '01234567-89ab-cdef-0123-456789abcdef'
const iso = (at: Date): string => at.toISOString().replace(/\.\d+/, '')
const stamps = (at = new Date()): object => ({ created_at: iso(at), updated_at: iso(at) })
const appOf = ({ name }: App): object => ({ id: SOME_ID, name })

function dynoJson(heroku: App, { id, name, type, state, plan, createdAt, startedAt }: Dyno): object {
  const release = { id: SOME_ID, version: heroku.release }
  return {
    id,
    name,
    type,
    state,
    command: plan.command,
    attach_url: null,
    size: heroku.size,
    app: appOf(heroku),
    release,
    ...stamps(createdAt),
    updated_at: iso(startedAt),
  }
}

function formationJson(heroku: App, type: string): object {
  // The deprecated `size` is left out, so that nothing comes to rely on it.
  const size = { dyno_size: { id: SOME_ID, name: heroku.size } }
  const quantity = heroku.quantities.get(type) ?? 0
  return { id: SOME_ID, type, quantity, command: heroku.processes[type], app: appOf(heroku), ...size, ...stamps() }
}

function appJson(heroku: App): object {
  const space = heroku.isInSpace ? { id: SOME_ID, name: 'space', shield: /^shield/i.test(heroku.size) } : null
  return { ...appOf(heroku), generation: { id: SOME_ID, name: heroku.generation }, space, ...stamps() }
}

function featureJson(heroku: App, name: string): object {
  const texts = { description: name, display_name: name, doc_url: '', feedback_email: '', state: 'public' }
  return { id: SOME_ID, name, enabled: heroku.features.has(name), ...texts, ...stamps() }
}

const drainJson = (heroku: App, url: string): object => ({
  id: SOME_ID,
  url,
  token: `d.${SOME_ID}`,
  addon: null,
  app: appOf(heroku),
  ...stamps(),
})

function authorizationJson(token: string, { id, scope, expiresAt }: Token): object {
  const user = { id: SOME_ID, email: 'operator@example.com', full_name: null }
  return {
    id,
    scope: [scope],
    access_token: {
      id,
      token,
      expires_in: expiresAt === undefined ? null : Math.floor((expiresAt - Date.now()) / 1000),
    },
    client: null,
    grant: null,
    refresh_token: null,
    user,
    ...stamps(),
  }
}

/** Heroku starts a stopped dyno of a scaled type again, so stopping is restarting. For a one-off dyno it does nothing. */
const replace: Route = async (heroku, { id, delayMs }) => {
  const dyno = heroku.dyno(id)
  if (!dyno) return undefined
  if (delayMs) {
    dyno.state = 'starting'
    heroku.later(delayMs, () => void heroku.restart(dyno))
  } else await heroku.restart(dyno)
  return [202, {}]
}

export const ROUTES: Record<string, Route> = {
  'GET /apps/:app': (heroku) => [200, appJson(heroku)],
  'GET /apps/:app/dynos': (heroku) => [200, heroku.dynos.map((dyno) => dynoJson(heroku, dyno))],
  'GET /apps/:app/dynos/:id': (heroku, { id }) => {
    const dyno = heroku.dyno(id)
    return dyno && [200, dynoJson(heroku, dyno)]
  },
  'DELETE /apps/:app/dynos/:id': replace,
  'POST /apps/:app/dynos/:id/actions/stop': (heroku, request) =>
    heroku.stopOneOff(request.id) ? [202, {}] : replace(heroku, request),
  'GET /apps/:app/formation': (heroku) => [
    200,
    Object.keys(heroku.processes).map((type) => formationJson(heroku, type)),
  ],
  'PATCH /apps/:app/formation/:id': async (heroku, { id: type, body: { quantity } }) => {
    if (!heroku.processes[type]) return undefined
    await heroku.scale(type, quantity)
    return [200, formationJson(heroku, type)]
  },
  'GET /dyno-sizes/:id': (heroku, { id: name }) => [200, { id: SOME_ID, name, memory: heroku.quotaMb / 1024 }],
  'GET /apps/:app/available-dyno-sizes': () => [
    200,
    Object.entries(SIZES_GB).map(([name, memory]) => ({ id: SOME_ID, name, memory })),
  ],
  'GET /apps/:app/config-vars': (heroku) => [200, heroku.config],
  'PATCH /apps/:app/config-vars': async (heroku, { body }) => {
    await heroku.setConfig(body)
    return [200, heroku.config]
  },
  'GET /apps/:app/features/:id': (heroku, { id }) => (heroku.lacks(id) ? undefined : [200, featureJson(heroku, id)]),
  'PATCH /apps/:app/features/:id': (heroku, { id, body }) => {
    if (heroku.lacks(id)) return undefined
    heroku.features[body.enabled ? 'add' : 'delete'](id)
    return [200, featureJson(heroku, id)]
  },
  'GET /apps/:app/log-drains': (heroku) => [200, heroku.logs.drains.map((url) => drainJson(heroku, url))],
  'POST /apps/:app/log-drains': (heroku, { body }) => {
    if (heroku.generation === 'fir') return [422, { id: 'invalid_params', message: 'Use a telemetry drain.' }]
    heroku.logs.drains.push(body.url)
    return [201, drainJson(heroku, body.url)]
  },
  'POST /apps/:app/log-sessions': (_, { api }) => [
    201,
    { id: SOME_ID, logplex_url: `${api.url}/stream/${randomUUID()}`, ...stamps() },
  ],
  // Heroku hides the middle of a token that it lists.
  'GET /oauth/authorizations': (_, { api }) => [
    200,
    [...api.tokens].map(([token, made]) => authorizationJson(`${token.slice(0, 9)}**********${token.slice(-4)}`, made)),
  ],
  'POST /oauth/authorizations': (_, { body, api }) => {
    const token = api.tokens.make(body.scope[0])
    return [201, authorizationJson(token, api.tokens.get(token) as Token)]
  },
  'DELETE /oauth/authorizations/:id': (_, { id, api }) => {
    const [token, made] = [...api.tokens].find(([, one]) => one.id === id) ?? []
    return token && made && api.tokens.delete(token) ? [200, authorizationJson(token, made)] : undefined
  },
}
