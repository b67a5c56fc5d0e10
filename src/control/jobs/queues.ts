// Opens the BullMQ queues that workers have registered.
import { Redis } from 'ioredis'
import { tlsFor } from '../../fleet/address.js'
import { explainFailure } from '../../fleet/faults.js'
import { listQueues, type QueueAddress } from '../../fleet/queues.js'
import { QueueSets } from '../../queues/bullmq/sets.js'
import type { Fleet } from '../fleet.js'

export class Queues {
  readonly #connections = new Map<string, Promise<Redis>>()
  readonly #opened = new Map<string, Promise<QueueSets>>()

  private constructor(private readonly fleet: Fleet) {}

  static async with<Result>(fleet: Fleet, act: (queues: Queues) => Promise<Result>): Promise<Result> {
    const queues = new Queues(fleet)
    try {
      return await act(queues)
    } finally {
      await Promise.allSettled([...queues.#opened.values()].map(async (opened) => (await opened).close()))
      await Promise.allSettled(
        [...queues.#connections.values()].map(async (connection) => (await connection).disconnect()),
      )
    }
  }

  /** One for each prefix and name: where it was last seen. */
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

  /** A queue may live in another Redis. Workers register no password, so we look for that among the config vars. */
  #urlOf({ redis }: QueueAddress): string {
    const own = this.fleet.store.address.url
    const isIt = (url: string): boolean =>
      new URL(url).hostname === redis?.host && Number(new URL(url).port || 6379) === redis.port
    const urls = Object.values(this.fleet.variables).filter(
      (value) => /^rediss?:\/\//.test(value ?? '') && URL.canParse(value ?? ''),
    ) as string[]
    const url = new URL([own, ...urls].find(isIt) ?? own)
    if (redis) url.pathname = `/${redis.db}`
    return url.href
  }

  #connect(address: QueueAddress): Promise<Redis> {
    const url = this.#urlOf(address)
    const connect = async (): Promise<Redis> => {
      const tls = tlsFor({ ...this.fleet.store.address, url })
      const errors: Error[] = []
      const redis = new Redis(url, { ...tls, lazyConnect: true, retryStrategy: () => null })
      redis.on('error', (error: Error) => errors.push(error))
      await redis.connect().catch(async (error) => {
        throw new Error(
          `Cannot reach the Redis of the queue "${address.name}" at ${new URL(url).host} (${await explainFailure(errors[0] ?? error, url)}).`,
        )
      })
      return redis
    }
    const connection = this.#connections.get(url) ?? connect()
    this.#connections.set(url, connection)
    return connection
  }
}
