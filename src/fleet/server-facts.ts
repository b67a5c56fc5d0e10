import type { Store } from './store.js'

export interface ServerFacts {
  version?: string
  policy?: string
  clients: number
  /** NaN where the server does not say. */
  mostClients: number
}

export async function serverFacts(store: Store): Promise<ServerFacts> {
  const info = await store.redis.info()
  const field = (name: string): string | undefined => new RegExp(`^${name}:(\\S+)`, 'm').exec(info)?.[1]
  return {
    version: field('redis_version'),
    policy: field('maxmemory_policy'),
    clients: Number(field('connected_clients')),
    mostClients: Number(field('maxclients')),
  }
}
