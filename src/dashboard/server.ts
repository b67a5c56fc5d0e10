// Serves the page on loopback, to the holder of a token only.

import { spawn } from 'node:child_process'
import { randomBytes, timingSafeEqual } from 'node:crypto'
import { once } from 'node:events'
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import { ignore } from '../base/time.js'
import type { Fleet } from '../operator/fleet.js'
import { Backend } from './backend.js'
import { type HttpReply, refusalPage, send } from './replies.js'

const WRONG_TOKEN =
  'This address is no longer valid: jobs:dashboard makes a new one each time it starts. Open the URL that it printed in your terminal.'

/** `closed` resolves after the signal has aborted, once running acts have put their dynos back to work. */
export async function serveDashboard(
  given: Fleet,
  port: number,
  signal: AbortSignal,
): Promise<{ url: string; closed: Promise<void> }> {
  const token = randomBytes(24).toString('base64url')
  // The page asks again and again, so the terminal hears each remark once.
  const said = new Set<string>()
  const say = (message: string): void => {
    if (!said.has(message)) given.say(message)
    said.add(message)
  }
  const backend = new Backend({ store: given.store, fleet: async () => ({ ...given, say }), isReadOnly: false, signal })

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<HttpReply> {
    const { headers, url = '' } = request
    const hosts = ['127.0.0.1', 'localhost'].map((host) => `${host}:${(server.address() as AddressInfo).port}`)
    // The host is checked because another site's name can be made to point at loopback.
    const isOurs =
      hosts.includes(headers.host ?? '') &&
      (headers.origin === undefined || headers.origin === `http://${headers.host}`)
    if (!isOurs) return refusalPage(request, 403, 'This page answers only to its own address.')
    const [path = '', search] = url.split('?')
    const [, offered = '', ...rest] = path.split('/')
    const bytes = Buffer.from(offered)
    if (bytes.length !== token.length || !timingSafeEqual(bytes, Buffer.from(token)))
      return refusalPage(request, 401, WRONG_TOKEN)
    const query = new URLSearchParams(search)
    return backend.answer(request, response, query.get('route') ?? rest.join('/'), query)
  }

  const server = createServer(async (request, response) => send(response, await answer(request, response)))
  await once(server.listen(port, '127.0.0.1'), 'listening').catch((error: NodeJS.ErrnoException) => {
    const why = error.code === 'EADDRINUSE' ? 'it is in use' : error.code
    throw new Error(`Cannot listen on port ${port}: ${why}. Choose another with --port, or leave that flag out.`)
  })
  const closed = (async () => {
    if (!signal.aborted) await once(signal, 'abort')
    await backend.settled()
    server.close().closeAllConnections()
  })()
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/${token}/`, closed }
}

/** If it fails, the URL is on the screen all the same. */
export function openBrowser(url: string): void {
  const opener = { darwin: 'open', win32: 'explorer' }[process.platform as string] ?? 'xdg-open'
  spawn(opener, [url], { stdio: 'ignore', detached: true }).on('error', ignore).unref()
}
