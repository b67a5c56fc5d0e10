// A Node HTTP server. Its requests are counted, and a shutdown lets them end.
import type { IncomingMessage, Server, ServerResponse } from 'node:http'
import type { Duplex } from 'node:stream'
import { Chain, type Link } from '../../base/chain.js'
import { isServer } from '../../base/shapes.js'
import { steadyNow, until } from '../../base/time.js'
import type { Adapter, AttachedServer } from '../../core/jobs/attached.js'
import type { Library } from '../../core/jobs/job.js'
import { followFastify, RequestJob } from './routes.js'

const CALM_MS = 250
const LONGEST_CALM_WAIT_MS = 2000

const serverOf = (target: unknown): Server =>
  (isServer(target) ? target : (target as { server: unknown }).server) as Server

/** A request, or a connection that it has upgraded, until that closes. */
class OpenRequest extends RequestJob implements Library, Link<OpenRequest> {
  before: OpenRequest | undefined
  after: OpenRequest | undefined

  constructor(
    request: IncomingMessage,
    readonly carrier: ServerResponse | Duplex,
    readonly isUpgrade: boolean,
    private readonly onEnd: (ended: OpenRequest) => void,
  ) {
    super(request)
  }

  resolve(): void {
    this.onEnd(this)
  }

  reject(): void {
    this.onEnd(this)
  }
}

export const httpServer: Adapter<unknown, AttachedServer> = {
  name: 'http',
  subjectOf: serverOf,
  attach(target, jobs) {
    const server = serverOf(target)
    followFastify()
    const open = new Chain<OpenRequest>()
    /** Connections whose first request has not arrived. */
    const silent = new Set<Duplex>()
    let isEnding = false
    let connectedAt = 0
    let hasListened = server.listening

    const onEnd = (ended: OpenRequest): void => {
      open.delete(ended)
      if (isEnding && !server.listening) server.closeIdleConnections()
    }
    const track = (request: IncomingMessage, carrier: ServerResponse | Duplex, isUpgrade: boolean): void => {
      const one = new OpenRequest(request, carrier, isUpgrade, onEnd)
      open.add(one)
      if (silent.size > 0) silent.delete(request.socket)
      const response = isUpgrade ? undefined : (carrier as ServerResponse)
      if (isEnding && response) closeAfter(response)
      jobs.begin(one, one, (run) => {
        if (response?.socket === null) onceQueuedCloses(response, () => run.returned())
        else carrier.on('close', () => run.returned())
      })
    }

    // A listener for `upgrade` would change what Node does with one, so we watch the events go by.
    const emit = server.emit as (event: string, ...all: unknown[]) => boolean
    server.emit = ((event: string, ...all: unknown[]) => {
      if (event === 'request' || event === 'upgrade')
        track(all[0] as IncomingMessage, all[1] as ServerResponse | Duplex, event === 'upgrade')
      else if (event === 'listening') hasListened = true
      else if (event === 'connection') {
        const socket = all[0] as Duplex
        connectedAt = steadyNow()
        if (!('setSecureContext' in server)) silent.add(socket.once('close', () => silent.delete(socket)))
      }
      return emit.call(server, event, ...all)
    }) as Server['emit']

    return {
      isListening: () => server.listening,
      isClosed: () => hasListened && !server.listening && open.size === 0,
      async beginShutdown(timeoutMs) {
        isEnding = true
        for (const { carrier, isUpgrade } of open) if (!isUpgrade) closeAfter(carrier as ServerResponse)
        // The router stops sending when we are signalled, but closing would reset what it already has on its way.
        connectedAt = steadyNow()
        const isCalm = (): boolean => steadyNow() - connectedAt > CALM_MS && silent.size === 0
        await until(isCalm, { timeoutMs: Math.min(timeoutMs, LONGEST_CALM_WAIT_MS) })
        if (server.listening) closeForApp(server)
        await until(isCalm, { timeoutMs: Math.min(timeoutMs, CALM_MS) })
      },
      async close() {
        server.closeAllConnections()
        for (const { carrier, isUpgrade } of [...open]) if (isUpgrade) carrier.destroy()
      },
    }
  },
}

const lastOn = new WeakMap<object, ServerResponse>()

/** Only the last of a connection's pipelined responses may close it. */
function closeAfter(response: ServerResponse): void {
  // A request that the app has injected may have none.
  const socket = response.req?.socket ?? response
  const earlier = lastOn.get(socket)
  if (earlier?.headersSent === false) earlier.setHeader('Connection', 'keep-alive')
  if (!response.headersSent) response.setHeader('Connection', 'close')
  lastOn.set(socket, response)
}

const queuedOn = new WeakMap<Duplex, Set<() => void>>()

/** A pipelined response that still waits for its turn does not hear that its connection has closed. */
function onceQueuedCloses(response: ServerResponse, act: () => void): void {
  const { socket } = response.req
  const acts = queuedOn.get(socket) ?? new Set()
  const end = (): unknown => acts.delete(end) && act()
  if (!queuedOn.has(socket))
    socket.once('close', () => {
      for (const one of acts) one()
    })
  queuedOn.set(socket, acts.add(end))
  response.on('close', end)
}

/** The app's own shutdown may close it too, and must not be told that it is not running. */
function closeForApp(server: Server): void {
  const close = server.close.bind(server)
  close()
  server.close = (done) => close(done && (() => done()))
}
