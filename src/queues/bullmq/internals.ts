// The parts of BullMQ 5 and 6 that we rely on, some of them protected. The conformance suite runs both versions.
import type { EventEmitter } from 'node:events'
import type { Job } from 'bullmq'
import { isErrorOf } from '../adapter.js'

export type { Job }

export interface Client {
  options?: { host?: string; port?: number; db?: number }
  get(key: string): Promise<string | null>
  hget(key: string, field: string): Promise<string | null>
  hset(key: string, fields: Record<string, string>): Promise<unknown>
  del(...keys: string[]): Promise<unknown>
  llen(key: string): Promise<number>
  zcard(key: string): Promise<number>
  // Only ioredis has these.
  zadd?(key: string, score: number, member: string): Promise<unknown>
  zrem?(key: string, member: string): Promise<unknown>
  zrangebyscore?(key: string, least: number, most: number): Promise<string[]>
}

export interface Connected {
  name: string
  opts: { prefix?: string; connection?: unknown }
  /** Version 5. */
  client?: Promise<Client>
  /** Version 6. On Postgres it has no client. */
  backend?: { client?: Promise<Client> }
  toKey(type: string): string
}

export interface Worker extends Connected, EventEmitter {
  opts: Connected['opts'] & {
    maxStalledCount?: number
    maxStartedAttempts?: number
    lockDuration: number
    drainDelay?: number
  }
  keys: Record<string, string>
  concurrency: number
  paused?: boolean
  drained: boolean
  limitUntil: number
  waiting: Promise<number> | null
  closing?: Promise<void>
  Job: { create(queue: Worker, name: string, data: object, options: object): Promise<Job> }
  lockManager?: { getActiveJobCount(): number }
  childPool?: { retained: Record<string, { childProcess?: { kill(signal: string): void } }> }
  run(): Promise<void>
  isRunning(): boolean
  pause(doNotWait?: boolean): Promise<void>
  resume(): unknown
  close(force?: boolean): Promise<void>
  cancelJob?(id: string, reason: string): unknown
  getNextJob(token: string, options: { block: boolean }): Promise<Job | undefined>
  waitForJob(...all: unknown[]): Promise<number>
  moveToActive(...all: unknown[]): Promise<Job | undefined>
  processJob(job: Job, token: string, ...rest: unknown[]): Promise<unknown>
  callProcessJob(job: Job, token: string, signal?: AbortSignal): Promise<unknown>
}

export async function clientOf(queue: Connected): Promise<Client | undefined> {
  return queue.backend ? queue.backend.client : queue.client
}

/** BullMQ's own class, the first to have `method`. An app's subclass may have a constructor of its own. */
export function baseClassOf<Class>(instance: object, method: string): Class {
  let base: object = Object.getPrototypeOf(instance)
  while (method in Object.getPrototypeOf(base)) base = Object.getPrototypeOf(base)
  return base.constructor as Class
}

/** BullMQ knows its control-flow errors by name, so we need not import its classes. */
export function namedError(
  name: 'WaitingError' | 'DelayedError' | 'UnrecoverableError',
  message: string = name,
): Error {
  return Object.assign(new Error(message), { name })
}

export function isControlFlow(error: unknown): boolean {
  const isRateLimit = (error as Error | undefined)?.message === 'bullmq:rateLimitExceeded'
  return isRateLimit || isErrorOf(error, /^(Delayed|Waiting|WaitingChildren)Error$/)
}

export function moveToHead(job: Job, token: string): Promise<unknown> {
  // Early releases of version 5 have no moveToWait.
  return job.moveToWait ? job.moveToWait(token) : job.moveToDelayed(Date.now(), token)
}

/** A job that was fetched and never ran has not used a start, which `maxStartedAttempts` and the app may count. */
export async function uncountStart(worker: Worker, { id = '', attemptsStarted }: Job): Promise<void> {
  await (await clientOf(worker))?.hset(worker.toKey(id), { ats: String(attemptsStarted - 1) })
}

/** The app has called `discard()`, which version 5 has. */
export function isDiscarded(job: Job): boolean {
  return (job as unknown as { discarded?: boolean }).discarded === true
}

/** The job has attempts left, and the app's backoff strategy says not to use them. */
export async function backsOffForGood(job: Job, error: unknown): Promise<boolean> {
  const { shouldRetryJob } = job as unknown as { shouldRetryJob?(error: unknown): Promise<[boolean]> }
  if (!shouldRetryJob || !job.opts.backoff || job.attemptsMade + 1 >= (job.opts.attempts ?? 0)) return false
  return !(await shouldRetryJob.call(job, error))[0]
}
