// Holds a library's fetches and its results, for libraries that give us no way of their own.
import { until } from '../base/time.js'
import { LET_GO } from '../core/jobs/ending.js'
import type { Job, Jobs, Library, RunView } from '../core/jobs/job.js'

/** A blocked fetch takes a job the moment that it is put back, and its reply needs a moment to reach us. */
const BOUNCE_MS = 100

/** Holds a library's fetch loop while the process is quiet, for libraries with no pause that is safe to use. */
export class Gate {
  #opened: Promise<void> | undefined
  #open: (() => void) | undefined

  get isShut(): boolean {
    return this.#opened !== undefined
  }

  shut(): void {
    this.#opened ??= new Promise((open) => {
      this.#open = open
    })
  }

  open(): void {
    this.#opened = undefined
    this.#open?.()
  }

  async pass(): Promise<void> {
    while (this.#opened) await this.#opened
  }
}

/** Counts a library's work in flight. */
export class InFlight {
  count = 0
  readonly #done = (): void => {
    this.count--
    this.onDone?.()
  }

  constructor(private readonly onDone?: () => void) {}

  add<Result>(work: Promise<Result>): Promise<Result> {
    this.count++
    work.then(this.#done, this.#done)
    return work
  }

  /** It stays in flight while one of our own `fetches` may be bringing the job again. */
  addPutBack<Result>(work: Promise<Result>, fetches: InFlight): Promise<Result> {
    void this.add(work.then(() => until(() => fetches.count === 0, { timeoutMs: BOUNCE_MS, everyMs: 1 })))
    return work
  }
}

/** The one way to hold back a result, for libraries that call the job's code themselves. */
export class HeldResult implements Library {
  /** True once the library may record the code's own result. False if it must record nothing, and free the slot. */
  hasStood: boolean | undefined
  #stands: Promise<boolean> | undefined
  #tell: ((stands: boolean) => void) | undefined
  #run: RunView | undefined
  #hasEnded = false

  /** `start` has the library call the code, where it has not yet. */
  constructor(
    jobs: Jobs,
    job: Job,
    start?: (held: HeldResult) => void,
    private readonly onVerdict?: (stands: boolean) => void,
  ) {
    jobs.begin(job, this, (run) => {
      this.#run = run
      start?.(this)
    })
  }

  /** Resolves with `hasStood`. Most results stand at once, and need no promise. */
  get stands(): Promise<boolean> {
    this.#stands ??= new Promise((tell) => {
      if (this.hasStood === undefined) this.#tell = tell
      else tell(this.hasStood)
    })
    return this.#stands
  }

  /** Only the first of these two counts. Call one when the code ends, even if the slot has been freed. */
  returned(): void {
    if (this.#endsNow()) this.#run?.returned()
  }

  threw(error: unknown): void {
    if (this.#endsNow()) this.#run?.threw(error)
  }

  isOverruled(code: 'returned' | 'threw', error?: unknown): boolean {
    return this.#run?.overrules(code, error) === true
  }

  resolve(): void {
    this.#decide(true)
  }

  reject(error: unknown): void {
    this.#decide(error !== LET_GO)
  }

  #endsNow(): boolean {
    const isFirst = !this.#hasEnded
    this.#hasEnded = true
    return isFirst
  }

  #decide(stands: boolean): void {
    this.#hasEnded ||= stands
    this.hasStood = stands
    this.#tell?.(stands)
    this.onVerdict?.(stands)
  }
}
