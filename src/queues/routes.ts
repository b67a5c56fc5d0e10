// The name of a request. One route is one name, and it holds no query or id, which may be secret.
import { subscribe } from 'node:diagnostics_channel'
import type { IncomingMessage } from 'node:http'
import { orNothing } from '../base/or-nothing.js'
import { type ExpressApp, mountOf } from './express-mounts.js'
import type { Job } from './job.js'
import { sharedPartOf } from './shared-segments.js'

/** What Express and Restify leave on a request, once they have found its route. */
type Routed = Pick<IncomingMessage, 'method' | 'url' | 'headers' | 'socket'> & {
  route?: { path?: unknown }
  app?: ExpressApp
  baseUrl?: string
  originalUrl?: string
}

const fastifyPatterns = new WeakMap<object, string>()
let followsFastify = false

/** Fastify 5 tells its route to whoever listens, also under NestJS. */
export function followFastify(): void {
  if (followsFastify) return
  followsFastify = true
  subscribe('tracing:fastify.request.handler:start', (message) => {
    const { request, route } = message as { request?: { raw?: object }; route?: { url?: string } }
    if (request?.raw && route?.url) fastifyPatterns.set(request.raw, route.url)
  })
}

export class RequestJob implements Job {
  readonly isRequest = true
  /** A closed socket has no address. */
  readonly #address: string | undefined
  #shared: { path: string; name: string } | undefined

  constructor(private readonly request: Routed) {
    this.#address = request.headers['x-forwarded-for'] ? undefined : request.socket.remoteAddress
  }

  /** The framework's own pattern where there is one. It is read late, as a route is found only after its request has begun. */
  get name(): string {
    const { method, url = '/', originalUrl = url, route, app, baseUrl = '' } = this.request
    const pattern = route?.path
    if (!route || typeof pattern !== 'string')
      return `${method} ${fastifyPatterns.get(this.request) ?? this.#sharedPartOf(originalUrl)}`
    const mount = app && orNothing(() => mountOf(app, route, originalUrl.split('?', 1)[0] ?? ''))
    return `${method} ${(mount ?? this.#sharedPartOf(baseUrl)) + (pattern === '/' ? '' : pattern) || '/'}`
  }

  #sharedPartOf(path: string): string {
    const [client = ''] = String(this.#address ?? this.request.headers['x-forwarded-for']).split(',', 1)
    if (this.#shared?.path !== path) this.#shared = { path, name: sharedPartOf(path, client) }
    return this.#shared.name
  }
}
