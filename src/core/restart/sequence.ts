// A restart, for every caller: the worker, its watchdog, the commands and the log receiver. Once the signal aborts, as
// it does in a worker on SIGTERM, whichever step is waiting throws.
import { type Clock, until } from '../../base/time.js'
import type { Answer } from '../../redis/answers.js'
import type { Coordinator } from '../fleet/coordinator.js'
import { keepRenewing } from '../fleet/locks.js'
import type { TurnHolder, TurnLimit } from '../fleet/turns.js'
import type { Platform } from '../platform.js'
import { type Accepted, type Call, type CallFailure, callOnce } from './call-once.js'
import { afterAsking, type Backoff, backoffMs } from './policy.js'

const POLL_MS = 250

export interface Services {
  coordinator: Coordinator
  platform: Platform
  clock: Clock
  signal?: AbortSignal
}

/** The dyno that is restarted, as one caller can reach it. A `Reason` is why it stays after all. */
export interface Restartable<Reason> {
  call: Call
  /** Missing where no turn is needed: an operator sets the pace, and a blocked process is out of work already. */
  pacing?: Pacing<Reason>
  /** Stops it from taking jobs, and waits for those that run. */
  drain(): Promise<Reason | undefined>
  /** Has it exit, for the platform to start it again. `after` is the call that did not work, if there was one. */
  exit(after?: Accepted | CallFailure): Promise<void>
  /** True once its replacement works. A dyno that restarts itself gets SIGTERM instead. */
  confirm(): Promise<boolean>
  /** Whether it exits after a call that failed, or was not confirmed. By default it does not. */
  mayExitAfter?(call: Accepted | CallFailure): boolean
  /** Ends the drain, or leaves it for the SIGTERM. There is no ending if a step threw. */
  release?(ending: SequenceEnd<Reason> | undefined): Promise<void>
  observer?: Observer
}

export interface Pacing<Reason> {
  holder: TurnHolder
  limit(): TurnLimit | Promise<TurnLimit>
  uptimeMs(): number
  /** Undefined for a restart that is not counted. */
  backoff: Backoff | undefined
  isNeeded(): boolean
  /** Close to the quota, a restart waits for nothing. */
  isUrgent(): boolean
  /** Another process of the dyno leads its restart now, and keeps the turn. */
  isPassedOn?(): boolean
  /** Any wait of the caller's own, between the backoff and the turn. */
  beforeTurn?(askUntilGranted: Asker): Promise<Reason | undefined>
}

/**
 * Asks until Redis says yes, the policy gives up on it, or `onWait` returns true, and resolves with the last answer.
 * Undefined if the cause passes or the time is over.
 */
export type Asker = (
  ask: () => Promise<Answer>,
  onWait: (answer: Answer) => boolean,
  timeoutMs?: number,
) => Promise<Answer | undefined>

/** Hears of each step, and changes none. */
export interface Observer {
  onBackoff?(waitMs: number, quickInARow: number): void
  /** `unknown`: Redis has not said whether a turn is free. */
  onWaitForTurn?(answer: Answer): void
  onTurn?(how: 'granted' | 'urgent' | 'without Redis'): void
  onDrained?(): void
  onCall?(call: Accepted | CallFailure): void
}

export type SequenceEnd<Reason> =
  | { kind: 'stays'; reason: Reason | 'cause passed' }
  | { kind: 'failed'; failure: CallFailure }
  | { kind: 'replaced' | 'unconfirmed' | 'exited'; call: Accepted }

export async function restart<Reason>(dyno: Restartable<Reason>, services: Services): Promise<SequenceEnd<Reason>> {
  const turn = dyno.pacing && new Turn(dyno.pacing, dyno.observer, dyno.call.files !== undefined, services)
  let ending: SequenceEnd<Reason> | undefined
  try {
    const reason = (await turn?.wait()) ?? (await dyno.drain())
    if (reason !== undefined) ending = { kind: 'stays', reason }
    else {
      dyno.observer?.onDrained?.()
      await turn?.leaveForReplacement()
      ending = await replaceAndConfirm(dyno, services)
    }
    return ending
  } finally {
    await Promise.all([dyno.release?.(ending), turn?.end(ending)])
  }
}

async function replaceAndConfirm<Reason>(dyno: Restartable<Reason>, services: Services): Promise<SequenceEnd<Reason>> {
  const { api } = services.platform
  const call = api ? await callOnce(dyno.call, { ...services, api }) : await dyno.exit().then(() => 'called' as const)
  dyno.observer?.onCall?.(call)
  const isAccepted = typeof call === 'string'
  if (isAccepted && (await dyno.confirm())) return { kind: 'replaced', call }
  if (api && dyno.mayExitAfter?.(call)) return dyno.exit(call).then(() => ({ kind: 'exited', call: 'called' }))
  return isAccepted ? { kind: 'unconfirmed', call } : { kind: 'failed', failure: call }
}

/** Works on for a while if restarts keep coming soon after boot. False if the cause passes meanwhile. */
export async function backOff(
  quickInARow: number,
  pacing: Pick<Pacing<never>, 'uptimeMs' | 'backoff' | 'isNeeded' | 'isUrgent'>,
  observer: Observer | undefined,
  { clock, signal }: Pick<Services, 'clock' | 'signal'>,
): Promise<boolean> {
  const timeoutMs = pacing.backoff ? backoffMs(quickInARow, pacing.uptimeMs(), pacing.backoff) : 0
  if (timeoutMs <= 0 || pacing.isUrgent()) return true
  observer?.onBackoff?.(timeoutMs, quickInARow)
  await until(() => pacing.isUrgent() || !pacing.isNeeded(), { timeoutMs, everyMs: POLL_MS, signal, clock })
  return pacing.isNeeded()
}

/** A dyno's right to be out of work, from before its drain until its replacement works. */
class Turn<Reason> {
  #stage: 'none' | 'asked' | 'left' = 'none'
  #wasQuick = false
  /** When each of the last unknown answers in a row was asked for. */
  #unknownAt: number[] = []
  #stopRenewing: (() => void) | undefined

  constructor(
    private readonly pacing: Pacing<Reason>,
    private readonly observer: Observer | undefined,
    private readonly isOwnDyno: boolean,
    private readonly services: Services,
  ) {}

  /** The dyno works on meanwhile. */
  async wait(): Promise<Reason | 'cause passed' | undefined> {
    const { pacing, observer, services } = this
    const { coordinator, clock } = services
    const { holder, isUrgent } = pacing
    this.#wasQuick = pacing.uptimeMs() < (pacing.backoff?.quickMs ?? 0)
    const quickInARow = this.#wasQuick ? await coordinator.quickRestarts(holder) : 0
    if (quickInARow !== 'unknown' && !(await backOff(quickInARow, pacing, observer, services))) return 'cause passed'
    const reason = await pacing.beforeTurn?.(this.#askUntilGranted)
    if (reason !== undefined) return reason

    const limit = await pacing.limit()
    const onWait = (answer: Answer): boolean => {
      if (isUrgent()) return true
      observer?.onWaitForTurn?.(answer)
      return false
    }
    this.#stage = 'asked'
    const answer = await this.#askUntilGranted(() => coordinator.takeTurn(holder, limit), onWait)
    if (!answer) return 'cause passed'
    observer?.onTurn?.(({ yes: 'granted', no: 'urgent', unknown: 'without Redis' } as const)[answer])
    // The answer may be old, or a no.
    void coordinator.keepTurn(holder)
    this.#stopRenewing = keepRenewing(() => coordinator.keepTurn(holder), clock)
    return undefined
  }

  readonly #askUntilGranted: Asker = async (ask, onWait, timeoutMs) => {
    const { coordinator, clock, signal } = this.services
    const { isNeeded, isUrgent } = this.pacing
    const redis = !coordinator.isConfigured ? 'not set' : this.isOwnDyno ? 'optional' : 'needed'
    let last: Answer | undefined
    const isOver = async (): Promise<boolean> => {
      if (!isNeeded()) return true
      const askedAt = clock.now()
      const answer = await ask()
      this.#unknownAt = answer === 'unknown' ? [...this.#unknownAt.slice(-100), askedAt] : []
      const { length: unknownsInARow, 0: firstAt = askedAt } = this.#unknownAt
      const unknownForMs = askedAt - firstAt
      const verdict = afterAsking({ answer, unknownsInARow, unknownForMs, redis, isUrgent: isUrgent() })
      if (verdict !== 'wait' || onWait(answer)) last = answer
      return last !== undefined
    }
    await until(isOver, { timeoutMs, everyMs: POLL_MS, signal, clock })
    return last
  }

  async leaveForReplacement(): Promise<void> {
    const { holder, backoff } = this.pacing
    const { coordinator } = this.services
    this.#stopRenewing?.()
    this.#stage = 'left'
    await Promise.all([coordinator.leaveTurn(holder), backoff && coordinator.countRestart(holder, this.#wasQuick)])
  }

  /** It stays only for a replacement that is still to come. */
  async end(ending: SequenceEnd<Reason> | undefined): Promise<void> {
    this.#stopRenewing?.()
    const hasLeft = this.#stage === 'left'
    // With no ending, a dyno that restarts itself has got SIGTERM.
    const isAwaited = ending ? ending.kind === 'unconfirmed' || ending.kind === 'exited' : hasLeft || this.isOwnDyno
    if (this.#stage !== 'none' && !isAwaited && !this.pacing.isPassedOn?.())
      await this.services.coordinator.freeTurn(this.pacing.holder, hasLeft)
  }
}
