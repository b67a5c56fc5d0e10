// Heroku's router. It sends requests to each web dyno that is up, until that dyno gets its SIGTERM.
import { createServer, request as forward, type IncomingMessage, type ServerResponse } from 'node:http'
import { buffer } from 'node:stream/consumers'
import type { App } from './app.js'
import { listenOnLoopback } from './ports.js'

export interface Router {
  url: string
  close(): void
}

export async function startRouter(heroku: App): Promise<Router> {
  let turn = 0

  function route(request: IncomingMessage, body: Buffer, response: ServerResponse): void {
    const fail = (code: string): void => {
      heroku.logs.write(
        'heroku',
        'router',
        `at=error code=${code} method=${request.method} path="${request.url}" status=503`,
      )
      if (response.headersSent) response.destroy()
      else response.writeHead(503).end(code)
    }
    const up = heroku.serving
    const dyno = up[turn++ % up.length]
    if (!dyno) return fail('H10')
    const { method, url: path, headers } = request
    const options = {
      host: '127.0.0.1',
      port: dyno.plan.port,
      method,
      path,
      headers: { ...headers, connection: 'close' },
      agent: false,
    }
    forward(options, (reply) =>
      reply.on('error', () => fail('H18')).pipe(response.writeHead(reply.statusCode ?? 502, reply.headers)),
    )
      .on('error', (error: NodeJS.ErrnoException) => {
        // Like Heroku's, it tries another dyno only if no connection was made. And here only if this one was restarted.
        if (error.code === 'ECONNREFUSED' && dyno.isStopping) route(request, body, response)
        else fail(error.code === 'ECONNREFUSED' ? 'H21' : 'H13')
      })
      .end(body)
  }

  const server = createServer(async (request, response) => route(request, await buffer(request), response))
  return {
    url: `http://127.0.0.1:${await listenOnLoopback(server)}`,
    close: () => server.close().closeAllConnections(),
  }
}
