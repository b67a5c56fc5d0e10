// How a worker reaches its queue, with no password in it.
import { ignore } from '../../base/time.js'
import type { Route } from '../../fleet/queues.js'
import { variableHolding } from '../../settings/environment.js'
import { type Client, type Connected, clientOf } from './internals.js'

type Node = NonNullable<Client['startupNodes']>[number]

export async function routeOf(queue: Connected): Promise<Route | undefined> {
  const client = await clientOf(queue)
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
