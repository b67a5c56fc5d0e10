// Reads each queue's depth: on Redis directly, so that it works with every worker down, and on Postgres through a worker.
import type { Redis } from 'ioredis'
import { depthOnRedis } from '../../../adapters/depth/on-redis.js'
import { messageOf } from '../../../base/text.js'
import { ignore, TIMED_OUT, within } from '../../../base/time.js'
import { ask } from '../../../core/fleet/questions.js'
import {
  type KnownQueue,
  keyOfQueue,
  type QueueAddress,
  type QueueDepth,
  type QueueId,
} from '../../../core/fleet/queues.js'
import { dynosOf, type Fleet, type FleetSnapshot, groupBy } from '../../../operator/fleet.js'
import { OpenQueues } from '../../../operator/queues.js'
import { sidekiqDepths, sidekiqJobs } from '../../../operator/sidekiq.js'
import { isRefusal } from '../../../redis/connection.js'
import { worstOfEach } from '../depths.js'
import type { QueueWork } from '../stats.js'

const ANSWER_MS = 3000
const REDIS_MS = 6000

export interface DepthReading {
  depth?: QueueDepth
  /** Why there is no depth. */
  fault?: string
  /** No guarded process works it, but its Redis has a connection from a worker. */
  hasOtherWorker?: boolean
}

/** By `keyOfQueue`. Sidekiq and Postgres bring queues that no process has registered. */
export async function readDepths(
  fleet: Fleet,
  known: KnownQueue[],
  workers: Map<string, QueueWorker[]>,
  withNames: boolean,
): Promise<Map<string, DepthReading>> {
  const all = [...workers.values()].flat()
  const onRedis = known.filter(({ isOnRedis }) => isOnRedis)
  const keysOnRedis = new Set(onRedis.map(({ id }) => keyOfQueue(id)))
  const others = [...workers].flatMap(([key, own]) => (keysOnRedis.has(key) ? [] : [own]))
  const ruby = sidekiqDepths(
    fleet.store,
    all.some(({ library }) => library === 'sidekiq'),
  ).catch((error) => (isRefusal(error) ? [] : Promise.reject(error)))
  const [direct, ...found] = await Promise.all([
    readOnRedis(fleet, onRedis, workers, withNames),
    askWorkers(fleet, others),
    ruby,
  ])
  // A worker can still read a queue whose Redis this command cannot reach or log in to.
  const unread = new Set(direct.flatMap(([key, { depth }]) => (depth ? [] : key)))
  const second = await askWorkers(
    fleet,
    [...unread].map((key) => workers.get(key) ?? []),
  )
  const asReadings = (depths: QueueDepth[]) =>
    depths.map((depth): [string, DepthReading] => [keyOfQueue(depth), { depth }])
  return new Map([
    ...asReadings(found.flat()),
    ...direct,
    ...asReadings(second.filter((depth) => unread.has(keyOfQueue(depth)))),
  ])
}

function readOnRedis(
  fleet: Fleet,
  known: KnownQueue[],
  workers: Map<string, QueueWorker[]>,
  withNames: boolean,
): Promise<[string, DepthReading][]> {
  const clientLists = new Map<Redis, Promise<string | undefined>>()
  /** BullMQ and Bull give a worker's connection a name. Some hosts refuse to list them. */
  const hasWorker = async (redis: Redis, { prefix, name }: KnownQueue['id']): Promise<boolean | undefined> => {
    const list = clientLists.get(redis) ?? redis.client('LIST').then(String, ignore)
    clientLists.set(redis, list)
    const start = ` name=${prefix}:${Buffer.from(name).toString('base64')}`
    const text = await list
    return text?.includes(`${start} `) || text?.includes(`${start}:w:`)
  }
  return OpenQueues.with(fleet, (queues) => {
    const read = async ({ id, address, elsewhere }: KnownQueue): Promise<DepthReading> => {
      const depthAt = async (place: QueueAddress): Promise<QueueDepth> => {
        const redis = await queues.redisOf(place)
        return depthOnRedis((lua, ...all) => redis.eval(lua, 1, ...all), id, withNames)
      }
      const depths = await Promise.all([depthAt(address), ...elsewhere.map((place) => depthAt(place).catch(() => []))])
      const hasOtherWorker = !workers.has(keyOfQueue(id)) && (await hasWorker(await queues.redisOf(address), id))
      return { depth: worstOfEach(depths.flat())[0], hasOtherWorker }
    }
    const readOrSay = async (queue: KnownQueue): Promise<[string, DepthReading]> => [
      keyOfQueue(queue.id),
      await within(REDIS_MS, read(queue)).then(
        (reading) => (reading === TIMED_OUT ? { fault: `Its Redis did not answer in ${REDIS_MS / 1000} s.` } : reading),
        (error) => ({ fault: messageOf(error).replace(/\.?$/, '.') }),
      ),
    ]
    return Promise.all(known.map(readOrSay))
  })
}

/** One worker of each queue is asked, and as few as will do. */
async function askWorkers({ store }: Fleet, queues: QueueWorker[][]): Promise<QueueDepth[]> {
  const [ids, libraries] = [new Set<string>(), new Set<string>()]
  for (const workers of queues) {
    const able = workers.flatMap(({ processId, rates, library }) => (processId && rates ? { processId, library } : []))
    const chosen = able.find(({ processId }) => ids.has(processId)) ?? able[0]
    if (!chosen) continue
    ids.add(chosen.processId)
    libraries.add(chosen.library)
  }
  if (ids.size === 0) return []
  const question = { topic: 'depths', durationMs: ANSWER_MS - 500 } as const
  const replies = await ask(
    store,
    [...ids].map((id) => ({ id })),
    { ...question, subjects: [...libraries] },
    { timeoutMs: ANSWER_MS },
  )
  return [...replies.values()].flatMap(({ answer = [] }) => answer)
}

// Who works each queue: guarded processes, and Sidekiq's.

const WORK_ANSWER_MS = 1500

/** One process's part in one queue. */
export interface QueueWorker extends QueueId, Partial<Omit<QueueWork, keyof QueueId>> {
  dyno: string
  processId?: string
  takesJobs: boolean
  /** Why it has no `rates`. */
  gap?: string
}

/** By `keyOfQueue`. The queue that is named in `detailed` also gets its counts by job name. */
export async function workersOf(
  { store }: Fleet,
  { processes, sidekiqs }: FleetSnapshot,
  detailed: string[],
): Promise<Map<string, QueueWorker[]>> {
  const live = processes.filter(({ health }) => health !== 'disconnected')
  const replies = await ask(store, live, { topic: 'queues', subjects: detailed }, { timeoutMs: WORK_ANSWER_MS })
  const guarded = live.flatMap((process) => {
    const { id: processId, dyno, state, slots } = process
    const answer = replies.get(processId)?.answer
    const gap = `${dyno} did not answer, so the rates are not known. See jobs:ps.`
    return (answer ?? slots ?? []).map(
      (one): QueueWorker => ({
        ...one,
        dyno,
        processId,
        takesJobs: state === 'working' && !one.isPaused,
        gap: answer ? undefined : gap,
      }),
    )
  })
  const ruby = dynosOf({ processes: [], sidekiqs }).flatMap((dyno) =>
    dyno.sidekiqs.map(async ({ identity, queues, concurrency, quiet }) => {
      const jobs = await sidekiqJobs(store, identity)
      return [...new Set(queues)].map((name): QueueWorker => {
        const busy = jobs.filter(({ queue }) => queue === name).length
        const slots = { busy, slots: concurrency, busyElsewhere: jobs.length - busy }
        return { library: 'sidekiq', name, ...slots, dyno: dyno.name, takesJobs: !quiet }
      })
    }),
  )
  return groupBy([...guarded, ...(await Promise.all(ruby)).flat()], keyOfQueue)
}
