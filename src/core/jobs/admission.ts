// The jobs that wait for their turn to start. A feature decides when, but it can neither lose one nor hold up a shutdown.
import { after, cancel, steadyNow } from '../../base/time.js'
import type { RunFacts } from './run.js'

/** The rules are asked again this often: at first, and once every job has waited for a while. */
const ASK_MS = { first: 10, later: 50, laterFrom: 1000 }

export interface Candidate {
  readonly name: string
  readonly queue?: string
  /** A wait would cost it much, so only what is known of it counts, and not that it is new. */
  readonly isHasty?: boolean
}

export interface Waiter {
  readonly job: Candidate
  /** By the steady clock. */
  readonly since: number
  /** False while it is in its queue, where another process may take it. */
  isInHand: boolean
}

/** The first three are on every job's path. After an error in any, every job starts. */
export interface StartRules {
  /** It never waits. */
  isLight(job: Candidate): boolean
  onStart(run: RunFacts): void
  onEnd(run: RunFacts): void
  /** After a yes, a job that is in hand counts as running. */
  admits(waiter: Waiter, ahead: readonly Waiter[]): boolean
  /** How many of its jobs a worker may hold before it stops fetching. Infinity if none is likely to wait. */
  mayHold(queue: string | undefined, slots: () => number): number
}

export interface Turn {
  /** True once the job may start. False if the process takes no jobs. */
  readonly comes: Promise<boolean>
  /** The job has gone back to its queue. Its turn still comes, and then it is time to fetch again. */
  letGo(): void
  /** The same, where an earlier job's turn stands for it. */
  cancel(): void
}

export class Admission {
  #rules: StartRules | undefined
  #waiting: (Waiter & { tell(mayStart: boolean): void })[] = []
  #isOpen = true
  #timer: NodeJS.Timeout | undefined

  constructor(private readonly onError: (what: string, error: unknown) => void) {}

  /** Oldest first. */
  get waiting(): readonly Waiter[] {
    return this.#waiting
  }

  follow(rules: StartRules): void {
    this.#rules = rules
  }

  /** Undefined if the job may start now. */
  turnFor(job: Candidate, isInHand = true): Turn | undefined {
    try {
      if (!this.#rules || !this.#isOpen || this.#rules.isLight(job)) return undefined
    } catch (error) {
      return this.#giveUp(error)
    }
    const waiter = { job, since: steadyNow(), isInHand }
    if (this.#admits(waiter, this.#waiting)) return undefined
    const comes = new Promise<boolean>((tell) => this.#waiting.push(Object.assign(waiter, { tell })))
    if (!this.#timer) this.#reviewIn(ASK_MS.first)
    return {
      comes,
      letGo: () => Object.assign(waiter, { isInHand: false }),
      cancel: () => {
        this.#waiting = this.#waiting.filter((other) => other !== waiter)
      },
    }
  }

  mayHold(queue: string | undefined, slots: () => number): number {
    try {
      return this.#rules?.mayHold(queue, slots) ?? Number.POSITIVE_INFINITY
    } catch (error) {
      return this.#giveUp(error) ?? Number.POSITIVE_INFINITY
    }
  }

  noteStart(run: RunFacts): void {
    try {
      this.#rules?.onStart(run)
    } catch (error) {
      this.#giveUp(error)
    }
  }

  noteEnd(run: RunFacts): void {
    try {
      this.#rules?.onEnd(run)
    } catch (error) {
      this.#giveUp(error)
    }
  }

  /** Call when memory may have been freed. */
  review(): void {
    if (this.#waiting.length > 0) this.#reviewIn(0)
  }

  /** While it is shut no job waits here: the process's own holds see to them. */
  setOpen(isOpen: boolean): void {
    this.#isOpen = isOpen
    if (!isOpen) for (const { tell } of this.#waiting.splice(0)) tell(false)
  }

  #reviewIn(ms: number): void {
    cancel(this.#timer)
    this.#timer = after(ms, () => {
      this.#timer = undefined
      for (const waiter of this.#waiting.splice(0))
        if (this.#admits(waiter, this.#waiting)) waiter.tell(true)
        else this.#waiting.push(waiter)
      const last = this.#waiting.at(-1)
      if (last) this.#reviewIn(steadyNow() - last.since < ASK_MS.laterFrom ? ASK_MS.first : ASK_MS.later)
    })
  }

  #admits(waiter: Waiter, ahead: readonly Waiter[]): boolean {
    try {
      return this.#rules?.admits(waiter, ahead) ?? true
    } catch (error) {
      return this.#giveUp(error) ?? true
    }
  }

  #giveUp(error: unknown): undefined {
    this.#rules = undefined
    this.onError('decide when a job starts, so none waits from now on', error)
  }
}
