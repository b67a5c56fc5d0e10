// One attempt at a restart: what a cause asks for, and what the steps work with.
import type { Cause } from '../../fleet/orders.js'
import type { ProcessRecord } from '../../fleet/registry.js'
import type { Store } from '../../fleet/store.js'
import type { Suspect } from '../../leaks/suspects.js'
import type { ManagerLink } from '../../manager/channel/link.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { Workload } from '../jobs/workload.js'
import type { Config } from '../process/config.js'
import type { Restart } from '../process/guard-types.js'
import type { AppHooks } from '../process/hooks.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'

export interface RestartRequest {
  cause: Cause
  /** False once the cause has passed. */
  stands(): boolean
  /** Close to the quota, a restart waits for nothing. */
  isUrgent(): boolean
  /** Under `heroku-jobs run`, replacing this process alone may do. */
  mayRecycle?: boolean
  /** How long it waits while a sibling holds the mutex; for ever by default. */
  followMs?: number
}

export interface RestartNeeds {
  config: Config
  log: ProcessLog
  hooks: Pick<AppHooks, 'call' | 'emit'>
  state: ProcessState
  jobs: Pick<RunningJobs, 'busyWithJobs'>
  workload: Pick<Workload, 'isIdle' | 'servers'>
  manager: ManagerLink | undefined
  store(): Store | undefined
  siblings(): ProcessRecord[]
  suspects(): Promise<Suspect[]>
  /** Shuts down and exits. `dyno` takes a manager and its other children along. */
  exit(scope: 'process' | 'dyno'): void
}

export interface Attempt extends RestartRequest, RestartNeeds {
  /** Aborts when the process is stopping, which is how a restart that works ends. */
  signal: AbortSignal
  /** Call when the process is quiet, or has to wait: jobs that just ended may then go on. */
  decided(): void
}

/** For the app's hooks and listeners, and for the log. */
export function factsOf({ config, cause }: Pick<Attempt, 'config' | 'cause'>): Restart {
  const { kind, text, bytes, limitBytes } = cause
  return { dyno: config.me.dyno, cause: kind as Restart['cause'], reason: text, bytes, limitBytes }
}
