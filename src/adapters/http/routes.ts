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
  #path: string | undefined
  #shared = ''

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

  /** Whoever sent it. */
  get client(): string {
    return String(this.#address ?? this.request.headers['x-forwarded-for']).split(',', 1)[0] ?? ''
  }

  #sharedPartOf(path: string): string {
    if (this.#path !== path) this.#shared = sharedPartOf(path, this)
    this.#path = path
    return this.#shared
  }
}

// A path's segment may be a secret, such as the token of a link. So a name has only those that many requests share.

const MANY = 10
const MOST_SEGMENTS = 8
const MOST_REMEMBERED = 2000
const MOST_CANDIDATES = 1000
/** Such a segment is never kept. `v2`, `s3` and `oauth2` are none. */
const ID = /\d.*\d|^\d|\d\D|[@%=]|.{25}|[A-Z].*[A-Z].*[A-Z]/

/** The start of a name, with the segments that are known to follow it. */
interface Prefix {
  name: string
  next: Map<string, Prefix>
}

const root: Prefix = { name: '', next: new Map() }
let remembered = 0
/** With the different requests that have had it. The oldest is forgotten first. */
const candidates = new Map<string, Set<unknown>>()

/**
 * Call it once for each request. After the first segment, requests are different only if their paths or clients are,
 * since one client may ask for its own link again and again.
 */
function sharedPartOf(url: string, sender: { client: string }): string {
  const query = url.indexOf('?')
  const path = query < 0 ? url : url.slice(0, query)
  let prefix = root
  for (let depth = 0, at = path.indexOf('/'); at >= 0 && depth < MOST_SEGMENTS; depth++) {
    const end = path.indexOf('/', at + 1)
    const segment = path.slice(at + 1, end < 0 ? undefined : end)
    prefix = prefix.next.get(segment) ?? extended(prefix, isShared(prefix, segment, path, sender) ? segment : ':id')
    at = end
  }
  return prefix.name
}

function extended({ name, next }: Prefix, segment: string): Prefix {
  const known = next.get(segment)
  if (known) return known
  const longer = { name: `${name}/${segment}`, next: new Map() }
  if (remembered++ < MOST_REMEMBERED) next.set(segment, longer)
  return longer
}

/** It counts this request. */
function isShared({ name }: Prefix, segment: string, path: string, sender: { client: string }): boolean {
  if (!segment) return true
  if (remembered >= MOST_REMEMBERED || ID.test(segment)) return false
  const longer = `${name}/${segment}`
  const request = name ? createHash('sha1').update(`${sender.client} ${path}`).digest('base64') : Symbol()
  const requests = (candidates.get(longer) ?? new Set()).add(request)
  candidates.delete(longer)
  if (requests.size >= MANY) return true
  candidates.set(longer, requests)
  if (candidates.size > MOST_CANDIDATES) candidates.delete(candidates.keys().next().value ?? '')
  return false
}
