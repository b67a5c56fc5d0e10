// Opens the queues on Redis that workers have registered.
import type { Redis } from 'ioredis'
import { ignore } from '../../base/time.js'
import { isInOurRedis, listQueues, type QueueAddress } from '../../fleet/queues.js'
import { QueueSets } from '../../queues/bullmq/sets.js'
import type { Fleet } from '../fleet.js'
import { connectTo, whereIs } from './queue-redis.js'

export class Queues {
  readonly #connections = new Map<string, Promise<Redis>>()
  readonly #places = new Map<string, ReturnType<typeof whereIs>>()
  readonly #opened = new Map<string, Promise<QueueSets>>()
  #isClosed = false

  private constructor(private readonly fleet: Fleet) {}

  static async with<Result>(fleet: Fleet, act: (queues: Queues) => Promise<Result>): Promise<Result> {
    const queues = new Queues(fleet)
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
