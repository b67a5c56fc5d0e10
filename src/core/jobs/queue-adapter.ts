// What an app writes to add a queue library of its own. Our adapters have more to tell: see attached.ts and job.ts.

/** Adds support for one queue library to `guard`. Pass your own in the `adapters` option. */
export interface QueueAdapter<Target = unknown> {
  /** The library's name, as logs and `jobs:ps` show it. */
  name: string
  matches(target: unknown): boolean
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
  /** Fires the job's abort signal. It has a reason unless the process is shutting down. The job cannot succeed after it. */
  abort?(reason?: Error): void
  /** Puts the job back at the head of its queue, with its attempts untouched. If it rejects, the run goes on as before. */
  handBack?(): Promise<unknown>
  handedBackError?(): Error
}

/** One guarded worker or queue. */
export interface Attachment {
  /** The queue's name. */
  queue?: string
  concurrency(): number
  /** From this call on, no job may start. */
  quiet(): void
  resume(): void
  /** True while the library is fetching a job or recording a result. */
  isSettling?(): boolean
  /** Called once no job runs. `force` is set if some were returned to their queue, or never ended. */
  close(force: boolean): Promise<unknown>
  /** What the library cannot do, a sentence each. Commands show these. */
  limits?: string[]
}
