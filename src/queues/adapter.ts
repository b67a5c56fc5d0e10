import type { Answer } from '../fleet/answers.js'
import type { InterruptedJob } from '../fleet/interrupted.js'
import type { Holder } from '../fleet/lives.js'
import type { QueueDepth } from '../fleet/queue-reports.js'
import type { QueueAddress } from '../fleet/queues.js'

/** Adds support for one queue library to `guard`. Pass your own in the `adapters` option. */
export interface QueueAdapter<Target = unknown> {
  /** The library's name, as logs and `jobs:ps` show it. */
  name: string
  matches(target: unknown): boolean
  /** @internal What is really guarded, where two targets can stand for one thing. */
  subjectOf?(target: Target): object
  /** @internal Tells `checkpoint` where its jobs are kept. It changes no behaviour, and is called with the guard disabled too. */
  introduce?(target: Target): void
  attach(target: Target, jobs: JobRunner): Attachment
}

export interface JobRunner {
  /**
   * Runs one job under the guard, and settles as `work` does. If the job is returned to its queue, this rejects with
   * the job's `handedBackError`, or else never settles, so that the library records no result.
   */
  run<Result>(job: GuardedJob, work: () => Result | Promise<Result>): Promise<Result>
}

export interface GuardedJob {
  name: string
  id?: string
  queue?: string
  /** Fires the job's abort signal. It has a reason unless the process is shutting down. */
  abort?(reason?: Error): void
  /** Puts the job back at the head of its queue, with its attempts untouched. If it rejects, the run goes on as before. */
  handBack?(): Promise<unknown>
  handedBackError?(): Error
  /** @internal False if its code never asked for the signal that `abort` fires. */
  hasSignal?: boolean
  /** @internal A hand-back that keeps its reason with the job. False if the job stays with its library. */
  interrupt?(why: Interruption): Promise<boolean>
  /** @internal The error is the job's own decision, or its library's timeout, so it stands even in a shutdown. */
  isFinal?(error: unknown): boolean
  /** @internal The error only tells the library to run the job later. */
  isPostponedBy?(error: unknown): boolean
  /** @internal When it was added, or its delay ended. Only its first run has this. */
  addedAt?: number
  /** @internal If this run fails, its library will run it again. */
  hasAttemptsLeft?: boolean
  /** @internal How many jobs this run is, where that is more than one. */
  size?: number
  /** @internal No restart for memory may interrupt this run. */
  mustFinish?: boolean
  /** @internal The app's options forbid a second run. So it is never aborted or handed back, unless at a checkpoint. */
  runsOnce?: boolean
  /** @internal For such a job at the end of a shutdown: its library stops waiting for it, and it stays where it is or fails. */
  abandon?(): Promise<unknown>
  /** @internal Runs between a success and its library's hearing of it. It never rejects. */
  beforeSuccess?(now: number): Promise<void> | undefined
  /** @internal Runs between a failure and its library's hearing of it. It always rejects. */
  beforeFailure?(error: unknown): Promise<never>
  /** @internal A request, which a quiet process goes on serving. */
  isRequest?: boolean
  /** @internal True of the object that its library gave to the app. */
  isFor?(given: object): boolean
  /** @internal False where a stop at a checkpoint would cost something, so that only an interruption may cause one. */
  canStop?: boolean
  /** @internal Asked just before such a stop, where its queue may refuse to take it back. */
  canGoBack?(): Promise<boolean>
  /** @internal Set by the guard. A batch may have several. */
  checkpoints?: RunCheckpoint[]
  /** @internal A new cursor is stored. */
  onProgress?(): Promise<unknown>
  /** @internal False while the app's code for it is not tracked. */
  canTimeOut?: boolean
  /** @internal `fail` follows, so a result that comes before it must not be recorded. */
  onTimeOut?(): void
  /** @internal Has the library record this failure, and drop the code's own result. For those that a rejection misses. */
  fail?(error: Error): Promise<unknown>
}

/** @internal A checkpoint, as its run sees it. Another copy of the package may have made it, so these names stay. */
export interface RunCheckpoint {
  /** By `performance.now()`. */
  readonly savedAt: number | undefined
  /** The last cursor, as JSON. */
  readonly json: string | undefined
  /** What `save` threw, if that is why the run has ended. `error` is what the run threw. */
  stopBehind(error?: unknown): Stop | undefined
  /** Stores the last cursor, unless the job is done. No later `save` counts. False if the job is no longer ours. */
  end(isDone?: boolean): Promise<boolean>
}

/** @internal */
export interface Stop extends Error {
  isLost?: boolean
}

/** @internal */
export function stopBehind({ checkpoints = [] }: GuardedJob, error?: unknown): Stop | undefined {
  return checkpoints.map((checkpoint) => checkpoint.stopBehind(error)).find(Boolean)
}

/** @internal */
export interface Interruption {
  /** What the job threw, if it ended. */
  error?: unknown
  /** It threw before we aborted it. */
  hasFailed?: boolean
  isForMemory?: boolean
  /** It stopped between two items, so nothing is noted against it. */
  isAtCheckpoint?: boolean
  /** A developer stopped it, so it does not count towards setting the job aside. */
  isUncounted?: boolean
  /** It may be running elsewhere, so it is not moved. True then means that its result is dropped. */
  isLost?: boolean
}

/** One guarded worker or queue. */
export interface Attachment {
  /** The queue's name. */
  queue?: string
  concurrency(): number
  /** From this call on, no job may start. */
  quiet(): void
  resume(): void
  /** @internal In place of a short quiet at boot, which would cost it a whole polling interval. */
  fetchAfter?(heard: Promise<void>): void
  /** True while the library is fetching a job or recording a result. */
  isSettling?(): boolean
  /** Called once no job runs. `force` is set if some were returned to their queue, or never ended. */
  close(force: boolean): Promise<unknown>
  /** @internal In place of `close`, for what an app that is still shutting down may add jobs with. */
  leaveOpen?(force: boolean): unknown
  /** What the library cannot do, a sentence each. Commands show these. */
  limits?: string[]
  /** @internal What this release or back end lacks and another has, a sentence each. The doctor warns of these. */
  missingFeatures?: string[]
  /** @internal Why there are jobs that the guard does not track or cannot hold back, with the fix. */
  unseen?(): string | undefined
  /** @internal It has nothing but `unseen` to offer, and gives way to an adapter of the app's own. */
  isLeftToLibrary?: boolean
  /** @internal `unseen` does not hold for an app that reports its jobs itself. */
  needsWrap?: boolean
  /** @internal Called when options have been added. */
  onSettings?(): void
  /** @internal What it would change in its library, but for a dry run. */
  dryRun?: string
  /** @internal False for a queue that the app only adds jobs to, so far. */
  hasWorker?(): boolean
  /** @internal */
  isClosed?(): boolean
  /** @internal */
  address?(): Promise<QueueAddress>
  /** @internal */
  locks?: Locks
  /** @internal How long the event loop can stand still before a running job may lose its lock. */
  lockSlackMs?(): number
  /** @internal Its queue's prefix in Redis. */
  prefix?: string
  /** @internal For one that has no `queue`: the queues that it works. They share its slots, unless each has `slots`. */
  queues?(): { name: string; slots?: number }[]
  /** @internal The app has paused it. */
  isPaused?(): boolean
  /** @internal Reads its queue. On Postgres that may bring other queues too. */
  depths?(): Promise<QueueDepth[]>
  /** @internal Sends a job through a queue of this name and works it. */
  probe?(prefix: string, instance: string): Promise<void>
  /** @internal Why it cannot take a job, if it has been so for `patienceMs`. */
  diagnose?(patienceMs: number): Promise<string | undefined>
  /** @internal Why its connection cannot write to Redis, where a new one can. */
  stuckClient?(patienceMs: number): Promise<string | undefined>
}

/** @internal */
export interface ServerAdapter extends Omit<QueueAdapter, 'attach'> {
  attach(target: unknown, requests: JobRunner): ServerAttachment
}

/** @internal One guarded HTTP server. It cannot be made quiet, since the router would keep sending it requests. */
export interface ServerAttachment {
  isListening(): boolean
  isClosed(): boolean
  /** Stops accepting connections, and lets requests end. */
  beginShutdown(timeoutMs: number): Promise<void>
  close(): Promise<unknown>
  /** We found it, so the app has not said that it is what the process is for. */
  wasFound?: boolean
}

/** @internal */
export type Adapter = QueueAdapter | ServerAdapter

/** @internal For a library whose jobs wait for a lock to run out when their process dies. */
export interface Locks {
  /** As in a holder. */
  queue: string
  holder(): Promise<Holder>
  /** The queue shows that worker at work, or connected, later than its process was last heard of. */
  showLife(holder: Holder, silentMs: number): Promise<Answer>
  /** Only for a worker that is dead. `known` are ids that it ran at the time `at`, whose locks may have run out. */
  takeBack(holder: Holder, known: string[], at: number): Promise<{ id: string; name: string }[]>
}

/** @internal The last run of a job that has been killed before. */
export interface LastTry {
  isAlone: boolean
  end(): void
}

/** @internal What the guard offers its own adapters. */
export interface GuardForAdapters extends JobRunner {
  dyno(): string
  processId(): string
  /** True if that process is known to run, even with its event loop blocked. */
  isAlive(processId: string): Promise<boolean>
  /** `libraryRuns` is what the app's own options would allow. It raises the default, and no other limit. */
  maxInterruptions(jobName: string, libraryRuns?: number): number
  /** Waits until the process has no other job, if that can be had. Undefined if the job must come back later. */
  beginLastTry(job: { name: string; id: string }, waitedMs: number): Promise<LastTry | undefined>
  onSetAside(job: InterruptedJob): Promise<void>
  /** A job that was set aside is running again, whoever retried it. */
  onRetried(job: Pick<InterruptedJob, 'queue' | 'id'>): void
  /** `stall` is the job's stall count when that run began. */
  onLostLock(job: Pick<InterruptedJob, 'queue' | 'id' | 'name'>, run: { stall: number; lockMs: number }): void
  onExhausted(job: { queue: string; id: string; name: string; attempts: number; error: Error }): void
  /** What was closed works again. The first release's guard lacks this. */
  onReopened?(library: string, attachment: Attachment): void
  /** The result is called just before each job is sent to it. The first release's guard lacks this. */
  onSandbox?(sandbox: Sandbox): (job: { name: string; queue?: string }) => void
  /** Earlier releases' guards lack these two. */
  isDryRun?(): boolean
  /** `what` finishes "The job would …". */
  onDryRun?(job: { queue: string; id: string; name: string }, what: string): void
  onError(what: string, error: unknown): void
}

/** @internal A process or thread that runs one job at a time for its worker. */
export interface Sandbox {
  /** A thread has none. */
  pid: number | undefined
  send(message: object): void
  onMessage(listener: (message: unknown) => void): void
  onExit(listener: () => void): void
}

export function hasMethods(target: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (target as Record<string, unknown> | undefined)?.[name] === 'function')
}

/** The first prototype of the chain to have this method: the library's own, where the app has a subclass. */
export function ownerOf(instance: object, method: string): object {
  let owner = instance
  while (hasMethods(Object.getPrototypeOf(owner), method)) owner = Object.getPrototypeOf(owner)
  return owner
}

/** By name, so that no library's class need be imported. A subclass has a name of its own. */
export function isErrorOf(error: unknown, name: RegExp): boolean {
  if (typeof error !== 'object' || error === null) return false
  return (
    name.test(String((error as Error).name)) ||
    name.test(error.constructor?.name) ||
    isErrorOf(Object.getPrototypeOf(error), name)
  )
}
