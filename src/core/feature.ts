// All that a feature may see and do. The core imports no feature: features/list.ts says what starts each one.

import type { Sample } from '../base/metrics.js'
import type { Store } from '../redis/store.js'
import type { FleetEvent } from './fleet/events.js'
import type { Orders } from './fleet/obey.js'
import type { Cause, LiveOrder } from './fleet/orders.js'
import type { Answerers } from './fleet/questions.js'
import type { ListedProcess, ProcessRecord } from './fleet/registry.js'
import type { Admission } from './jobs/admission.js'
import type { Attached, InterruptionRules, Sandbox } from './jobs/attached.js'
import type { EndedRuns } from './jobs/ended.js'
import type { JobFacts } from './jobs/job.js'
import type { RunFacts } from './jobs/run.js'
import type { RunningJobs } from './jobs/running-jobs.js'
import type { Workload } from './jobs/workload.js'
import type { Health, Metric } from './managed/channel.js'
import type { ManagerLink } from './managed/link.js'
import type { MemoryMeter } from './memory/meter.js'
import type { Config } from './process/config.js'
import type { AppHooks } from './process/hooks.js'
import type { ProcessLog } from './process/log.js'
import type { ProcessState } from './process/state.js'
import type { Explanation } from './restart/request.js'
import type { RestartRequests } from './restart/requests.js'

/** A feature's view of the core. It can read, take a hold and ask for a restart, but cannot reach a job's result. */
export interface Core {
  config: Omit<Config, 'add'>
  log: Pick<ProcessLog, 'say' | 'report' | 'writeText' | 'onError'>
  hooks: Pick<AppHooks, 'call' | 'emit' | 'has'>
  state: Pick<ProcessState, 'current' | 'holds' | 'isPausedFor' | 'pause' | 'endPause'>
  jobs: { readonly runs: readonly RunFacts[]; admission: Pick<Admission, 'waiting' | 'follow' | 'review'> } & Pick<
    RunningJobs,
    | 'busy'
    | 'busyWithJobs'
    | 'finished'
    | 'lastFinishedAt'
    | 'list'
    | 'tellEnded'
    | 'current'
    | 'trackCurrent'
    | 'sampleWork'
    | 'timeOut'
  >
  workload: {
    readonly guarded: readonly { library: string; attachment: WorkerFacts }[]
    readonly queues: readonly WorkerFacts[]
  } & Pick<
    Workload,
    'hadQueue' | 'takesJobs' | 'isReady' | 'isIdle' | 'mayTakeJob' | 'concurrency' | 'unseen' | 'addGap'
  >
  meter: Pick<
    MemoryMeter,
    | 'reading'
    | 'boot'
    | 'usage'
    | 'isBooting'
    | 'leftBytes'
    | 'isUrgent'
    | 'hasFreeMemory'
    | 'read'
    | 'refresh'
    | 'readOthers'
    | 'relatives'
  >
  restarts: Pick<RestartRequests, 'isOpenFor' | 'isUnderWay' | 'request'>
  orders: Pick<Orders, 'isInForce'>
  /** Set under `heroku-jobs run`. */
  manager: Pick<ManagerLink, 'briefing' | 'call'> | undefined
  store(): Store | undefined
  /** The dyno's other guarded processes. */
  siblings(): ProcessRecord[]
  /** The only way from one feature to another. */
  tell: Tell
  /** The guard's own state, which a search of the app's objects stays out of. */
  ownParts(): object[]
  /** A timer that ends with the guard. What `act` throws is logged. */
  every(ms: number, act: () => unknown): NodeJS.Timeout
  cancel(timer: NodeJS.Timeout | undefined): void
  /** For any other callback of a feature's, which would otherwise crash the app. */
  safely<All extends unknown[]>(act: (...all: All) => unknown): (...all: All) => void
}

export type WorkerFacts = Pick<Attached, 'queue' | 'concurrency' | 'tracking' | 'locks' | 'depth' | 'health'>

/** What a feature may listen to. If a listener throws or rejects, that is logged, and it counts as having no answer. */
export interface Feature extends Partial<InterruptionRules> {
  /** When the guard starts, and again whenever options or workers are added. */
  update?(): void
  /** The guard is closing. */
  stop?(): unknown
  /** About once a second. These runs all ended within the second of `at`, by the steady clock. */
  onEnded?(all: readonly EndedRuns[], at: number): void
  /** Memory was read, perhaps just after a job. The regular check, and a garbage collection, are each a point. */
  onReading?(isPoint: boolean, ended?: JobFacts): void
  /** Each decision that is reported. */
  onEvent?(event: FleetEvent): void
  /** An order of a kind that the core does not carry out. */
  onOrder?(order: LiveOrder): void
  /** Memory has risen or fallen by much, between two beats. */
  onMemoryMoved?(): void
  /** Just before the record is written. */
  onBeat?(record: ProcessRecord): void
  onSiblingDied?(): void
  /** The result is called just before each job is sent to that sandbox. */
  onSandbox?(sandbox: Sandbox): (job: { name: string; queue?: string }) => void
  sandboxPids?(): number[]
  /** What running jobs will give back, which is no reason for a restart. */
  passingBytes?(isOverLimit: boolean): number
  /** The queues whose free slots wait for memory. */
  throttledQueues?(): (string | undefined)[]
  addToRecord?(): Partial<ProcessRecord>
  /** For commands that ask this process a question. */
  answerers?(): Answerers
  explainRestart?(cause: Cause): Promise<Explanation | undefined>
  measure?(): Promise<Sample[]>
  prometheusMetrics?(): Promise<Metric[]>
  health?(): Promise<Health>
}

type Listened<Name extends keyof Feature> = NonNullable<Feature[Name]>
type Answered<Result> = Result extends Promise<infer Value> ? Promise<Value | undefined> : Result

/** Calls one listener of each feature that has it, and returns their answers. */
export type Tell = <Name extends keyof Feature>(
  name: Name,
  ...all: Parameters<Listened<Name>>
) => Answered<ReturnType<Listened<Name>>>[]

export interface ListedFeature {
  /** Finishes "Could not start the …". */
  name: string
  /** It starts once this holds. With neither this nor `startsFor`, it starts with the guard. */
  isOn?(core: Pick<Core, 'config' | 'hooks' | 'manager' | 'store' | 'workload'>): unknown
  /** Or when one of these listeners is first called. */
  startsFor?: (keyof Feature)[]
  load(): { start(core: Core): Feature }
}

/** What a feature keeps in Redis, for the budget. */
export interface Stored {
  keysOf(store: Store, live: ListedProcess[]): string[] | Promise<string[]>
  /** Ways to free space, the mildest first. */
  trims?: ((store: Store, excessBytes: number) => Promise<unknown>)[]
}
