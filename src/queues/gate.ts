import { until } from '../base/time.js'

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
