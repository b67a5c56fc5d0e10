// A job, as one of our own adapters tells of it. An adapter only translates: a job began, its code ended, do this ending.
import type { Code } from './ending.js'

export interface Jobs {
  /** A job began, and `work` settles when its code has ended. */
  run(job: Job, library: Library, work: () => unknown): void
  /** The same, for an adapter that tells the run itself when the code has ended. */
  begin(job: Job, library: Library, start: (run: RunView) => void): void
}

/** Hears what it may record, once. That can be in the very call that tells of the code's end. */
export interface Library {
  resolve(value: unknown, run: RunView): void
  /** With `LET_GO` it must record nothing. */
  reject(error: unknown, run: RunView): void
}

export interface RunView {
  /** By the steady clock. The second is set before its library is told, unless that is with `LET_GO`. */
  readonly startedAt: number
  readonly endedAt: number
  returned(value?: unknown): void
  threw(error: unknown): void
  /** For a library that cannot wait for the guard's decision. True if it must not record what the code has done. */
  overrules(code: 'returned' | 'threw', error?: unknown): boolean
}

/** All that a feature sees of a job. */
export interface JobFacts {
  readonly name: string
  readonly id?: string
  readonly queue?: string
  /** How many jobs this run is, where that is more than one. */
  readonly size?: number
  /** The date at which it was added, or its delay ended. Only its first run has this. */
  readonly addedAt?: number
  /** If this run fails, its library will run it again. */
  readonly hasAttemptsLeft?: boolean
  /** A sentence that tells where the error of a run that was handed back can be read. */
  readonly whereErrorIs?: string
  /** A request, which a quiet process goes on serving. */
  readonly isRequest?: boolean
}

export interface Job extends JobFacts {
  /** Its options forbid a second run. So it is never aborted or handed back, unless at a checkpoint. */
  readonly runsOnce?: boolean
  /** No restart for memory may interrupt this run. */
  readonly mustFinish?: boolean
  /** False while we would not see its code end. */
  readonly canTimeOut?: boolean
  /** For an error that is more than a failure to its library. */
  meaningOf?(error: unknown): Extract<Code, 'refused a retry' | 'postponed itself' | 'crashed'> | undefined
  readonly signal?: Signal
  readonly endings?: QueueEndings
  readonly checkpoints?: Checkpoints
}

export interface Signal {
  /** It has a reason unless the process is shutting down. */
  abort(reason?: Error): void
  /** A shutdown has fired it, and the job's code has asked for it. */
  readonly wasHeard: boolean
}

/** Each acts only while the job is ours. After `LET_GO` they still work, even if the app has closed its library. */
export interface QueueEndings {
  /** False if its queue does not take it back. */
  handBack(why: Interruption): Promise<boolean>
  /** Records a failure of our making. Without this, the app's own code gets it as a rejection, and at once. */
  fail?(error: Error): Promise<unknown>
  /** For a library that would take hours to notice that the run is over. */
  abandon?(error: Error): Promise<unknown>
  /** Keeps the job from stalling, after `LET_GO`. */
  renew?(): Promise<unknown>
  /** Its library may take `LET_GO` for the hand-back itself, so it gets none before that. Nor is it closed until then. */
  readonly keepsLibraryWaiting?: boolean
}

export interface Interruption {
  /** What the job threw, if it did. */
  error?: unknown
  /** It threw with no abort of ours. */
  hasFailed?: boolean
  hasCrashed?: boolean
  isForMemory?: boolean
  /** It stopped between two items, or a developer stopped it. So it does not count towards setting the job aside. */
  isUncounted?: boolean
}

export interface Checkpoints {
  /** True of the object that its library gave to the app. */
  isFor(given: object): boolean
  /** False where a stop would cost something, so that only an interruption may cause one. */
  readonly canStop?: boolean
  /** Asked just before a stop, where its queue may refuse to take it back. */
  canGoBack?(): Promise<boolean>
  /** A new cursor is stored. */
  onProgress?(): Promise<unknown>
}
