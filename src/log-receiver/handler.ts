// The receiver's HTTP side. It logs nothing for a request, so that a drain of its own app does not feed on itself.
import { createHash, createHmac, randomUUID, timingSafeEqual } from 'node:crypto'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { formatBytes, MB, messageOf, plain } from '../base/text.js'
import { after } from '../base/time.js'
import { lock } from '../core/fleet/locks.js'
import type { Store } from '../redis/store.js'
import { type Alert, alertsInDrain, alertsInWebhook, alertTextOf, GarbledBody } from './lines.js'
import type { Rule } from './rule.js'

const LARGEST_BODY_BYTES = MB
const DISCARD_MS = 5000

export type Handler = (request: IncomingMessage, response: ServerResponse, next?: () => void) => void

type Reply = [status: number, text?: string]

const UNAUTHORIZED: Reply = [401, 'Send JOBS_LOG_SECRET as the Basic password, or as a bearer token.']
const IN_URL: Reply = [
  401,
  "?secret= is refused, because Heroku's router logs it. Change JOBS_LOG_SECRET, and send it as the Basic password: https://user:SECRET@HOST/PATH",
]
const TOO_LARGE: Reply = [413, `A body may have ${formatBytes(LARGEST_BODY_BYTES)} at most.`]

export function handlerFor(rule: Rule, store: Store, secret: string): Handler {
  async function answer(request: IncomingMessage, route: string): Promise<Reply> {
    if (request.method !== 'POST') return [405, 'Use POST.']
    if (new URLSearchParams(request.url?.split('?')[1]).has('secret')) return IN_URL
    const isSigned = route === 'webhook' && looksSigned(request)
    if (!isSigned && !carriesSecret(request, secret)) return UNAUTHORIZED
    const body = await bodyOf(request)
    if (!body) return TOO_LARGE
    const signature = isSigned ? verifiedSignature(request, body, secret) : undefined
    if (isSigned && !signature) return UNAUTHORIZED

    const count = request.headers['logplex-msg-count']
    const found =
      route === 'drain' ? alertsInDrain(body, count ? Number(count) : undefined) : alertsInWebhook(alertTextOf(body))
    const alerts = latest(found.filter((alert) => rule.matters(alert)))
    if (signature || alerts.length > 0) await store.connected()
    if (signature && !(await lock(store, 'nonce', signature, randomUUID()).take(2 * SIGNATURE_MS)))
      return [401, 'This signature has been used.']
    const verdicts = await Promise.all(alerts.map(async (alert) => `${alert.dyno}: ${await rule.apply(alert)}`))
    return route === 'drain' ? [204] : [200, verdicts.join('; ') || 'No R14 or R15 from Heroku in it.']
  }

  return (request, response, next) => {
    const route = /\/(drain|webhook)\/?$/.exec(request.url?.split('?')[0] ?? '')?.[1]
    if (!route && next) return next()
    const replied = route ? answer(request, route) : Promise.resolve<Reply>([404, 'POST to /drain or /webhook.'])
    void replied
      .catch(
        (error): Reply =>
          error instanceof GarbledBody
            ? [400, `The body is garbled: ${error.message}.`]
            : [503, `Try again: ${messageOf(error)}`],
      )
      .then(([status, text]) => {
        if (response.headersSent) return
        // Closing on a sender that is still writing would lose our answer, so the rest is discarded for a while.
        if (!request.resume().complete) after(DISCARD_MS, () => request.complete || request.destroy())
        const headers = { 'Content-Type': 'text/plain; charset=utf-8', 'X-Content-Type-Options': 'nosniff' }
        response.writeHead(status, text ? headers : { 'Content-Length': 0 }).end(text && `${plain(text)}\n`)
      })
  }
}

function latest(alerts: Alert[]): Alert[] {
  return [
    ...new Map(alerts.sort((a, b) => a.at - b.at).map((alert) => [`${alert.dyno} ${alert.code}`, alert])).values(),
  ]
}

/** Undefined if it is too large. */
function bodyOf(request: IncomingMessage & { body?: unknown }): Promise<Buffer | undefined> | Buffer | undefined {
  if (Number(request.headers['content-length']) > LARGEST_BODY_BYTES) return undefined
  if (request.readableEnded) {
    // A body parser came first. What it left will do for all but a signature.
    const { body } = request
    return Buffer.isBuffer(body) ? body : Buffer.from(typeof body === 'string' ? body : JSON.stringify(body ?? {}))
  }
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = []
    let bytes = 0
    request.on('data', (chunk: Buffer) => {
      bytes += chunk.length
      if (bytes <= LARGEST_BODY_BYTES) chunks.push(chunk)
      else resolve(undefined)
    })
    request.on('end', () => resolve(Buffer.concat(chunks))).on('error', reject)
  })
}

/** A signature is good for this long either side of its date, and its nonce is remembered for longer. */
export const SIGNATURE_MS = 300_000

function isSame(a: string, b: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest()
  return timingSafeEqual(digest(a), digest(b))
}

/** As the Basic password or a bearer token. */
export function carriesSecret({ headers }: IncomingMessage, secret: string): boolean {
  const [, scheme = '', value = ''] = /^(\w+) +(.*)$/.exec(headers.authorization ?? '') ?? []
  const password = Buffer.from(value, 'base64')
    .toString()
    .replace(/^[^:]*:/, '')
  const offered = { basic: password, bearer: value }[scheme.toLowerCase()]
  return typeof offered === 'string' && isSame(offered, secret)
}

/** Whether it is worth reading the body to check a Logentries signature. */
export function looksSigned({ headers }: IncomingMessage): boolean {
  const isFresh = Math.abs(Date.now() - Date.parse(headers.date ?? '')) < SIGNATURE_MS
  return /^LE \S*:\S+$/.test(headers.authorization ?? '') && Boolean(headers['x-le-nonce']) && isFresh
}

/** The signature, if it is right. The caller must refuse one that it has seen. */
export function verifiedSignature(
  request: IncomingMessage & { originalUrl?: string },
  body: Buffer,
  secret: string,
): string | undefined {
  const { headers } = request
  const path = (request.originalUrl ?? request.url ?? '').split('?')[0]
  const signed = [
    'POST',
    headers['content-type'],
    createHash('md5').update(body).digest('base64'),
    headers.date,
    path,
    headers['x-le-nonce'],
  ]
  const expected = createHmac('sha1', secret).update(signed.join('\n')).digest('base64')
  return isSame(headers.authorization?.split(':').at(-1) ?? '', expected) ? expected : undefined
}
