// Serves the page on loopback, to the holder of a token only.
import { randomBytes, timingSafeEqual } from 'node:crypto'
import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import { createServer, type IncomingMessage } from 'node:http'
import type { AddressInfo } from 'node:net'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { messageOf, parseObject } from '../base/text.js'
import { keptFor } from '../base/time.js'
import { UsageError } from '../base/usage.js'
import type { Fleet } from '../control/fleet.js'
import { type Act, carryOut, READS } from './api.js'

const FILES = new Map([
  ['', ['index.html', 'text/html']],
  ['main.js', ['main.js', 'text/javascript']],
  ['style.css', ['style.css', 'text/css']],
])

const HEADERS = {
  'Content-Security-Policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'",
  'Referrer-Policy': 'same-origin',
  'X-Content-Type-Options': 'nosniff',
  'Cache-Control': 'no-store',
}
const LARGEST_ACT_BYTES = 10_000
/** An open page must not use up the account's API requests. */
const LISTING_MS = 15_000

type Reply = [status: number, type: string, body: string | Buffer]

const asJson = (status: number, value: object): Reply => [status, 'application/json', JSON.stringify(value)]

/** `closed` resolves after the signal has aborted, once running acts have put their dynos back to work. */
export async function serveDashboard(
  given: Fleet,
  port: number,
  signal: AbortSignal,
): Promise<{ url: string; closed: Promise<void> }> {
  const token = randomBytes(24).toString('base64url')
  const acts = new Set<Promise<unknown>>()
  // The page asks again and again, so the terminal hears each remark once.
  const said = new Set<string>()
  const say = (message: string): void => {
    if (!said.has(message)) given.say(message)
    said.add(message)
  }
  const fleet = { ...given, say }
  const viewed = { ...fleet, listDynos: keptFor(LISTING_MS, async () => given.heroku?.dynos()) }

  async function answer(request: IncomingMessage): Promise<Reply> {
    const { headers, method, url = '' } = request
    const hosts = ['127.0.0.1', 'localhost'].map((host) => `${host}:${(server.address() as AddressInfo).port}`)
    // The host is checked because another site's name can be made to point at loopback.
    const isOurs =
      hosts.includes(headers.host ?? '') &&
      (headers.origin === undefined || headers.origin === `http://${headers.host}`)
    if (!isOurs) return asJson(403, { error: 'This page answers only to its own address.' })
    const [, offered = '', ...rest] = url.split('?')[0]?.split('/') ?? []
    const bytes = Buffer.from(offered)
    if (bytes.length !== token.length || !timingSafeEqual(bytes, Buffer.from(token)))
      return asJson(401, { error: 'Use the URL that jobs:dashboard printed.' })

    const path = rest.join('/')
    const [file, type] = FILES.get(path) ?? []
    if (method === 'GET' && file && type && rest.length > 0)
      return [200, type, await readFile(join(__dirname, 'page', file))]
    if (method === 'GET' && Object.hasOwn(READS, path))
      return asJson(200, await READS[path as keyof typeof READS](viewed))
    if (method !== 'POST' || path !== 'act') return asJson(404, { error: 'Not found.' })
    const act =
      Number(headers['content-length']) <= LARGEST_ACT_BYTES ? parseObject<Act>(await text(request)) : undefined
    if (!act) throw new UsageError('An act is a small JSON object.')
    const running = carryOut(fleet, act, signal)
    acts.add(running)
    return asJson(200, { message: await running.finally(() => acts.delete(running)) })
  }

  const server = createServer(async (request, response) => {
    const [status, type, body] = await answer(request).catch((error) =>
      asJson(error instanceof UsageError ? 400 : 500, { error: messageOf(error) }),
    )
    response.writeHead(status, { ...HEADERS, 'Content-Type': `${type}; charset=utf-8` }).end(body)
  })
  await once(server.listen(port, '127.0.0.1'), 'listening')
  const closed = (async () => {
    if (!signal.aborted) await once(signal, 'abort')
    await Promise.allSettled(acts)
    server.close().closeAllConnections()
  })()
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/${token}/`, closed }
}
