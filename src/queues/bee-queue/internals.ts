// The parts of Bee-Queue 1 and 2 that we rely on, some of them private.
import type { ENDED_AT } from '../depth/samples.js'
import type { RoutedClient } from '../route.js'
import type { Closable } from '../spare.js'

export interface Job {
  id: string
  options: { stacktraces: unknown[]; timestamp: number; delay?: number; retries?: number; [ENDED_AT]?: number }
}

export interface Client extends RoutedClient, Closable {
  /** These three are node_redis's. */
  connection_options?: { host?: string; port?: number }
  auth_pass?: string
  selected_db?: number
  eval(all: unknown[], done: (error: Error | null, result: unknown) => void): void
  del(key: string, done: (error: Error | null) => void): void
}

export interface Queue {
  name: string
  /** Bee-Queue's word for closed. */
  paused: boolean
  concurrency?: number
  activeJobs: Set<Promise<unknown>>
  handler(job: Job): Promise<unknown>
  settings: { stallInterval: number }
  client: Client
  ready(): Promise<unknown>
  toKey(name: string): string
  _getNextJob(): Promise<Job | null>
  _runJob(job: Job): Promise<unknown>
  _finishJob(error: unknown, data: unknown, job: Job): Promise<unknown>
  emit(event: 'failed', job: Job, error: Error): unknown
  close(timeoutMs: number): Promise<void>
}

export function evaluate(client: Client, ...all: unknown[]): Promise<unknown> {
  return new Promise((resolve, reject) =>
    client.eval(all, (error, result) => (error ? reject(error) : resolve(result))),
  )
}
