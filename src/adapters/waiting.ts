// The jobs that one worker has fetched and may not start yet. It fetches few of those, and soon gives them back.
import { after, cancel, every, ignore, nextTurn, steadyNow, within } from '../base/time.js'
import type { Turn } from '../core/jobs/admission.js'
import type { GuardForAdapters } from '../core/jobs/attached.js'

/** A job that has waited this long goes back to its queue, so that another process can take it. */
const HOLD_MS = 2000
/** For a queue on Postgres, where going back costs one query and shows nowhere. */
export const SHORT_HOLD_MS = 300
/** A worker that fetches on leaves it there only for a moment, and does so less and less often. */
const OFFER = { ms: 200, mostDoublings: 4 }
const LOOK_MS = 50

interface Worker {
  queue: string
  slots(): number
  /** The app has closed or paused it. */
  isClosing(): boolean
  /** It may fetch again. */
  onOpen?(): void
  holdMs?: number
}

/** How a job is kept while it waits, and how it goes back. */
export interface Keeper {
  /** Rejects unless the job is back at the head of its queue. */
  putBack(): Promise<unknown>
  /** Going back would cost it something, so it does only if the worker takes no more jobs. */
  isBetterKept?: boolean
  lock?: { renew(): Promise<unknown>; everyMs: number }
}

interface Held extends Keeper {
  turn: Turn
  since: number
  renewedAt: number
  end(mayStart: boolean): void
}

export class WaitingJobs {
  #held: Held[] = []
  /** Jobs are on their way back, or are back and would not fit yet. */
  #absences = 0
  /** In a row, with no waiting job started. */
  #offers = 0
  #fetches = 0
  readonly #parked = new Set<() => void>()
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly guard: Pick<GuardForAdapters, 'turnFor' | 'mayHold'>,
    private readonly worker: Worker,
  ) {}

  /** The worker must not fetch. */
  get isFull(): boolean {
    return this.#absences > 0 || (this.#held.length > 0 && this.#held.length >= this.#mayHold)
  }

  /** The worker's next job may have to wait, so it should fetch one at a time. */
  get isPaced(): boolean {
    return this.#mayHold < Number.POSITIVE_INFINITY
  }

  get #mayHold(): number {
    return this.guard.mayHold(this.worker.queue, this.worker.slots)
  }

  /** For a library whose slots each fetch for themselves. Undefined if the worker is closing, or after `patienceMs`. */
  fetch<Fetched>(act: () => Promise<Fetched>, patienceMs = Number.POSITIVE_INFINITY): Promise<Fetched | undefined> {
    if (!this.isFull && !this.isPaced) {
      if (this.#parked.size > 0) this.#open()
      return act()
    }
    return this.#fetchInTurn(act, steadyNow() + patienceMs)
  }

  /** Undefined if the job may start now. Otherwise true once it may, or false if it has gone back. */
  wait(name: string, keeperOf: () => Keeper, isHasty = false): Promise<boolean> | undefined {
    const turn = this.guard.turnFor({ name, queue: this.worker.queue, isHasty })
    if (!turn) return undefined
    return new Promise((end) => {
      const since = steadyNow()
      const held = { ...keeperOf(), turn, since, renewedAt: since, end }
      this.#held.push(held)
      this.#timer ??= every(LOOK_MS, () => this.#look())
      void turn.comes.then((mayStart) => {
        if (!this.#held.includes(held)) return
        if (!mayStart || this.worker.isClosing()) return this.#giveBack(false)
        this.#held = this.#held.filter((other) => other !== held)
        this.#offers = 0
        end(true)
        this.#open()
      })
    })
  }

  async #fetchInTurn<Fetched>(act: () => Promise<Fetched>, deadline: number): Promise<Fetched | undefined> {
    while (this.isFull || (this.#fetches > 0 && this.isPaced)) {
      if (this.worker.isClosing() || steadyNow() >= deadline) return undefined
      await this.#park(deadline)
      if (this.worker.isClosing()) return undefined
    }
    this.#fetches++
    // By the next turn of the event loop, the job has started or is waiting.
    const onEnd = (): unknown =>
      nextTurn().then(() => {
        this.#fetches--
        this.#open()
      })
    return act().finally(() => void onEnd())
  }

  #park(deadline: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        cancel(timer)
        this.#parked.delete(wake)
        resolve()
      }
      const timer = Number.isFinite(deadline) ? after(deadline - steadyNow(), wake) : undefined
      this.#parked.add(wake)
    })
  }

  #open(): void {
    const isClosing = this.worker.isClosing()
    if (this.isFull && !isClosing) return
    const wakesAll = isClosing || !this.isPaced
    for (const wake of this.#parked) {
      wake()
      if (!wakesAll) break
    }
    this.worker.onOpen?.()
  }

  #look(): void {
    const now = steadyNow()
    const { isClosing, holdMs = HOLD_MS } = this.worker
    for (const held of this.#held) {
      if (!held.lock || now - held.renewedAt < held.lock.everyMs) continue
      held.renewedAt = now
      held.lock.renew().catch(ignore)
    }
    const isOffer = !this.isFull
    const dueMs = holdMs * 2 ** (isOffer ? Math.min(this.#offers, OFFER.mostDoublings) : 0)
    const isDue = now - (this.#held[0]?.since ?? now) >= dueMs && !this.#held.some(({ isBetterKept }) => isBetterKept)
    if (isClosing() || isDue) void this.#giveBack(isOffer && isDue)
    if (isClosing()) this.#open()
    if (this.#held.length + this.#absences > 0) return
    cancel(this.#timer)
    this.#timer = undefined
  }

  /** Newest first, so that the oldest ends up at the head. One that cannot go back is run. */
  async #giveBack(isOffer: boolean): Promise<void> {
    const all = this.#held
    const [first] = all
    if (!first) return
    this.#held = []
    this.#absences++
    first.turn.letGo()
    for (const { turn } of all.slice(1)) turn.cancel()
    for (const { putBack, end } of all.toReversed())
      await putBack().then(
        () => end(false),
        () => end(true),
      )
    if (isOffer) this.#offers++
    await (isOffer ? within(OFFER.ms, first.turn.comes) : first.turn.comes)
    first.turn.cancel()
    this.#absences--
    this.#open()
  }
}
