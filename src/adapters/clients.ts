// A job whose code does not stop goes back as the last act before the exit. By then the app may have closed its library.
import { after, cancel, ignore, stayAlive, TIMED_OUT, tryWithin, until, within } from '../base/time.js'
import type { QueueAddress, Route } from '../core/fleet/queues.js'
import { variableHolding } from '../settings/environment.js'

/** Shorter than the time between two renewals, so that a process with nothing else to do can end between them. */
const IDLE_MS = 30
/** Nor may a server that is gone keep it alive. */
export const LONGEST_USE_MS = 5000
const REOPEN_MS = 3000

export type Using<Connection> = <Result>(act: (connection: Connection) => Promise<Result>) => Promise<Result>

/** A connection of our own, which is open only while it is in use. */
export class Spare<Connection> {
  #opened: Promise<Connection> | undefined
  #users = 0
  #idle: NodeJS.Timeout | undefined

  constructor(
    private readonly open: () => Promise<Connection>,
    private readonly close: (connection: Connection) => unknown,
  ) {}

  get isOpen(): boolean {
    return this.#opened !== undefined
  }

  readonly use: Using<Connection> = async (act) => {
    const opened = this.#opened ?? this.open()
    this.#opened = opened
    opened.catch(() => {
      if (this.#opened === opened) this.#opened = undefined
    })
    cancel(this.#idle)
    this.#users++
    try {
      const result = await within(LONGEST_USE_MS, opened.then(act))
      if (result === TIMED_OUT) throw new Error('its queue did not answer')
      return result
    } finally {
      if (--this.#users === 0) this.#idle = after(IDLE_MS, this.#close)
    }
  }

  readonly #close = (): void => {
    this.#opened?.then(this.close).catch(ignore)
    this.#opened = undefined
  }
}

/** ioredis, BullMQ's wrappers of other clients, and node-redis 3. */
export interface Closable {
  status?: string
  manuallyClosing?: boolean
  closing?: boolean
  stream?: { destroyed?: boolean }
  connect?(): Promise<unknown>
  duplicate?(options: object): Closable
  on?(event: 'error', listener: () => void): unknown
  listenerCount?(event: 'error'): number
  disconnect?(): unknown
  end?(flush: boolean): unknown
}

export function wasClosed({ status, manuallyClosing, closing }: Closable): boolean {
  return status === 'end' || manuallyClosing === true || closing === true
}

export function duplicateOf<Client extends Closable>(client: Client): Client | undefined {
  const copy = client.duplicate?.({ lazyConnect: false, enableOfflineQueue: true })
  copy?.on?.('error', ignore)
  return copy as Client | undefined
}

export function disconnect(client: Closable): void {
  void tryWithin(0, () => (client.disconnect ? client.disconnect() : client.end?.(true)))
}

const reopened = new WeakMap<Closable, Spare<Closable>>()

/** Connects a client again if it was closed, so that its library's own scripts can be used. Queues may share one. */
export function whileOpen<Result>(client: Closable, act: () => Promise<Result>): Promise<Result> {
  const spare = reopened.get(client) ?? new Spare(() => reopen(client), disconnect)
  reopened.set(client, spare)
  return spare.isOpen || wasClosed(client) ? spare.use(act) : act()
}

/** The end of the old socket can come late, and then ends the first try. */
async function reopen(client: Closable): Promise<Closable> {
  // Its library has taken its own listener away.
  if (client.listenerCount?.('error') === 0) client.on?.('error', ignore)
  let hasAsked = false
  const isOpen = (): boolean => {
    // One that was closed between two tries still calls itself reconnecting.
    const hasEnded = client.status === 'end' || (client.status === 'reconnecting' && !hasAsked)
    const isDown = hasEnded && client.stream?.destroyed !== false
    if (isDown) void tryWithin(0, () => client.connect?.())
    hasAsked ||= isDown
    return hasAsked && client.status === 'ready'
  }
  if (await until(isOpen, { timeoutMs: REOPEN_MS }).finally(stayAlive())) return client
  // It would go on trying.
  disconnect(client)
  throw new Error('its queue cannot be reached')
}

// How a worker reaches its queue, with no password in it.

interface ClientOptions {
  host?: string
  port?: number
  db?: number
  username?: string
  password?: string
  tls?: object
  sentinels?: { host?: string; port?: number }[]
  /** Of the Sentinels' master. */
  name?: string
  sentinelPassword?: string
  enableTLSForSentinelMode?: boolean
  /** A Cluster's. */
  redisOptions?: ClientOptions
}

type Node = string | number | { host?: string; port?: number }

/** As ioredis has it. */
export interface RoutedClient {
  options?: ClientOptions
  /** A Cluster's. */
  startupNodes?: Node[]
  info?(): Promise<string>
}

/** Where its server is, for a command that has the same address in a variable. */
export function serverOf(client: RoutedClient | undefined): QueueAddress['redis'] {
  const { host, port, db = 0 } = client?.options ?? {}
  return host && port ? { host, port: Number(port), db: Number(db) } : undefined
}

export async function routeOf(client: RoutedClient | undefined): Promise<Route | undefined> {
  if (!client?.options) return undefined
  const { startupNodes } = client
  const options = startupNodes ? (client.options.redisOptions ?? {}) : client.options
  const { sentinels, username, password, sentinelPassword } = options
  const info = startupNodes ? undefined : await client.info?.().catch(ignore)
  return {
    kind: startupNodes ? 'cluster' : sentinels ? 'sentinel' : 'direct',
    nodes: (startupNodes ?? sentinels ?? [options]).map((node) => hostAndPortOf(node, sentinels ? 26379 : 6379)),
    master: sentinels ? options.name : undefined,
    db: Number(options.db ?? 0),
    tls: options.tls && (!sentinels || options.enableTLSForSentinelMode) ? true : undefined,
    username: username || undefined,
    passwordIn: password ? (variableHolding(password) ?? '') : undefined,
    sentinelPasswordIn: sentinelPassword ? (variableHolding(sentinelPassword) ?? '') : undefined,
    server: /^run_id:(\w+)/m.exec(info ?? '')?.[1],
  }
}

function hostAndPortOf(node: Node, usualPort: number): Route['nodes'][number] {
  if (typeof node === 'number') return { host: 'localhost', port: node }
  if (typeof node === 'object') return { host: node.host ?? 'localhost', port: Number(node.port ?? usualPort) }
  const { hostname, port } = new URL(node.includes('://') ? node : `redis://${node}`)
  return { host: hostname, port: Number(port || usualPort) }
}

/** It sends no command, so the route does not have the server's id. */
export async function addressesOfClient({
  options,
  startupNodes,
}: RoutedClient): Promise<Pick<QueueAddress, 'redis' | 'route'>> {
  return { redis: serverOf({ options }), route: await routeOf({ options, startupNodes }) }
}
