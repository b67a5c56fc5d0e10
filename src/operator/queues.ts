// Opens the queues on Redis that workers have registered.
import { Cluster, Redis } from 'ioredis'
import { QueueSets } from '../adapters/bullmq/sets.js'
import { keepPasswordOf, keepSecret, messageOf } from '../base/text.js'
import { ignore } from '../base/time.js'
import { isInOurRedis, isServerOf, listQueues, type QueueAddress, type Route } from '../core/fleet/queues.js'
import { explainFailure, tlsFor } from '../redis/connection.js'
import { serverRunOf } from '../redis/script.js'
import type { Fleet } from './fleet.js'

export class OpenQueues {
  readonly #connections = new Map<string, Promise<Redis>>()
  readonly #places = new Map<string, ReturnType<typeof whereIs>>()
  readonly #opened = new Map<string, Promise<QueueSets>>()
  #isClosed = false

  private constructor(private readonly fleet: Fleet) {}

  static async with<Result>(fleet: Fleet, act: (queues: OpenQueues) => Promise<Result>): Promise<Result> {
    const queues = new OpenQueues(fleet)
    try {
      return await act(queues)
    } finally {
      await Promise.allSettled([...queues.#opened.values()].map(async (opened) => (await opened).close()))
      queues.#isClosed = true
      // One that is still connecting is not waited for.
      for (const connection of queues.#connections.values()) connection.then((redis) => redis.disconnect(), ignore)
    }
  }

  /** BullMQ's, one for each prefix and name: where it was last seen. */
  async registered(name?: string): Promise<QueueAddress[]> {
    const known = await listQueues(this.fleet.store)
    const all = known.filter(({ library }) => library === 'bullmq')
    const others = new Set(known.map(({ library }) => library).filter((library) => library !== 'bullmq'))
    if (others.size > 0)
      this.fleet.say(`This works for BullMQ on Redis only. It leaves out the queues of ${[...others].join(' and ')}.`)
    const latest = all.filter(
      (queue, index) => all.findIndex((other) => other.name === queue.name && other.prefix === queue.prefix) === index,
    )
    if (latest.length === 0) this.fleet.say('No BullMQ worker has registered a queue.')
    const named = latest.filter((queue) => name === undefined || queue.name === name)
    if (name !== undefined && named.length === 0) {
      throw new Error(
        `No worker has registered a queue "${name}". There are: ${latest.map((queue) => queue.name).join(', ') || 'none'}.`,
      )
    }
    return named.sort((a, b) => a.name.localeCompare(b.name))
  }

  open(address: QueueAddress): Promise<QueueSets> {
    const key = JSON.stringify([address.prefix, address.name])
    const opened =
      this.#opened.get(key) ?? this.#connect(address).then((connection) => QueueSets.open(address, connection))
    this.#opened.set(key, opened)
    return opened
  }

  /** For plain commands. It opens no connection for a queue in our own Redis. */
  async redisOf(address: QueueAddress): Promise<Redis> {
    return isInOurRedis(this.fleet.store, address) ? this.fleet.store.redis : this.#connect(address)
  }

  async #connect(given: QueueAddress): Promise<Redis> {
    // An interrupted job has the address of its own time.
    const isIt = ({ library, name, prefix }: QueueAddress): boolean =>
      library === given.library && name === given.name && prefix === given.prefix
    const address = given.route ? given : ((await listQueues(this.fleet.store)).find(isIt) ?? given)
    const routeKey = JSON.stringify(address.route ? [address.route, address.redis] : address)
    const place = this.#places.get(routeKey) ?? whereIs(address, this.fleet)
    this.#places.set(routeKey, place)
    const where = await place
    if (this.#isClosed) throw new Error('It was not needed any more.')
    const key = JSON.stringify(where)
    const connection = this.#connections.get(key) ?? connectTo(where, address, this.fleet)
    this.#connections.set(key, connection)
    return connection
  }
}

// Finds the Redis that a queue is kept in. It may be another than ours, and workers record no password.

const ONE_TRY = { lazyConnect: true, retryStrategy: () => null, connectTimeout: 5000, commandTimeout: 15_000 }

/** A URL, or else the worker's own route. Throws where it cannot tell, since the wrong Redis would show no jobs. */
export async function whereIs(queue: QueueAddress, { store, variables }: Fleet): Promise<string | Route> {
  const { redis, route } = queue
  const own = store.address.url
  const withDb = (text: string): string => {
    const url = new URL(text)
    if (route ?? redis) url.pathname = `/${route?.db ?? redis?.db}`
    return url.href
  }
  const urls = Object.values(variables).filter(
    (value) => /^rediss?:\/\//.test(value ?? '') && URL.canParse(value ?? ''),
  )
  const named = ([own, ...urls] as string[]).find((url) => isServerOf(new URL(url), queue))
  if (named) return withDb(named)
  if (route?.server && route.server === (await serverRunOf(store).catch(ignore))) return withDb(own)
  if (route && (route.server || route.kind !== 'direct')) return route
  // With nothing to compare, ours may be the same server under another name, as behind a tunnel.
  if (await hasQueue(withDb(own), queue, { store })) return withDb(own)
  if (route) return route
  const where = redis ? `at ${redis.host}:${redis.port} or behind Sentinel` : 'in another Redis'
  throw new Error(
    `Cannot find the queue "${queue.name}": it is not in the Redis at ${store.host}, and its worker has it ${where}. Put that Redis's URL in any variable, or upgrade heroku-jobs in the workers.`,
  )
}

async function hasQueue(url: string, queue: QueueAddress, fleet: Pick<Fleet, 'store'>): Promise<boolean> {
  const redis = await connectTo(url, queue, { ...fleet, variables: {} })
  const keys = ['meta', 'id', 'stalled-check'].map((key) => `${queue.prefix ?? 'bull'}:${queue.name}:${key}`)
  return Promise.all(keys.map((key) => redis.exists(key)))
    .then((found) => found.includes(1))
    .finally(() => redis.disconnect())
}

export async function connectTo(
  where: string | Route,
  queue: QueueAddress,
  fleet: Pick<Fleet, 'store' | 'variables'>,
): Promise<Redis> {
  const isUrl = typeof where === 'string'
  if (isUrl) keepPasswordOf(new URL(where))
  const redis = isUrl
    ? new Redis(where, { ...tlsFor({ ...fleet.store.address, url: where }), ...ONE_TRY })
    : clientFor(where, queue, fleet)
  const errors: Error[] = []
  redis.on('error', (error: Error) => errors.push(error))
  await redis.connect().catch(async (error) => {
    redis.disconnect()
    const [place, why] = isUrl
      ? [new URL(where).host, await explainFailure(errors[0] ?? error, where)]
      : [placeOf(where), messageOf(errors[0] ?? error)]
    throw new Error(`Cannot reach the Redis of the queue "${queue.name}" at ${place} (${why}).`)
  })
  return redis
}

function placeOf({ kind, nodes }: Route): string {
  const addresses = nodes.map(({ host, port }) => `${host}:${port}`).join(', ')
  return { direct: addresses, sentinel: `the Sentinel ${addresses}`, cluster: `the cluster ${addresses}` }[kind]
}

function clientFor(route: Route, queue: QueueAddress, { store, variables }: Pick<Fleet, 'store' | 'variables'>): Redis {
  const { kind, nodes, master, db, username } = route
  /** The route comes from Redis, so a secret goes only to hosts that the app's own variables name. */
  const secretIn = (name: string | undefined): string | undefined => {
    if (name === undefined) return undefined
    const isNamed = ({ host }: Route['nodes'][number]): boolean =>
      ['localhost', '127.0.0.1'].includes(host) ||
      Object.values(variables).some((value) => value?.match(/[\w.-]+/g)?.includes(host))
    keepSecret(variables[name] ?? '')
    if (variables[name] && nodes.every(isNamed)) return variables[name]
    const fix = !name
      ? "Put that Redis's URL, with its password, in any variable of the app"
      : variables[name]
        ? 'Put its host in a variable too'
        : `Set ${name} for this command`
    throw new Error(`Cannot log in to the Redis of the queue "${queue.name}" at ${placeOf(route)}. ${fix}.`)
  }
  const [first = { host: '', port: 0 }] = nodes
  const tls = route.tls ? tlsFor({ ...store.address, url: `rediss://${first.host}:${first.port}` }) : {}
  const login = { username, password: secretIn(route.passwordIn), ...tls }
  if (kind === 'direct') return new Redis({ ...first, db, ...login, ...ONE_TRY })
  if (kind === 'cluster')
    return new Cluster(nodes, { lazyConnect: true, clusterRetryStrategy: () => null, redisOptions: login }) as never
  return new Redis({
    sentinels: nodes,
    name: master,
    sentinelPassword: secretIn(route.sentinelPasswordIn),
    sentinelRetryStrategy: () => null,
    enableTLSForSentinelMode: route.tls,
    db,
    ...login,
    ...ONE_TRY,
  })
}
