// A Node HTTP server. Its requests are counted, and a shutdown lets them end.
import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import { steadyNow, until } from '../base/time.js'
import type { Adapter, AttachedServer } from './attached.js'
import { followFastify, RequestJob } from './routes.js'
import { hasMethods } from './shapes.js'

const CALM_MS = 250
const LONGEST_CALM_WAIT_MS = 2000

const isServer = (target: unknown): boolean =>
  hasMethods(target, 'closeIdleConnections', 'closeAllConnections', 'listen')

const serverOf = (target: unknown): Server =>
  (isServer(target) ? target : (target as { server: unknown }).server) as Server

export const httpServer: Adapter<unknown, AttachedServer> = {
  name: 'http',
  isBuiltIn: true,
  // Fastify keeps its server in a property.
  matches: (target) => isServer(target) || isServer((target as { server?: unknown } | undefined)?.server),
  subjectOf: serverOf,
  attach(target, jobs) {
    const server = serverOf(target)
    followFastify()
    const responses = new Set<ServerResponse>()
    const upgraded = new Set<Duplex>()
    /** Connections whose first request has not arrived. */
    const silent = new Set<Duplex>()
    let isEnding = false
    let connectedAt = 0
    let hasListened = server.listening

    const track = (request: IncomingMessage, carrier: ServerResponse | Duplex, onEnd: () => void): void => {
      const ended = (): Promise<void> => new Promise((end) => carrier.once('close', end))
      silent.delete(request.socket)
      void jobs.run(new RequestJob(request), ended).then(onEnd)
    }
    const closeAfter = (response: ServerResponse): void => {
      if (!response.headersSent) response.setHeader('Connection', 'close')
    }

    // A listener for `upgrade` would change what Node does with one, so we watch the events go by.
    const emit = server.emit.bind(server) as (event: string, ...all: unknown[]) => boolean
    server.emit = ((event: string, ...all: unknown[]) => {
      if (event === 'connection') connectedAt = steadyNow()
      if (event === 'connection' && !('setSecureContext' in server)) {
        const [socket] = all as [Duplex]
        silent.add(socket.once('close', () => silent.delete(socket)))
      }
      if (event === 'listening') hasListened = true
      if (event === 'request') {
        const [request, response] = all as [IncomingMessage, ServerResponse]
        responses.add(response)
        if (isEnding) closeAfter(response)
        track(request, response, () => {
          responses.delete(response)
          if (isEnding && !server.listening) server.closeIdleConnections()
        })
      } else if (event === 'upgrade') {
        const [request, socket] = all as [IncomingMessage, Duplex]
        upgraded.add(socket)
        track(request, socket, () => upgraded.delete(socket))
      }
      return emit(event, ...all)
    }) as Server['emit']

    return {
      isListening: () => server.listening,
      isClosed: () => hasListened && !server.listening && responses.size + upgraded.size === 0,
      async beginShutdown(timeoutMs) {
        isEnding = true
        responses.forEach(closeAfter)
        // The router stops sending when we are signalled, but closing would reset what it already has on its way.
        connectedAt = steadyNow()
        const isCalm = (): boolean => steadyNow() - connectedAt > CALM_MS && silent.size === 0
        await until(isCalm, { timeoutMs: Math.min(timeoutMs, LONGEST_CALM_WAIT_MS) })
        if (server.listening) closeForApp(server)
        await until(isCalm, { timeoutMs: Math.min(timeoutMs, CALM_MS) })
      },
      async close() {
        server.closeAllConnections()
        for (const socket of upgraded) socket.destroy()
      },
    }
  },
}

/** The app's own shutdown may close it too, and must not be told that it is not running. */
function closeForApp(server: Server): void {
  const close = server.close.bind(server)
  close()
  server.close = (done) => close(done && (() => done()))
}
