// The name of a request. One route is one name, and it holds no query or id, which may be secret.

import { createHash } from 'node:crypto'
import { subscribe } from 'node:diagnostics_channel'
import type { IncomingMessage } from 'node:http'
import { orNothing } from '../../base/text.js'
import type { Job } from '../../core/jobs/job.js'
import { type ExpressApp, mountOf } from './express-mounts.js'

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

// A path's segment may be a secret, such as the token of a link. So a name has only those that many requests share.

const MANY = 10
const MOST_SEGMENTS = 8
const MOST_REMEMBERED = 1000
/** Such a segment is never kept. `v2`, `s3` and `oauth2` are none. */
const ID = /\d.*\d|^\d|\d\D|[@%=]|.{25}|[A-Z].*[A-Z].*[A-Z]/

/** Each is a name up to its last segment. */
const shared = new Set<string>()
/** With the different requests that have had it. The oldest is forgotten first. */
const candidates = new Map<string, Set<unknown>>()

/**
 * Call it once for each request. After the first segment, requests are different only if their paths or clients are,
 * since one client may ask for its own link again and again.
 */
export function sharedPartOf(url: string, client: string): string {
  const [path = ''] = url.split('?', 1)
  let name = ''
  for (const segment of path.split('/', MOST_SEGMENTS + 1).slice(1)) {
    const longer = `${name}/${segment}`
    if (segment && !shared.has(longer) && !ID.test(segment))
      count(longer, name ? createHash('sha1').update(`${client} ${path}`).digest('base64') : Symbol())
    name = !segment || shared.has(longer) ? longer : `${name}/:id`
  }
  return name
}

function count(name: string, request: unknown): void {
  const requests = (candidates.get(name) ?? new Set()).add(request)
  candidates.delete(name)
  if (requests.size < MANY) candidates.set(name, requests)
  else if (shared.size < MOST_REMEMBERED) shared.add(name)
  if (candidates.size > MOST_REMEMBERED) candidates.delete(candidates.keys().next().value ?? '')
}
