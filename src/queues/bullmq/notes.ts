// What we remember about a job is kept in fields of its own hash, so that it goes wherever the job goes.
import { parseObject } from '../../base/text.js'
import type { InterruptedRun } from '../../fleet/interrupted.js'
import type { QueueAddress } from '../../fleet/queues.js'
import { serverOf } from '../route.js'
import { type Connected, clientOf } from './internals.js'

export interface Notes {
  runs: InterruptedRun[]
  /** BullMQ's stall count when these notes were written. It has no reset. */
  stalls: number
  /** Where the last run started, and whether it ran alone. */
  started?: { dyno: string; alone: boolean; process?: string; isLastTry?: boolean }
  /** A restart for memory has interrupted it, and none may do so again. */
  wasCut?: boolean
  /** It was waiting for the process to empty, so a kill at that time interrupted no run. */
  waiting?: boolean
  /** When it first had to come back later for its last try. */
  waitsSince?: number
  wasSetAside?: boolean
  /** Set for a child in a flow, which is set aside as a delayed job. */
  parkedUntil?: number
}

export interface Failures {
  firstAt: number
  lastAt: number
}

interface Fields {
  'heroku-jobs:v1:notes': Notes
  'heroku-jobs:v1:failures': Failures
  /** By the job's stall count when the run began. Apart from the notes, which a later run may be writing. */
  [lostLock: `heroku-jobs:v1:lost-lock:${number}`]: { dyno: string }
}

export async function readField<Name extends keyof Fields>(
  queue: Connected,
  id: string,
  name: Name,
): Promise<Fields[Name] | undefined> {
  return parseObject(await (await clientOf(queue))?.hget(queue.toKey(id), name))
}

export async function exists(queue: Connected, id: string): Promise<boolean> {
  return Boolean(await (await clientOf(queue))?.hget(queue.toKey(id), 'timestamp'))
}

/** Only for a job that `exists`, or whose lock we hold: on a removed job it would leave a stray key. */
export async function writeField<Name extends keyof Fields>(
  queue: Connected,
  id: string,
  name: Name,
  value: Fields[Name],
): Promise<void> {
  await (await clientOf(queue))?.hset(queue.toKey(id), { [name]: JSON.stringify(value) })
}

export async function addressOf(queue: Connected): Promise<QueueAddress> {
  const client = await clientOf(queue)
  return {
    library: client ? 'bullmq' : 'bullmq on Postgres',
    name: queue.name,
    prefix: queue.opts.prefix ?? 'bull',
    redis: serverOf(client),
  }
}

/** How a job that we set aside is told from a dead one. */
export const SET_ASIDE = 'heroku-jobs set this job aside'
