// A guarded worker, as one of our own adapters tells of it, and what the guard offers that adapter.
import type { Answer } from '../../redis/answers.js'
import type { Store } from '../../redis/store.js'
import type { QueueAddress, QueueDepth } from '../fleet/queues.js'
import type { Admission } from './admission.js'
import type { Job, Jobs } from './job.js'
import type { Attachment } from './queue-adapter.js'

export interface Adapter<Target = unknown, Result = Attached | AttachedServer> {
  name: string
  /** It stands for an adapter of the app's own. */
  isOwn?: true
  /** What is really guarded, where two targets can stand for one thing. */
  subjectOf?(target: Target): object
  /** Tells `checkpoint` where its jobs are kept. It changes no behaviour, and is called with the guard disabled too. */
  introduce?(target: Target): void
  attach(target: Target, guard: GuardForAdapters): Result
}

/** What it lacks of these capabilities, the guard does without. */
export interface Attached extends Attachment {
  isClosed?(): boolean
  /** In place of a short quiet at boot, which would cost it a whole polling interval. */
  fetchAfter?(heard: Promise<void>): void
  tracking?: Tracking
  closing?: Closing
  locks?: Locks
  depth?: Depth
  /** Called once, by the liveness check. */
  health?(): HealthChecks
}

/** How much of the worker the guard sees. */
export interface Tracking {
  /** Why there are jobs that the guard does not track or cannot hold back, with the fix. */
  unseen(): string | undefined
  /** False for a queue that the app only adds jobs to, so far. */
  hasWorker?(): boolean
  /** It has nothing but `unseen` to offer, and gives way to an adapter of the app's own. */
  isLeftToLibrary?: boolean
  /** `unseen` does not hold for an app that reports its jobs itself. */
  needsWrap?: boolean
  /** What this release or back end lacks and another has, a sentence each. The doctor warns of these. */
  gaps?: string[]
}

export interface Closing {
  /** An app that is still shutting down may add jobs with it, or record their results, and so closes it itself. */
  staysOpenForApp: boolean
  /** The only code that we can stop by force. */
  killSandboxes?(): void
}

export interface Locks {
  /** How long the event loop can stand still before a running job may lose its lock. */
  slackMs(): number
  recovery?: Recovery
  /** For a library whose own limit on stalls we lift. */
  stallLimit?: { update(): void; dryRun: string }
}

/** For a library whose jobs wait for a lock to run out when their process dies. */
export interface Recovery {
  /** As in a holder. */
  queue: string
  holder(): Promise<LockOwner>
  /** The queue shows that worker at work, or connected, later than its process was last heard of. */
  showLife(holder: LockOwner, silentMs: number): Promise<Answer>
  /** Only for a worker that is dead. `known` are ids that it ran at the time `at`, whose locks may have run out. */
  takeBack(holder: LockOwner, known: string[], at: number): Promise<{ id: string; name: string }[]>
}

export interface Depth {
  /** Its queue's prefix in Redis. */
  prefix?: string
  address(): Promise<QueueAddress>
  /** For one that has no `queue`: the queues that it works. They share its slots, unless each has `slots`. */
  queues?(): { name: string; slots?: number }[]
  /** The app has paused it. */
  isPaused?(): boolean
  /** On Postgres that may bring other queues too. */
  read(): Promise<QueueDepth[]>
}

export interface HealthChecks {
  /** Why its connection cannot write to Redis, where a new one can. */
  stuckClient(patienceMs: number): Promise<string | undefined>
  /** Sends a job through a queue of this name and works it. */
  probe?(prefix: string, instance: string): Promise<void>
  /** Why it cannot take a job, if it has been so for `patienceMs`. */
  diagnose?(patienceMs: number): Promise<string | undefined>
}

/** One guarded HTTP server. It cannot be made quiet, since the router would keep sending it requests. */
export interface AttachedServer {
  isListening(): boolean
  isClosed(): boolean
  /** Stops accepting connections, and lets requests end. */
  beginShutdown(timeoutMs: number): Promise<void>
  close(): Promise<unknown>
  /** We found it, so the app has not said that it is what the process is for. */
  wasFound?: boolean
}

/** The last run of a job that has been killed before. */
export interface LastTry {
  isAlone: boolean
  end(): void
}

/** What a feature decides, and hears, of jobs whose runs were interrupted. */
export interface InterruptionRules {
  /** True if that process is known to run, even with its event loop blocked. */
  isAlive(processId: string): Promise<boolean>
  /** `libraryRuns` is what the app's own options would allow. It raises the default, and no other limit. */
  maxInterruptions(jobName: string, libraryRuns: number): number
  /** Waits until the process has no other job, if that can be had. */
  beginLastTry(job: { name: string; id: string }, waitedMs: number): Promise<LastTry | 'later'>
  /** True if a copy of the job is kept. */
  onSetAside(job: InterruptedJob): Promise<boolean>
  /** A job that was set aside is running again, whoever retried it. */
  onRetried(job: Pick<InterruptedJob, 'queue' | 'id'>): void
  /** `stall` is the job's stall count when that run began. */
  onLostLock(job: Pick<InterruptedJob, 'queue' | 'id' | 'name'>, run: { stall: number; lockMs: number }): void
}

/** Nothing that an adapter tells here can come back as an error. */
export interface GuardForAdapters extends Jobs, InterruptionRules, Pick<Admission, 'turnFor' | 'mayHold'> {
  dyno(): string
  processId(): string
  store(): Store | undefined
  isDryRun(): boolean
  isQuiet(): boolean
  /** Set while the process waits for its first orders. */
  firstOrders(): Promise<unknown> | undefined
  /** Hands back a job whose code has not started. False if it must start after all. */
  turnAway(job: Job): Promise<boolean>
  /** Makes that worker alone quiet, until the promise settles. */
  holdUntil(attached: Attached, end: Promise<unknown>): void
  /** Undefined until the process is told to stop. */
  shutdown(): 'ours alone' | "the app's too" | undefined
  /** How long a library's own abort must wait, from the start of a shutdown. For ever, if our timeout brings one. */
  abortAfterMs(): number
  /** False where no feature sets a job aside, so that its library's own limit on stalls must stand. */
  readonly setsJobsAside: boolean
  /** `isListed` if `jobs:dead` can show it. */
  onExhausted(job: { queue: string; id: string; name: string; attempts: number; error: Error }, isListed: boolean): void
  /** What was closed works again. */
  onReopened(library: string, attached: Attached): void
  /** The result is called just before each job is sent to it. */
  onSandbox(sandbox: Sandbox): (job: { name: string; queue?: string }) => void
  /** `what` finishes "The job would …". */
  onDryRun(job: { queue: string; id: string; name: string }, what: string): void
  onError(what: string, error: unknown): void
}

/** A process or thread that runs one job at a time for its worker. */
export interface Sandbox {
  /** A thread has none. */
  pid: number | undefined
  send(message: object): void
  onMessage(listener: (message: unknown) => void): void
  onExit(listener: () => void): void
}

export interface InterruptedRun {
  /**
   * `killed`: its process died. `crashed`: its sandbox did. `handed back`: we stopped waiting for it, or it failed in a
   * shutdown. `lost lock`: its process lived, but did not renew its lock.
   */
  ended: 'killed' | 'crashed' | 'handed back' | 'lost lock'
  /** What it threw. */
  error?: string
  /** For a run that the queue found stalled: the job's stall count when it began. */
  stall?: number
  /** When the end was noticed. */
  at: number
  dyno?: string
  /** It had the process to itself when it started. */
  alone?: boolean
  /** No other last try ran beside it. A stored run may say only `alone`. */
  isLastTry?: boolean
}

export interface InterruptedJob {
  queue: QueueAddress
  id: string
  name: string
  data: unknown
  options: object
  /** Tells this job from a later one with the same id. */
  createdAt: number
  setAsideAt: number
  runs: InterruptedRun[]
  /** It has no `data` and no `options`. */
  isBare?: boolean
}

/** A worker's locks in its queue. */
export interface LockOwner {
  name: string
  /** The start of the queue's keys. */
  queue: string
  /** The start of its lock tokens. */
  tokens: string
  lockMs: number
  /** Of its connection, as that Redis numbers it. */
  clientId?: number
  hasSandbox?: boolean
}
