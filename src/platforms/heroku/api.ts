import { clip, formatDuration, keepSecret, messageOf } from '../../base/text.js'
import { sleep, steadyNow, TIMED_OUT, within } from '../../base/time.js'
import { ApiError } from '../../core/platform.js'
import { proxyRefusalOf, proxyTo, type Tunnel } from '../proxy.js'

export interface Credentials {
  apiUrl: string
  token: string
}

const REQUEST_TIMEOUT_MS = 10_000
/** Requests that we leave for the account's other users, and for dynos that restart themselves. */
const RESERVE = 200
/** Heroku refills about 75 requests a minute. */
const REFILL_MS = 850
const MOST_IN_FLIGHT = 8
const NEVER_SENT = /ECONNREFUSED|ENOTFOUND|EAI_AGAIN|ENETUNREACH|EHOSTUNREACH/

/** One request is one attempt, with a timeout, paced to stay inside the account's rate limit. */
export class Api {
  readonly #credentials: Credentials
  readonly #waiting: (() => void)[] = []
  #inFlight = 0
  #remaining = Number.POSITIVE_INFINITY
  #nextSlotAt = 0

  constructor(credentials: Credentials) {
    this.#credentials = credentials
    keepSecret(credentials.token)
    keepSecret(Buffer.from(`:${credentials.token}`).toString('base64'))
  }

  async request<Body>(method: string, path: string, body?: object, timeoutMs = REQUEST_TIMEOUT_MS): Promise<Body> {
    if (this.#inFlight >= MOST_IN_FLIGHT) await new Promise<void>((go) => this.#waiting.push(go))
    else this.#inFlight++
    let proxy: Tunnel | undefined
    try {
      await this.#pace()
      proxy = await proxyTo(this.#credentials.apiUrl)
      const reply = await within(timeoutMs, this.#send(method, path, body, timeoutMs, proxy))
      if (reply === TIMED_OUT) throw new Error(`no reply in ${formatDuration(timeoutMs)}`)
      return reply as Body
    } catch (error) {
      throw this.#explain(error, proxy)
    } finally {
      const next = this.#waiting.shift()
      if (next) next()
      else this.#inFlight--
    }
  }

  async #pace(): Promise<void> {
    if (this.#remaining > RESERVE) return
    const waitMs = Math.max(0, this.#nextSlotAt - steadyNow())
    this.#nextSlotAt = steadyNow() + waitMs + REFILL_MS
    await sleep(waitMs)
  }

  async #send(
    method: string,
    path: string,
    body: object | undefined,
    timeout: number,
    proxy?: Tunnel,
  ): Promise<unknown> {
    // It is a private file, so package.json names one exact release.
    const { default: Request } = await import('heroku-client/lib/request.js')
    const request = new Request({
      host: this.#credentials.apiUrl,
      token: this.#credentials.token,
      method,
      path,
      body,
      timeout,
      headers: {},
      userAgent: 'heroku-jobs',
      middleware: (response, next) => {
        this.#remaining = Number(response.headers['ratelimit-remaining'] ?? this.#remaining)
        response.setEncoding('utf8')
        next()
      },
    })
    // heroku-client repeats a request after a network error, a DELETE too. This tells it that it already has.
    request.retries = 4
    if (proxy) request.agent = proxy.agent
    return request.request()
  }

  #explain(error: unknown, proxy: Tunnel | undefined): ApiError {
    if (proxy?.refusal) return new ApiError(`Heroku's API is out of reach (${proxyRefusalOf(proxy)})`, undefined, false)
    const { statusCode, body, code } = error as { statusCode?: number; body?: { message?: string }; code?: string }
    const hide = (quoted: unknown): string => clip(messageOf(quoted), 300)
    if (!statusCode) {
      return new ApiError(
        `Heroku's API is out of reach${proxy ? ` through the proxy at ${proxy.host}` : ''} (${hide(error)})`,
        undefined,
        !NEVER_SENT.test(code ?? ''),
      )
    }
    const detail = typeof body?.message === 'string' ? ` (${hide(body.message)})` : ''
    const what = statusCode === 401 || statusCode === 403 ? 'refused the token with' : 'answered'
    return new ApiError(`Heroku's API ${what} ${statusCode}${detail}`, statusCode, statusCode >= 500)
  }
}
