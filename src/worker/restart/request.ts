// What a cause asks for, and the parts of the guard that its restart works with.
import type { Changes, Clock } from '../../base/time.js'
import type { AwaitedJobs } from '../../fleet/awaited-jobs.js'
import type { Coordinator } from '../../fleet/coordinator.js'
import type { Step } from '../../fleet/drills.js'
import type { Cause } from '../../fleet/orders.js'
import type { ProcessRecord } from '../../fleet/registry.js'
import type { Findings } from '../../leaks/findings.js'
import type { ManagerLink } from '../../manager/channel/link.js'
import type { Step as MemoryStep } from '../../memory/timeline.js'
import type { Machine } from '../../platform/machine.js'
import type { CallFailure } from '../../restart/call-once.js'
import type { Outcome, Terms } from '../../restart/policy.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { Workload } from '../jobs/workload.js'
import type { Config } from '../process/config.js'
import type { AppHooks } from '../process/hooks.js'
import type { KillLine } from '../process/kill-line.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'
import type { Boots } from './boots.js'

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
  passed(step: Step): void
  refused(failure: CallFailure): void
  ended(outcome: Outcome): void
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
  boots: Pick<Boots, 'isLast'>
  manager: ManagerLink | undefined
  coordinator: Coordinator
  machine: Machine
  clock: Clock
  /** Of this process's jobs while it is quiet, and of its siblings. */
  changes: Changes
  siblings(): ProcessRecord[]
  findings(): Promise<Findings | undefined>
  mainStep(): MemoryStep | undefined
  /** Shuts down and exits. `dyno` takes a manager and its other children along. */
  exit(scope: 'in place' | 'process' | 'dyno'): void
}
