// A Node HTTP server. Its requests are its jobs, but quiet never makes it refuse one: the router would keep sending.
import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import { hasMethods, type QueueAdapter } from './adapter.js'

const isServer = (target: unknown): boolean =>
  hasMethods(target, 'closeIdleConnections', 'closeAllConnections', 'listen')

/** No query, which may hold secrets, and no ids, so that one route is one name. */
export function routeOf({ method, url = '/' }: Pick<IncomingMessage, 'method' | 'url'>): string {
  const segments = (url.split('?', 1)[0] ?? '').split('/', 4)
  return `${method} ${segments.map((segment) => (/\d\d|^\d|.{25}/.test(segment) ? ':id' : segment)).join('/')}`
}

export const httpServer: QueueAdapter<Server | { server: Server }> = {
  name: 'http',
  // Fastify keeps its server in a property.
  matches: (target) => isServer(target) || isServer((target as { server?: unknown } | undefined)?.server),
  attach(target, jobs) {
    const server = 'listening' in target ? target : target.server
    const responses = new Set<ServerResponse>()
    const upgraded = new Set<Duplex>()
    let isEnding = false
    let hasListened = server.listening

    const track = (request: IncomingMessage, until: ServerResponse | Duplex, onEnd: () => void): void => {
      const ended = (): Promise<void> => new Promise((end) => until.once('close', end))
      void jobs.run({ name: routeOf(request), isRequest: true }, ended).then(onEnd)
    }
    const closeAfter = (response: ServerResponse): void => {
      if (!response.headersSent) response.setHeader('Connection', 'close')
    }

    // A listener for `upgrade` would change what Node does with one, so we watch the events go by.
    const emit = server.emit.bind(server) as (event: string, ...all: unknown[]) => boolean
    server.emit = ((event: string, ...all: unknown[]) => {
      if (event === 'listening') hasListened = true
      if (event === 'request') {
        const [request, response] = all as [IncomingMessage, ServerResponse]
        responses.add(response)
        if (isEnding) closeAfter(response)
        track(request, response, () => {
          responses.delete(response)
          if (isEnding) server.closeIdleConnections()
        })
      } else if (event === 'upgrade') {
        const [request, socket] = all as [IncomingMessage, Duplex]
        upgraded.add(socket)
        track(request, socket, () => upgraded.delete(socket))
      }
      return emit(event, ...all)
    }) as Server['emit']

    return {
      concurrency: () => 0,
      quiet() {},
      resume() {},
      isListening: () => server.listening,
      isClosed: () => hasListened && !server.listening && responses.size + upgraded.size === 0,
      beginShutdown() {
        isEnding = true
        responses.forEach(closeAfter)
        if (server.listening) server.close()
        server.closeIdleConnections()
      },
      async close() {
        server.closeAllConnections()
        for (const socket of upgraded) socket.destroy()
      },
    }
  },
}
