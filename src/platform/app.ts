// The Platform API routes that we use.
import { isDynoName } from '../base/dyno-name.js'
import { GB } from '../base/text.js'
import { Api, type Credentials } from './api.js'

export interface HerokuDyno {
  id: string
  name: string
  type: string
  size?: string
  state: 'crashed' | 'down' | 'idle' | 'starting' | 'up'
  created_at: string
  updated_at: string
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

  dynos(): Promise<HerokuDyno[]> {
    return this.#api.request('GET', `${this.#path}/dynos`)
  }

  async dyno(name: string, timeoutMs?: number): Promise<HerokuDyno> {
    return this.#api.request('GET', this.#dynoPath(name), undefined, timeoutMs)
  }

  async quotaBytes(size: string): Promise<number> {
    return (await this.#api.request<{ memory: number }>('GET', `/dyno-sizes/${encodeURIComponent(size)}`)).memory * GB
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
  async tailLogs(signal: AbortSignal): Promise<AsyncIterable<Uint8Array>> {
    const session = { source: 'heroku', tail: true, lines: 1 }
    const { logplex_url } = await this.#api.request<{ logplex_url: string }>(
      'POST',
      `${this.#path}/log-sessions`,
      session,
    )
    const response = await fetch(logplex_url, { signal })
    if (!response.ok || !response.body) throw new Error(`the log session answered ${response.status}`)
    return response.body as unknown as AsyncIterable<Uint8Array>
  }

  /** `write` is the narrowest scope that can restart a dyno. It cannot read config vars. */
  async createToken(): Promise<{ id: string; token: string }> {
    const request = { description: `heroku-jobs restarts dynos of ${this.name}`, scope: ['write'] }
    const made = await this.#api.request<{ id: string; access_token: { token: string } }>(
      'POST',
      '/oauth/authorizations',
      request,
    )
    return { id: made.id, token: made.access_token.token }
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
