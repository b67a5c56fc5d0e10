// The jobs that run in this process. `run` is on every job's path, so it does little.
import { AsyncLocalStorage } from 'node:async_hooks'
import { clip } from '../../base/text.js'
import type { RunningJob } from '../../fleet/registry.js'
import type { GuardedJob, JobRunner } from '../../queues/adapter.js'

import { Chain, type Link } from './chain.js'

interface Run extends Link<Run> {
  job: GuardedJob
  startedAt: number
  reject(error: unknown): void
  isAborted: boolean
  handingBack: Promise<void> | undefined
}

export interface JobListeners {
  /** Called once, before the first job starts. */
  beforeFirst(): void
  /** A promise from it holds the job's result back, so that its queue fetches no next job meanwhile. */
  afterEach(name: string, now: number): Promise<unknown> | undefined
  onError(what: string, error: unknown): void
}

export class RunningJobs implements JobRunner {
  finished = 0
  handedBack = 0
  lastFinishedAt = 0
  readonly #runs = new Chain<Run>()
  #requests = 0
  #hasStarted = false
  #context: AsyncLocalStorage<Run> | undefined

  constructor(private readonly listeners: JobListeners) {}

  /** Jobs and requests. */
  get busy(): number {
    return this.#runs.size
  }

  get busyWithJobs(): number {
    return this.#runs.size - this.#requests
  }

  run<Result>(job: GuardedJob, work: () => Result | Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      if (!this.#hasStarted) {
        this.#hasStarted = true
        this.listeners.beforeFirst()
      }
      const run: Run = {
        job,
        startedAt: Date.now(),
        reject,
        isAborted: false,
        handingBack: undefined,
        before: undefined,
        after: undefined,
      }
      this.#runs.add(run)
      if (job.isRequest) this.#requests++
      let result: Result | Promise<Result>
      try {
        result = this.#context ? this.#context.run(run, work) : work()
      } catch (error) {
        result = Promise.reject(error)
      }
      Promise.resolve(result).then(
        (value) => this.#end(run, resolve, value),
        // What a job throws because we aborted it is no failure.
        (error) => (run.isAborted && job.handBack ? this.#handBack(run) : this.#fail(run, error)),
      )
    })
  }

  names(): string[] {
    return Array.from(this.#runs, (run) => run.job.name)
  }

  /** Oldest first. */
  list(most = Number.POSITIVE_INFINITY): RunningJob[] {
    return [...this.#runs].slice(0, most).map(describe)
  }

  /** Makes `current` work. It slows every promise in the process, so it is off until asked for. */
  trackCurrent(): void {
    this.#context ??= new AsyncLocalStorage()
  }

  /** The job whose code is running at this instant. */
  current(): RunningJob | undefined {
    const run = this.#context?.getStore()
    return run && [...this.#runs].includes(run) ? describe(run) : undefined
  }

  abortAll(): void {
    for (const run of this.#runs) {
      run.isAborted = run.job.abort !== undefined
      try {
        run.job.abort?.()
      } catch (error) {
        this.listeners.onError('abort a job', error)
      }
    }
  }

  get hasAborted(): boolean {
    return [...this.#runs].some((run) => run.isAborted)
  }

  /** Newest first, so that the oldest ends up at the head of its queue. */
  async handBackAll(): Promise<void> {
    await Promise.all([...this.#runs].reverse().map((run) => run.job.handBack && this.#handBack(run)))
  }

  #fail(run: Run, error: unknown): void {
    const { job, reject } = run
    this.#end(run, job.beforeFailure ? () => void job.beforeFailure?.(error).catch(reject) : reject, error)
  }

  #end<Value>(run: Run, settle: (value: Value) => void, value: Value): void {
    if (run.handingBack) return
    this.#runs.delete(run)
    this.finished++
    const now = Date.now()
    if (run.job.isRequest) this.#requests--
    else this.lastFinishedAt = now
    let held: Promise<unknown> | undefined
    try {
      held = this.listeners.afterEach(run.job.name, now)
    } catch (error) {
      this.listeners.onError('check memory', error)
    }
    if (held) void held.then(() => settle(value))
    else settle(value)
  }

  #handBack(run: Run): Promise<void> {
    run.handingBack ??= (async () => {
      try {
        await run.job.handBack?.()
        this.handedBack++
      } catch (error) {
        this.listeners.onError(
          `hand back the job ${run.job.id}, which its queue will recover when its lock runs out`,
          error,
        )
      }
      this.#runs.delete(run)
      if (run.job.handedBackError) run.reject(run.job.handedBackError())
    })()
    return run.handingBack
  }
}

function describe({ job, startedAt }: Run): RunningJob {
  return {
    name: clip(String(job.name), 200),
    id: job.id && clip(job.id, 200),
    queue: job.queue,
    ageMs: Date.now() - startedAt,
  }
}
