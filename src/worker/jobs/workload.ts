// Everything that this process guards, treated as one.
import { tryWithin, until } from '../../base/time.js'
import type { Attachment } from '../../queues/adapter.js'
import type { RunningJobs } from './running-jobs.js'

export interface Guarded {
  library: string
  attachment: Attachment
}

export class Workload {
  #guarded: Guarded[] = []
  readonly #closed = new WeakSet<Attachment>()
  #hasWrapped = false
  #hadQueue = false
  #isQuiet = false
  #isReserved = false

  constructor(
    private readonly jobs: Pick<RunningJobs, 'busyWithJobs'>,
    private readonly onError: (what: string, error: unknown) => void,
  ) {}

  /** What the app has closed is forgotten, so workers may come and go. */
  get guarded(): Guarded[] {
    this.#guarded = this.#guarded.filter(({ attachment }) => !attachment.isClosed?.())
    return this.#guarded
  }

  get servers(): Attachment[] {
    return this.guarded.map(({ attachment }) => attachment).filter((attachment) => attachment.isListening)
  }

  get queues(): Attachment[] {
    return this.guarded.map(({ attachment }) => attachment).filter((attachment) => !attachment.isListening)
  }

  /** True once it has had a queue, even if that is closed by now. */
  get hadQueue(): boolean {
    return this.#hadQueue
  }

  get takesJobs(): boolean {
    return this.#hasWrapped || this.#hadQueue || this.servers.length === 0
  }

  get mayTakeJob(): boolean {
    return !this.#isQuiet && !this.#isReserved
  }

  get isReady(): boolean {
    return this.servers.every((server) => server.isListening?.())
  }

  /** No job runs or is on its way in or out. Requests do not count. */
  get isIdle(): boolean {
    return this.jobs.busyWithJobs === 0 && !this.queues.some((queue) => queue.isSettling?.())
  }

  get concurrency(): number {
    return this.queues.reduce((sum, queue) => sum + queue.concurrency(), 0)
  }

  get names(): string[] {
    const names = this.guarded.map(({ library, attachment }) => [library, attachment.queue].filter(Boolean).join(':'))
    return [...new Set(this.#hasWrapped ? [...names, 'wrap'] : names)]
  }

  add(guarded: Guarded): void {
    this.#guarded.push(guarded)
    this.#hadQueue ||= !guarded.attachment.isListening
    if (!this.mayTakeJob) this.#apply()
  }

  /** The app runs jobs of its own, through `wrap`. */
  addWrapped(): void {
    this.#hasWrapped = true
  }

  setQuiet(isQuiet: boolean): void {
    this.#isQuiet = isQuiet
    this.#apply()
  }

  /** Empties the process for one job. Returns how to fill it again, or undefined if it cannot be had. */
  async reserve(timeoutMs: number): Promise<(() => void) | undefined> {
    if (!this.mayTakeJob) return undefined
    const setReserved = (isReserved: boolean): void => {
      this.#isReserved = isReserved
      this.#apply()
    }
    setReserved(true)
    // Jobs that have just ended or arrived need a moment to leave Redis's active list, or a kill would count for them.
    let emptyChecks = 0
    const isEmpty = (): boolean => {
      emptyChecks = this.jobs.busyWithJobs === 0 ? emptyChecks + 1 : 0
      return emptyChecks > 5
    }
    if ((await until(() => this.#isQuiet || isEmpty(), { timeoutMs: timeoutMs + 100 })) && !this.#isQuiet)
      return () => setReserved(false)
    setReserved(false)
    return undefined
  }

  /** `leavesOpen` spares what the app may still add jobs with. It takes no job either way. */
  async close({ force, leavesOpen }: { force: boolean; leavesOpen: boolean }, timeoutMs: number): Promise<void> {
    const open = this.#guarded.filter(({ attachment }) => !this.#closed.has(attachment))
    const close = ({ attachment }: Guarded): unknown => {
      if (leavesOpen && attachment.leaveOpen) return attachment.leaveOpen(force)
      this.#closed.add(attachment)
      return attachment.close(force)
    }
    await Promise.all(open.map((one) => tryWithin(timeoutMs, () => close(one))))
  }

  #apply(): void {
    for (const { library, attachment } of this.guarded) {
      const change = async (): Promise<void> => (this.mayTakeJob ? attachment.resume() : attachment.quiet())
      change().catch((error) => this.onError(`quiet or resume ${library}`, error))
    }
  }
}
