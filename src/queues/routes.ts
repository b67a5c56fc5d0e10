// The name of a request. One route is one name, and it holds no query or id, which may be secret.
import { subscribe } from 'node:diagnostics_channel'
import type { IncomingMessage } from 'node:http'
import { type ExpressApp, mountOf } from './express-mounts.js'
import type { Job } from './job.js'

const MOST_SEGMENTS = 8
/** `v2`, `s3` and `oauth2` are none. */
const ID = /\d.*\d|^\d|\d\D|[@%=]|.{25}|[A-Z].*[A-Z].*[A-Z]/

/** What Express and Restify leave on a request, once they have found its route. */
type Routed = Pick<IncomingMessage, 'method' | 'url'> & {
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

function withoutIds(path: string): string {
  const segments = (path.split('?', 1)[0] ?? '').split('/', MOST_SEGMENTS + 1)
  return segments.map((segment) => (ID.test(segment) ? ':id' : segment)).join('/')
}

/** The framework's own pattern where there is one. */
export function routeOf(request: Routed): string {
  const { method, url = '/', originalUrl = url, route } = request
  const pattern = route?.path
  if (typeof pattern !== 'string') return `${method} ${fastifyPatterns.get(request) ?? withoutIds(originalUrl)}`
  return `${method} ${beforeRoute(request, originalUrl) + (pattern === '/' ? '' : pattern) || '/'}`
}

function beforeRoute({ app, route, baseUrl = '' }: Routed, url: string): string {
  try {
    return (app && route && mountOf(app, route, url.split('?', 1)[0] ?? '')) ?? withoutIds(baseUrl)
  } catch {
    return withoutIds(baseUrl)
  }
}

export class RequestJob implements Job {
  readonly isRequest = true

  constructor(private readonly request: Routed) {}

  /** Read late, as its route is found only after it has begun. */
  get name(): string {
    return routeOf(this.request)
  }
}
