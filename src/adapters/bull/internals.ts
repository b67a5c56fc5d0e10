// The parts of Bull 3.7 to 4 that we rely on, some of them private.
import type { EventEmitter } from 'node:events'
import type { Closable, RoutedClient } from '../clients.js'
import type { SandboxPool } from '../sandboxes.js'

export interface Keyed {
  token: string
  client: RoutedClient &
    Closable & {
      eval(script: string, keys: number, ...all: (string | number)[]): Promise<unknown>
      del(key: string): Promise<unknown>
    }
  toKey(name: string): string
}

export interface Job {
  id: string | number
  name: string
  timestamp: number
  processedOn?: number
  opts: {
    attempts: number
    delay?: number
    timeout?: number
    priority?: number
    repeat?: object
    backoff?: { type: string; options?: unknown }
  }
  attemptsMade: number
  stacktrace: string[]
  _discarded?: boolean
  moveToCompleted?(...all: unknown[]): Promise<unknown>
  moveToFailed?(...all: unknown[]): Promise<unknown>
}

export interface Queue extends EventEmitter, Keyed {
  name: string
  keyPrefix: string
  /** Reading `client` would connect. */
  clientInitialized?: boolean
  /** Set while the app has paused it locally. */
  paused?: unknown
  limiter?: unknown
  closing?: Promise<void>
  handlers: Record<string, unknown>
  settings: {
    lockDuration: number
    lockRenewTime?: number
    maxStalledCount?: number
    backoffStrategies?: Record<string, (...all: unknown[]) => unknown>
  }
  /** For each slot, its fetch and the job that this brings. */
  processing: Record<number, Promise<unknown>>
  childPool?: SandboxPool & { retained: Record<string, { kill(signal: string): void }> }
  getNextJob(): Promise<Job | undefined>
  moveToActive(id?: string): Promise<Job | undefined>
  nextJobFromJobData(fields: Record<string, string> | null, id: string): unknown
  nextRepeatableJob(): Promise<unknown>
  processJob(job: Job | undefined, notFetch?: boolean): Promise<unknown>
  close(doNotWait: boolean): Promise<void>
}

export function jobNameOf(name: string, queue: string): string {
  return name === '__default__' ? queue : name
}
