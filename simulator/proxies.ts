// What can stand between a client and a server, on loopback only.
import { createServer as createHttpServer } from 'node:http'
import { connect, createServer, type Server, type Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { createServer as createTlsServer, type TlsOptions } from 'node:tls'
import { listenOnLoopback } from './ports.js'

function join(client: Duplex, port: number, open: Set<Duplex>): Socket {
  const server = connect(port, '127.0.0.1')
  for (const [from, to] of [
    [client, server],
    [server, client],
  ] as const) {
    open.add(from)
    from.on('error', () => {}).on('close', () => open.delete(from) && to.end())
    from.pipe(to)
  }
  return server
}

function end(server: Server, open: Set<Duplex>): void {
  server.close()
  for (const socket of open) socket.destroy()
}

export interface MovableAddress {
  port: number
  /** New connections go there. Open ones stay where they are, as after a failover. */
  moveTo(port: number): void
  /** The open connections carry nothing any more, and do not close. */
  freeze(): void
  close(): void
}

/** `delayMs` is how long a new connection takes. */
export async function startMovableAddress(firstPort: number, delayMs = 0): Promise<MovableAddress> {
  let target = firstPort
  const open = new Set<Duplex>()
  const server = createServer((client) => {
    client.on('error', () => {})
    setTimeout(() => join(client, target, open), delayMs)
  })
  return {
    port: await listenOnLoopback(server),
    moveTo(port) {
      target = port
    },
    freeze() {
      for (const socket of open) socket.unpipe()
    },
    close: () => end(server, open),
  }
}

/** Serves over TLS what `port` serves in the clear. */
export async function startTlsFront(port: number, options: TlsOptions): Promise<{ port: number; close(): void }> {
  const open = new Set<Duplex>()
  const server = createTlsServer(options, (client) => join(client, port, open))
  return { port: await listenOnLoopback(server), close: () => end(server, open) }
}

export interface HttpProxy {
  port: number
  /** The host and port of each tunnel so far. */
  tunnels: string[]
  close(): void
}

/** `login` is `user:password`. */
export async function startHttpProxy(login?: string): Promise<HttpProxy> {
  const tunnels: string[] = []
  const open = new Set<Duplex>()
  const server = createHttpServer().on('connect', ({ url = '', headers }, client) => {
    const port = /^(?:127\.0\.0\.1|heroku\.localhost):(\d+)$/.exec(url)?.[1]
    const isKnown = !login || headers['proxy-authorization'] === `Basic ${btoa(login)}`
    if (!port || !isKnown) return void client.on('error', () => {}).end(`HTTP/1.1 ${isKnown ? 403 : 407} No\r\n\r\n`)
    tunnels.push(url)
    client.write('HTTP/1.1 200 OK\r\n\r\n')
    join(client, Number(port), open)
  })
  return {
    port: await listenOnLoopback(server),
    tunnels,
    close: () => end(server, open),
  }
}
