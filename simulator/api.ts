// The Platform API's transport: tokens, the rate limit, pages and injected faults. The routes are in routes.ts.
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import { text } from 'node:stream/consumers'
import type { App } from './app.js'
import { asText, type LogLine } from './logplex.js'
import { listenOnLoopback } from './ports.js'
import { ROUTES } from './routes.js'
import { Tokens } from './tokens.js'

export interface Fault {
  /** Tested against, say, `DELETE /apps/example/dynos/worker.1`. */
  on: RegExp
  /**
   * A status to answer with. `hang` never answers. `lose reply` acts, and drops the connection. `ignore` accepts, and
   * does nothing.
   */
  kind: number | 'hang' | 'lose reply' | 'ignore'
  times?: number
  /** For `lose reply`: the dyno shows as starting at once, but gets its SIGTERM this much later. */
  delayMs?: number
}

export interface Call {
  at: number
  request: string
  status?: number
}

const BUDGET = 4500
const REFILL_A_MS = 75 / 60_000
const PAGE = 1000

export class PlatformApi {
  url = ''
  readonly tokens = new Tokens()
  /** A login with every right. */
  readonly token = this.tokens.make('global')
  readonly calls: Call[] = []
  readonly faults: Fault[] = []
  readonly sessions = new Set<ServerResponse>()
  routes = ROUTES
  pageSize = PAGE
  #remaining = BUDGET
  #refilledAt = Date.now()
  readonly #server = createServer(
    (request, response) => void this.#serve(request, response).catch(() => response.destroy()),
  )

  constructor(private readonly heroku: App) {}

  async listen(): Promise<void> {
    this.url = `http://127.0.0.1:${await listenOnLoopback(this.#server)}`
  }

  setRemaining(requests: number): void {
    this.#remaining = requests
    this.#refilledAt = Date.now()
  }

  async close(): Promise<void> {
    this.#server.close().closeAllConnections()
  }

  async #serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    if (request.url?.startsWith('/stream/')) return this.#stream(response)
    const call: Call = { at: performance.timeOrigin + performance.now(), request: `${request.method} ${request.url}` }
    this.calls.push(call)
    const body = JSON.parse((await text(request)) || '{}')
    const send = (status: number, value: unknown, headers = {}): void => {
      call.status = status
      response.writeHead(status, {
        'Content-Type': 'application/json',
        'RateLimit-Remaining': Math.floor(this.#remaining),
        ...headers,
      })
      response.end(JSON.stringify(value))
    }
    const refuse = (status: number, id: string, message: string): void => send(status, { id, message })

    const fault = this.faults.find(({ on, times = 1 }) => times > 0 && on.test(call.request))
    if (fault) fault.times = (fault.times ?? 1) - 1
    if (fault?.kind === 'hang') return
    if (fault?.kind === 'ignore') return send(202, {})
    if (typeof fault?.kind === 'number') return refuse(fault.kind, 'injected', 'An injected fault.')

    const [scheme, value = ''] = request.headers.authorization?.split(' ') ?? []
    const scope = this.tokens.scopeOf(scheme === 'Basic' ? atob(value).replace(/^[^:]*:/, '') : value)
    if (!scope) return refuse(401, 'unauthorized', 'Invalid credentials provided.')
    this.#remaining = Math.min(BUDGET, this.#remaining + (Date.now() - this.#refilledAt) * REFILL_A_MS)
    this.#refilledAt = Date.now()
    if (this.#remaining < 1) return refuse(429, 'rate_limit', 'Your account reached the API rate limit.')
    this.#remaining--
    if (scope !== 'global' && this.tokens.refused.test(call.request))
      return refuse(403, 'forbidden', 'The scope of this token does not allow that.')

    for (const [route, handle] of Object.entries(this.routes)) {
      const match = new RegExp(`^${route.replace(/:(\w+)/g, '(?<$1>[^/]+)')}$`).exec(call.request)
      const { app = this.heroku.name, id = '' } = match?.groups ?? {}
      const reply =
        match &&
        app === this.heroku.name &&
        (await handle(this.heroku, { id, body, delayMs: fault?.delayMs, api: this }))
      if (!reply) continue
      if (fault) return void response.destroy()
      const [status, result] = reply
      if (!Array.isArray(result)) return send(status, result)
      const from = Number(/\](\d+)\.\./.exec(request.headers.range ?? '')?.[1] ?? 0)
      const to = from + this.pageSize
      return to < result.length
        ? send(206, result.slice(from, to), { 'Next-Range': `id ]${to}..; max=${PAGE}` })
        : send(status, result.slice(from))
    }
    refuse(404, 'not_found', "Couldn't find that.")
  }

  #stream(response: ServerResponse): void {
    const write = (line: LogLine): void => void response.write(`${asText(line)}\n`)
    response.writeHead(200, { 'Content-Type': 'text/plain' }).flushHeaders()
    this.heroku.logs.on('line', write)
    this.sessions.add(response)
    response.on('close', () => {
      this.heroku.logs.off('line', write)
      this.sessions.delete(response)
    })
  }
}
