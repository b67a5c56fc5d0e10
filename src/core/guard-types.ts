// What an app sees of the guard: its options, its methods and its events.
import type { Logger } from '../base/log.js'
import type { SettingOptions } from '../settings/table.js'
import type { QueueAdapter } from './jobs/queue-adapter.js'
import type { State } from './process/state.js'

/** A restart, as hooks and the `restart` event get it. */
export interface Restart {
  dyno: string
  cause: 'memory' | 'heap' | 'log' | 'liveness' | 'blocked' | 'operator' | 'uptime' | 'hung'
  /** As in the log: "uses 468 MB, over MAX_RSS (450 MB)". */
  reason: string
  bytes?: number
  limitBytes?: number
  /** The job name that most likely leaks, if the evidence names one. */
  suspect?: string
  /** The suspect's queue, and the bytes that each of its jobs leaks. */
  queue?: string
  bytesPerJob?: number
  /** The source line that allocates the leaked memory, and the library that does so for it, if any. */
  line?: string
  library?: string
  /** The variable or property that holds the leaked memory, with its file: "titles (Map), src/pages.js". */
  heldBy?: string
  /** If memory rose suddenly: by how much, and the jobs that were running then. */
  stepBytes?: number
  jobs?: { name: string; queue?: string; id?: string }[]
}

/** A hook that throws or hangs is logged and ignored. */
export interface Hooks {
  /** Return false to postpone a restart. It is asked again in 30 s. */
  shouldRestart?(restart: Restart): boolean | Promise<boolean>
  /** Runs once the process is quiet, for 5 s at most. */
  beforeRestart?(restart: Restart): unknown
  /** Runs before the exit, once the wait for jobs is over. A job that ignores its abort goes back to its queue afterwards. */
  onShutdown?(): unknown
  /** Your own liveness check. Return false, or throw, to fail it. */
  livenessCheck?(): boolean | Promise<boolean>
  /** Called whenever a finished job or probe job shows that the process is alive. */
  onProof?(proof: GuardEvents['proof']): unknown
}

export interface GuardOptions extends SettingOptions, Hooks {
  logger?: Logger
  /** For queue libraries that heroku-jobs does not know. */
  // biome-ignore lint/suspicious/noExplicitAny: each adapter has a target type of its own
  adapters?: QueueAdapter<any>[]
}

export interface GuardEvents {
  state: { state: State; previous: State }
  /** The guard has decided to restart. It also fires in a dry run. */
  restart: Restart
  /** A job was interrupted too often, and is no longer retried. `jobs:interrupted` lists it. */
  interrupted: { queue: string; id: string; name: string; runs: number }
  /** A job failed with no attempt left. */
  exhausted: { queue: string; id: string; name: string; attempts: number; error: Error }
  proof: { by: 'job' | 'probe' }
}

export type Listener<Name extends keyof GuardEvents> = (event: GuardEvents[Name]) => unknown

export interface Guard {
  readonly state: State
  /** Takes no new job until `resume()`. Resolves when the running ones have finished, or on resuming. */
  quiet(): Promise<void>
  resume(): void
  /** Shuts down gracefully as on SIGTERM, and closes the guarded workers, but does not exit. */
  close(): Promise<void>
  /** Makes each call of `handler` a job: memory is checked after it, and restarts wait for it. */
  wrap<Arguments extends unknown[], Result>(
    name: string,
    handler: (...all: Arguments) => Result,
  ): (...all: Arguments) => Promise<Awaited<Result>>
  /**
   * For a loop that fetches its own jobs. Waits while the process is quiet, or a wrapped job of that name would not
   * fit in memory. False means that it is stopping.
   */
  mayTakeJob(name?: string): Promise<boolean>
  on<Name extends keyof GuardEvents>(name: Name, listener: Listener<Name>): Guard
  once<Name extends keyof GuardEvents>(name: Name, listener: Listener<Name>): Guard
  off<Name extends keyof GuardEvents>(name: Name, listener: Listener<Name>): Guard
}
