// A guarded worker, as one of our own adapters tells of it, and what the guard offers that adapter.
import type { Answer } from '../fleet/answers.js'
import type { InterruptedJob } from '../fleet/interrupted.js'
import type { Holder } from '../fleet/lives.js'
import type { QueueDepth } from '../fleet/queue-reports.js'
import type { QueueAddress } from '../fleet/queues.js'
import type { Attachment } from './adapter.js'
import type { Jobs } from './job.js'

export interface Adapter<Target = unknown, Result = Attached | AttachedServer> {
  name: string
  /** Unset in an app's own, which is given only a `JobRunner`. */
  isBuiltIn?: true
  matches(target: unknown): boolean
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
  health?: Health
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
  missingFeatures?: string[]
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
  holder(): Promise<Holder>
  /** The queue shows that worker at work, or connected, later than its process was last heard of. */
  showLife(holder: Holder, silentMs: number): Promise<Answer>
  /** Only for a worker that is dead. `known` are ids that it ran at the time `at`, whose locks may have run out. */
  takeBack(holder: Holder, known: string[], at: number): Promise<{ id: string; name: string }[]>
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

export interface Health {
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

/** What is told to an observer here cannot come back as an error. */
export interface GuardForAdapters extends Jobs {
  dyno(): string
  processId(): string
  isDryRun(): boolean
  /** Undefined until the process is told to stop. */
  shutdown(): 'ours alone' | "the app's too" | undefined
  /** How long a library's own abort must wait, from the start of a shutdown. For ever, if our timeout brings one. */
  abortAfterMs(): number
  /** True if that process is known to run, even with its event loop blocked. */
  isAlive(processId: string): Promise<boolean>
  /** `libraryRuns` is what the app's own options would allow. It raises the default, and no other limit. */
  maxInterruptions(jobName: string, libraryRuns?: number): number
  /** Waits until the process has no other job, if that can be had. Undefined if the job must come back later. */
  beginLastTry(job: { name: string; id: string }, waitedMs: number): Promise<LastTry | undefined>
  /** True if the guard has kept a copy of the job. */
  onSetAside(job: InterruptedJob): Promise<boolean | undefined>
  /** A job that was set aside is running again, whoever retried it. */
  onRetried(job: Pick<InterruptedJob, 'queue' | 'id'>): void
  /** `stall` is the job's stall count when that run began. */
  onLostLock(job: Pick<InterruptedJob, 'queue' | 'id' | 'name'>, run: { stall: number; lockMs: number }): void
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
