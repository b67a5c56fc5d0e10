// What a cause asks for, and the parts of the guard that its restart works with.
import type { Changes, Clock } from '../../base/time.js'
import type { Machine } from '../../machine/file-lock.js'
import type { Coordinator } from '../fleet/coordinator.js'
import type { Cause } from '../fleet/orders.js'
import type { AwaitedJobs, ProcessRecord } from '../fleet/registry.js'
import type { Restart } from '../guard-types.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { Workload } from '../jobs/workload.js'
import type { ManagerLink } from '../managed/link.js'
import type { KillLine } from '../memory/meter.js'
import type { Config } from '../process/config.js'
import type { AppHooks } from '../process/hooks.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'
import type { CallFailure } from './call-once.js'
import type { RestartOutcome, Terms } from './policy.js'

export interface RestartRequest {
  cause: Cause
  /** False once the cause has passed. */
  isNeeded(): boolean
  /** Close to the quota, a restart waits for nothing. */
  isUrgent(): boolean
  /** The dyno is not close to its quota, so a long job may go on. */
  hasFreeMemory?(): boolean
  /** Makes `hasFreeMemory` exact, before jobs are interrupted on its word. */
  recheck?(): Promise<unknown>
  /** Under `heroku-jobs run`, replacing this process alone may do. */
  mayRecycle?: boolean
  /** How long it waits while a sibling holds the mutex; for ever by default. */
  followMs?: number
  terms?: Terms
  listener?: StepListener
}

/** Hears how a restart goes, as a drill does. */
export interface StepListener {
  passed(step: RestartStep): void
  refused(failure: CallFailure): void
  ended(outcome: RestartOutcome): void
}

/** A request that has been taken up. */
export interface Attempt extends RestartRequest {
  terms: Terms
  /** Aborts when the process is stopping, which is how a restart that works ends. */
  signal: AbortSignal
  /** Call when the process is quiet, or has to wait: jobs that just ended may then go on. */
  decided(): void
  /** Says what it waits for. The same cause is not heard again while the wait holds. */
  putOff(wait: JobWait): 'put off'
}

export interface JobWait extends AwaitedJobs {
  holds(): boolean
}

export interface RestartParts {
  config: Pick<Config, 'me' | 'settings' | 'limits' | 'platform' | 'restartsInPlace'>
  log: Pick<ProcessLog, 'say' | 'report' | 'onError'>
  hooks: Pick<AppHooks, 'call' | 'emit'>
  state: ProcessState
  jobs: Pick<RunningJobs, 'busyWithJobs' | 'list' | 'since' | 'hasOneThatMustFinish' | 'hasOneThatRunsOnce'>
  workload: Pick<Workload, 'isIdle' | 'servers' | 'unseen'>
  killLine: Pick<KillLine, 'isLastChanceTo'>
  boots: { readonly isLast: boolean }
  manager: ManagerLink | undefined
  coordinator: Coordinator
  machine: Machine
  clock: Clock
  /** Of this process's jobs while it is quiet, and of its siblings. */
  changes: Changes
  siblings(): ProcessRecord[]
  explain(cause: Cause): Promise<Explanation | undefined> | undefined
  /** Shuts down and exits. `dyno` takes a manager and its other children along. */
  exit(scope: 'in place' | 'process' | 'dyno'): void
}

export type RestartStep = 'mutex' | 'turn' | 'quiet' | 'idle' | 'API call' | 'SIGTERM' | 'exit'

/** What is known to leak or bloat. `words` go at the end of a log line. */
export type Explanation = Partial<Restart> & { words: string }
