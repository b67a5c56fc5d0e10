// The parts of Graphile Worker 0.16 to 0.18 that we rely on, some of them private.
import type { EventEmitter } from 'node:events'
import { hasMethods } from '../../base/shapes.js'

export interface Job {
  id: string
  task_id: number
  task_identifier: string
  /** With this run. */
  attempts: number
  max_attempts: number
  run_at: Date
  last_error: string | null
  locked_by: string
  job_queue_id: number | null
}

export interface Query {
  text: string
  values?: unknown[]
}

export interface Client {
  query<Row>(query: Query, ...more: unknown[]): Promise<{ rows: Row[] }>
}

export type WithClient = <Result>(act: (client: Client) => Promise<Result>) => Promise<Result>

export interface Worker {
  workerPool: Pool
  getActiveJob(): Job | null
  nudge(): boolean
  release(force?: boolean): Promise<void>
}

export interface Pool {
  id: string
  _active: boolean
  _workers: Worker[]
  _withPgClient: WithClient & { withRetries: WithClient }
  gracefulShutdown(...all: unknown[]): unknown
  abortSignal?: AbortSignal
  /** From 0.17. */
  abortPromise?: Promise<never>
  /** From 0.17. */
  nudge?(jobs: number): void
  forcefulShutdown(message: string): unknown
  promise: Promise<void>
}

/** From 0.17, with the `localQueue` option: jobs that are locked ahead of their run. */
export interface LocalQueue {
  workerPool: Pool
  mode: string
  setModeTtlExpired(): void
}

/** What any of its events may carry. */
export interface Payload {
  /** From 0.17. */
  ctx?: { escapedWorkerSchema?: string }
  workerPool?: Pool
  worker?: Worker
  localQueue?: LocalQueue
  job?: Job
  jobs?: Job[]
  error?: unknown
}

/** What `run` resolves with. `heroku-jobs run` finds only its events, and the pool that they announce. */
export interface Runner {
  events: EventEmitter
  stop?(): Promise<void>
  promise?: Promise<void>
  created?: Payload
}

/** Never that of `runOnce`, which would take a quiet for the end of its work. */
export function poolOf(payload: Payload | undefined): Pool | undefined {
  const pool = payload?.workerPool ?? (payload?.worker ?? payload?.localQueue)?.workerPool
  return String(pool?.id).startsWith('otpool') ? undefined : pool
}

export function isUnderstood(pool: Pool): boolean {
  return (
    hasMethods(pool, '_withPgClient', 'gracefulShutdown', 'forcefulShutdown') &&
    hasMethods(pool._withPgClient, 'withRetries') &&
    Array.isArray(pool._workers) &&
    pool._workers.every((worker) => hasMethods(worker, 'getActiveJob', 'nudge', 'release'))
  )
}

export function queryThrough(withClient: WithClient): <Row>(text: string, values: unknown[]) => Promise<Row[]> {
  return <Row>(text: string, values: unknown[]) =>
    withClient(async (client) => (await client.query<Row>({ text, values })).rows)
}
