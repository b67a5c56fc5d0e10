import { createHash, createHmac, timingSafeEqual } from 'node:crypto'
import type { IncomingMessage } from 'node:http'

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
