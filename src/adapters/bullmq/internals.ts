// The parts of BullMQ 5 and 6 that we rely on, some of them protected. abilities.ts checks that they are there.

import { createHash } from 'node:crypto'
import type { EventEmitter } from 'node:events'
import type { Job } from 'bullmq'
import { isErrorOf, ownerOf } from '../../base/shapes.js'
import { textOf } from '../../base/text.js'
import type { Closable, RoutedClient } from '../clients.js'
import type { SandboxPool } from '../sandboxes.js'
import { slackOf, UnguardedWorkers } from '../unseen.js'

export type { Job }

export interface Client extends RoutedClient, Closable {
  get(key: string): Promise<string | null>
  hget(key: string, field: string): Promise<string | null>
  del(...keys: string[]): Promise<unknown>
  llen(key: string): Promise<number>
  lrange(key: string, first: number, last: number): Promise<string[]>
  zcard(key: string): Promise<number>
  // Releases that can use other clients have these.
  defineCommand?(name: string, script: { numberOfKeys: number; lua: string }): void
  runCommand?(name: string, all: string[]): Promise<unknown>
  // Only ioredis has these.
  client?(...words: string[]): Promise<unknown>
  eval?(script: string, keys: number, ...all: string[]): Promise<unknown>
  zadd?(key: string, score: number, member: string): Promise<unknown>
  zrem?(key: string, member: string): Promise<unknown>
  zrangebyscore?(key: string, least: number, most: number): Promise<string[]>
}

export interface PostgresBackend {
  query(sql: string, values: unknown[]): Promise<{ rows: unknown[] }>
  getJobLogs(id: string, first: number, last: number, isAscending: boolean): Promise<{ logs: string[] }>
  addLog(id: string, line: string, keepLogs?: number): Promise<unknown>
  /** 0 if the lock is not ours. */
  extendLock(id: string, token: string, ms: number): Promise<number>
  moveJobFromActiveToWait(id: string, token: string): Promise<unknown>
  close(): Promise<unknown>
}

export interface Connected {
  name: string
  opts: { prefix?: string; connection?: unknown }
  /** Version 5. */
  client?: Promise<Client>
  /** Version 6. On Postgres it has no client. */
  backend?: { client?: Promise<Client> } & Partial<PostgresBackend>
  toKey(type: string): string
}

export interface Worker extends Connected, EventEmitter {
  opts: Connected['opts'] & {
    limiter?: unknown
    maxStalledCount?: number
    maxStartedAttempts?: number
    skipStalledCheck?: boolean
    lockDuration: number
    lockRenewTime?: number
    drainDelay?: number
    concurrency: number
    /** BullMQ Pro's, by either name. */
    batch?: unknown
    batches?: unknown
  }
  /** Its lock tokens start with this. */
  id: string
  keys: Record<string, string>
  concurrency?: number
  /** A promise, in early releases. */
  paused?: unknown
  processFn?: unknown
  drained: boolean
  limitUntil: number
  waiting: Promise<number> | null
  closing?: Promise<void>
  Job: {
    new (queue: Worker, name: string, data: object): Job
    create(queue: Worker, name: string, data: object, options: object): Promise<Job>
  }
  lockManager?: { getTrackedJobIds?(): string[] }
  childPool?: SandboxPool & { retained: Record<string, { childProcess?: { kill(signal: string): void } }> }
  backendFactory(name: string, options: object, more: object): PostgresBackend
  run(): Promise<void>
  isRunning(): boolean
  close(force?: boolean): Promise<void>
  moveStalledJobsToWait?(): Promise<unknown>
  cancelJob?(id: string, reason: string): unknown
  getNextJob(token: string, options: { block: boolean }): Promise<Job | undefined>
  _getNextJob(...all: unknown[]): Promise<Job | undefined>
  waitForJob(...all: unknown[]): Promise<number>
  moveToActive(...all: unknown[]): Promise<Job | undefined>
  processJob(job: Job, token: string, mayFetchNext?: () => boolean, inProgress?: unknown): Promise<unknown>
  callProcessJob(job: Job, token: string, signal?: AbortSignal): Promise<unknown>
}

export const unguarded = new UnguardedWorkers<Worker>(
  'nextJobFromJobData',
  ({ closing }) => closing !== undefined,
  ({ name }) => `A BullMQ worker for "${name}"`,
  ({ opts }) => slackOf(opts),
)

export function concurrencyOf(worker: Worker): number {
  return worker.concurrency ?? worker.opts.concurrency
}

export async function clientOf(queue: Connected): Promise<Client | undefined> {
  return queue.backend ? queue.backend.client : queue.client
}

/** A job keeps its key when its scheduler is removed. Unknown counts as yes. */
export async function hasScheduler(queue: Connected, { repeatJobKey }: Job): Promise<boolean> {
  if (!repeatJobKey) return false
  const lua = "return redis.call('ZSCORE', KEYS[1], ARGV[1]) and 1 or 0"
  return (await runScript(queue, lua, [queue.toKey('repeat')], repeatJobKey).catch(() => 1)) === 1
}

/** On Postgres. Its connections have its schema as their search path. The table has had two names. */
export async function jobTableOf(backend: Pick<PostgresBackend, 'query'>): Promise<string> {
  const { rows } = await backend.query("SELECT COALESCE(to_regclass('bullmq_job')::text, 'job') AS jobs", [])
  return (rows[0] as { jobs: string }).jobs
}

const scriptsOf = new WeakMap<Client, Map<string, string>>()

/** On the queue's own connection, whatever its client. A script always takes the same number of keys. */
export async function runScript(queue: Connected, lua: string, keys: string[], ...values: string[]): Promise<unknown> {
  const client = await clientOf(queue)
  if (!client?.runCommand || client.eval) return client?.eval?.(lua, keys.length, ...keys, ...values)
  const names = scriptsOf.get(client) ?? new Map<string, string>()
  const name = names.get(lua) ?? `herokuJobs${createHash('sha1').update(lua).digest('hex')}`
  if (!names.has(lua)) client.defineCommand?.(name, { numberOfKeys: keys.length, lua })
  scriptsOf.set(client, names.set(lua, name))
  return client.runCommand(name, [...keys, ...values])
}

/** BullMQ's own class, the first to have `method`. An app's subclass may have a constructor of its own. */
export function baseClassOf<Class>(instance: object, method: string): Class {
  return ownerOf(instance, method).constructor as Class
}

/** BullMQ knows its control-flow errors by name, so we need not import its classes. */
export function unrecoverable(message: string): Error {
  return Object.assign(new Error(message), { name: 'UnrecoverableError' })
}

/** Has BullMQ record nothing for a job that we have moved. Early releases know only this one, and by its message. */
export function alreadyMoved(): Error {
  return Object.assign(new Error('DelayedError'), { name: 'DelayedError' })
}

export function isControlFlow(error: unknown): boolean {
  return textOf(error) === 'bullmq:rateLimitExceeded' || isErrorOf(error, /^(Delayed|Waiting|WaitingChildren)Error$/)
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
