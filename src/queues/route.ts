// How a worker reaches its queue, with no password in it.
import { ignore } from '../base/time.js'
import type { QueueAddress, Route } from '../fleet/queues.js'
import { variableHolding } from '../settings/environment.js'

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
export async function placeOf({ options, startupNodes }: RoutedClient): Promise<Pick<QueueAddress, 'redis' | 'route'>> {
  return { redis: serverOf({ options }), route: await routeOf({ options, startupNodes }) }
}
