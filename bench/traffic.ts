// Seeded traffic for test/fixtures/shapes: eight kinds of job, of which one leaks and two make much garbage.
import { setTimeout as sleep } from 'node:timers/promises'
import { Queue } from 'bullmq'
import type { Redis } from 'ioredis'
import { ignore } from '../src/base/time.js'
import { seeded } from './support.js'

const NAMES = ['export', 'members', 'invoices', 'usage', 'events', 'files', 'keys', 'search']
const TEAMS = ['acme', 'globex', 'initech', '7', '8812']

export interface Shape {
  /** One of the fixture's apps, and one of its acts. */
  app: string
  act?: string
  naming?: 'default' | 'ids'
  data?: object
}

export interface Traffic {
  /** What `jobs:leaks` should say. */
  leaker: { name: string; queue?: string }
  /** Jobs that the leaker runs, of each one. */
  share: number
  /** Jobs arrive at random, until the signal. */
  send(to: { redis: Redis; port?(): number | undefined }, signal: AbortSignal): Promise<void>
}

export function trafficFor(shape: Shape, seed: number, leaks: boolean, jobsASecond = 30): Traffic {
  const random = seeded(seed)
  const pick = (n: number): number => Math.floor(random() * n)
  const isWeb = shape.app === 'express' || shape.app === 'fastify'
  const count = shape.naming === 'default' ? 2 : NAMES.length
  const [leaker, first] = [pick(count), pick(count)]
  const kinds = NAMES.slice(0, count).map((name, index) => ({
    name: shape.naming === 'default' ? 'default' : name,
    queue: index % 2 && shape.app !== 'bull' ? 'images' : 'mail',
    weight: 1 + 3 * random(),
    data: {
      garbageKb: index === first || index === (first + 1) % count ? 300 + pick(1200) : pick(20),
      garbageIn: index === first ? 'buffers' : 'objects',
      ...(index === leaker ? { act: shape.act, leaks, ...shape.data } : {}),
    },
  }))
  const total = kinds.reduce((sum, { weight }) => sum + weight, 0)
  const { name, queue, weight } = kinds[leaker] as (typeof kinds)[number]
  const nextKind = (): (typeof kinds)[number] => {
    let left = random() * total
    return kinds.find((kind) => {
      left -= kind.weight
      return left <= 0
    }) as (typeof kinds)[number]
  }
  return {
    leaker: isWeb
      ? { name: `GET /api/v1/teams/:team/${name}` }
      : { name: shape.naming === 'ids' ? `${name}-*` : name, queue },
    share: weight / total,
    async send({ redis, port }, signal) {
      const queues = await queuesFor(shape, redis)
      for (let at = performance.now(); !signal.aborted; at -= (Math.log(1 - random()) * 1000) / jobsASecond) {
        await sleep(Math.max(0, at - performance.now()))
        const kind = nextKind()
        const data = { ...kind.data, ms: 10 + pick(140) }
        const path = `/api/v1/teams/${TEAMS[pick(TEAMS.length)]}/${kind.name}?data=${encodeURIComponent(JSON.stringify(data))}`
        const job = shape.naming === 'ids' ? `${kind.name}-${pick(1_000_000)}` : kind.name
        if (isWeb)
          fetch(`http://127.0.0.1:${port?.()}${path}`)
            .then((reply) => reply.text())
            .catch(ignore)
        else queues[kind.queue]?.add(job, data, { removeOnComplete: true }).catch(ignore)
      }
      await Promise.all(Object.values(queues).map((one) => one.close().catch(ignore)))
    },
  }
}

interface Producer {
  add(name: string, data: object, options: object): Promise<unknown>
  close(): Promise<void>
}

async function queuesFor({ app }: Shape, redis: Redis): Promise<Record<string, Producer>> {
  if (app === 'bull') {
    const { default: Bull } = await import('bull')
    return { mail: new Bull('mail', { redis: { host: redis.options.host, port: redis.options.port } }) }
  }
  return Object.fromEntries(
    ['mail', 'images'].map((name) => [name, new Queue(name, { connection: redis }).on('error', ignore)]),
  )
}
