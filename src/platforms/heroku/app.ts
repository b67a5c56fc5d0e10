// The Platform API routes that we use.

import { get as getHttp, type IncomingMessage } from 'node:http'
import { get as getHttps } from 'node:https'
import type { Readable } from 'node:stream'
import { isDynoName } from '../../base/dyno-name.js'
import { GB } from '../../base/text.js'
import { ApiError } from '../../core/platform.js'
import { proxyRefusalOf, proxyTo } from '../proxy.js'
import { Api, type Credentials } from './api.js'

export interface HerokuDyno {
  id: string
  name: string
  type: string
  size?: string
  command?: string
  /** Set for a one-off dyno that has a terminal. */
  attach_url?: string | null
  state: 'crashed' | 'down' | 'idle' | 'starting' | 'up'
  created_at: string
  updated_at: string
}

export interface ProcessType {
  type: string
  quantity: number
  command?: string
  size?: string
}

interface Authorization {
  id: string
  access_token: { token: string; expires_in?: number | null } | null
}

/** Loads the HTTP client ahead of a call that must be quick. */
export async function warmUp(): Promise<void> {
  await import('heroku-client/lib/request.js')
}

export class HerokuApp {
  readonly #api: Api
  readonly apiUrl: string
  readonly #path: string

  constructor(
    credentials: Credentials,
    readonly name: string,
  ) {
    this.#api = new Api(credentials)
    this.apiUrl = credentials.apiUrl
    this.#path = `/apps/${encodeURIComponent(name)}`
  }

  withToken(token: string): HerokuApp {
    return new HerokuApp({ apiUrl: this.apiUrl, token }, this.name)
  }

  /** Neither, if the token may not read the app. */
  async kind(): Promise<{ isFir: boolean; isInSpace: boolean; isKnown: boolean }> {
    type App = { generation?: string | { name?: string } | null; space?: object | null }
    const { generation, space } = await this.#api.request<App>('GET', this.#path).catch((error): App => {
      if (error instanceof ApiError && !error.isTemporary) return {}
      throw error
    })
    return {
      isFir: (typeof generation === 'string' ? generation : generation?.name) === 'fir',
      isInSpace: Boolean(space),
      isKnown: space !== undefined || generation !== undefined,
    }
  }

  /** Heroku has deprecated a formation's `size`. */
  async formation(timeoutMs?: number): Promise<ProcessType[]> {
    type Listed = ProcessType & { dyno_size?: { name?: string } }
    const types = await this.#api.request<Listed[]>('GET', `${this.#path}/formation`, undefined, timeoutMs)
    return types.map((type) => ({ ...type, size: type.dyno_size?.name ?? type.size }))
  }

  dynos(timeoutMs?: number): Promise<HerokuDyno[]> {
    return this.#api.request('GET', `${this.#path}/dynos`, undefined, timeoutMs)
  }

  async dyno(name: string, timeoutMs?: number): Promise<HerokuDyno> {
    return this.#api.request('GET', this.#dynoPath(name), undefined, timeoutMs)
  }

  async quotaBytes(size: string): Promise<number> {
    return (await this.#api.request<{ memory: number }>('GET', `/dyno-sizes/${encodeURIComponent(size)}`)).memory * GB
  }

  /** Those that this app can use. */
  async dynoSizes(): Promise<{ name: string; quotaBytes: number }[]> {
    const sizes = await this.#api.request<{ name: string; memory: number }[]>(
      'GET',
      `${this.#path}/available-dyno-sizes`,
    )
    return sizes.map(({ name, memory }) => ({ name, quotaBytes: memory * GB }))
  }

  async restartDyno(name: string, timeoutMs?: number): Promise<void> {
    await this.#api.request('DELETE', this.#dynoPath(name), undefined, timeoutMs)
  }

  async stopDyno(name: string, timeoutMs?: number): Promise<void> {
    await this.#api.request('POST', `${this.#dynoPath(name)}/actions/stop`, undefined, timeoutMs)
  }

  async scale(type: string, quantity: number): Promise<void> {
    await this.#api.request('PATCH', `${this.#path}/formation/${encodeURIComponent(type)}`, { quantity })
  }

  configVars(): Promise<Record<string, string>> {
    return this.#api.request('GET', `${this.#path}/config-vars`)
  }

  async setConfigVars(values: Record<string, string>): Promise<void> {
    await this.#api.request('PATCH', `${this.#path}/config-vars`, values)
  }

  async hasFeature(name: string): Promise<boolean> {
    return (await this.#api.request<{ enabled: boolean }>('GET', `${this.#path}/features/${name}`)).enabled
  }

  async enableFeature(name: string): Promise<void> {
    await this.#api.request('PATCH', `${this.#path}/features/${name}`, { enabled: true })
  }

  drains(): Promise<{ url: string }[]> {
    return this.#api.request('GET', `${this.#path}/log-drains`)
  }

  async addDrain(url: string): Promise<void> {
    await this.#api.request('POST', `${this.#path}/log-drains`, { url })
  }

  /** Heroku's own lines from now on, as they come. */
  async tailLogs(signal: AbortSignal): Promise<Readable> {
    const session = { source: 'heroku', tail: true, lines: 1 }
    const { logplex_url } = await this.#api.request<{ logplex_url: string }>(
      'POST',
      `${this.#path}/log-sessions`,
      session,
    )
    return openLogStream(logplex_url, signal)
  }

  /** `write` is the narrowest scope that can restart a dyno. It cannot read config vars. */
  async createToken(): Promise<{ id: string; token: string; leftMs: number }> {
    const request = { description: `heroku-jobs restarts dynos of ${this.name}`, scope: ['write'] }
    const made = await this.#api.request<Authorization>('POST', '/oauth/authorizations', request)
    if (!made.access_token) throw new Error('Heroku made an authorization with no token')
    return { id: made.id, token: made.access_token.token, leftMs: lifeLeft(made) }
  }

  /** Undefined for a token that is not this account's. Heroku may list a token with its middle hidden. */
  async lifeLeftOf(token: string): Promise<number | undefined> {
    const all = await this.#api.request<Authorization[]>('GET', '/oauth/authorizations')
    const [own, another] = all.filter(({ access_token }) => {
      const [start = '', end] = access_token?.token?.split(/\*+/) ?? []
      return end === undefined ? start === token : token.startsWith(start) && token.endsWith(end)
    })
    return own && !another ? lifeLeft(own) : undefined
  }

  async revokeToken(id: string): Promise<void> {
    await this.#api.request('DELETE', `/oauth/authorizations/${encodeURIComponent(id)}`)
  }

  #dynoPath(name: string): string {
    // With an empty name, DELETE would restart the whole app.
    if (!isDynoName(name)) throw new Error(`"${name}" is not a dyno name, so no request was sent`)
    return `${this.#path}/dynos/${name}`
  }
}

function lifeLeft({ access_token }: Authorization): number {
  return (access_token?.expires_in ?? Number.POSITIVE_INFINITY) * 1000
}

// Opens the stream of a log session. Node's own `fetch` would not go through a proxy.

const IDLE_MS = 300_000
const MOST_REDIRECTS = 3

export async function openLogStream(url: string, signal: AbortSignal, redirects = 0): Promise<IncomingMessage> {
  const proxy = await proxyTo(url)
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    const get = url.startsWith('https:') ? getHttps : getHttp
    const request = get(url, { agent: proxy?.agent ?? false, signal }, resolve).on('error', reject)
    request.setTimeout(IDLE_MS, () => request.destroy(new Error('it has fallen silent')))
  })
  const { statusCode = 0, headers } = response
  if (statusCode >= 200 && statusCode < 300) return response
  response.destroy()
  if (proxy?.refusal) throw new Error(proxyRefusalOf(proxy))
  if (!headers.location || redirects >= MOST_REDIRECTS) throw new Error(`the log session answered ${statusCode}`)
  return openLogStream(new URL(headers.location, url).href, signal, redirects + 1)
}
