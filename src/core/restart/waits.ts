// Where the platform can say beforehand whether it would allow a restart, the process asks before it stops working.
import { until } from '../../base/time.js'
import type { Platform } from '../platform.js'
import { type CallFailure, failureOf, QUESTION_MS } from './call-once.js'
import type { RestartMessages } from './messages.js'
import { type RestartOutcome, retryDelayMs, workMsAfter } from './policy.js'
import type { Attempt, RestartParts } from './request.js'

const ASK_EVERY_MS = 3000
const LOOK_MS = 250

export class Permission {
  /** Without its API, if this restart is to be an exit. */
  platform: Platform

  constructor(
    private readonly attempt: Attempt,
    private readonly say: RestartMessages,
    private readonly parts: Pick<RestartParts, 'config' | 'clock'>,
  ) {
    this.platform = parts.config.platform
  }

  /** Not close to the quota, nor for a process that cannot do its work, since a wait would then cost more. */
  get isWorthWaitingFor(): boolean {
    const { cause, isUrgent } = this.attempt
    return !isUrgent() && cause.kind !== 'liveness' && cause.kind !== 'hung'
  }

  /** A restart that cannot wait asks nothing, and exits if its call then fails. */
  get mustBeAsked(): boolean {
    return this.platform.api?.tryOut !== undefined && this.isWorthWaitingFor
  }

  /** The process works on meanwhile. Undefined if the restart goes on. */
  async wait(): Promise<RestartOutcome | undefined> {
    const { signal, terms, isNeeded, decided, listener } = this.attempt
    const { clock } = this.parts
    const isOver = (): boolean => !isNeeded() || !this.isWorthWaitingFor
    let failure = await this.#ask()
    if (failure && !terms.mustSucceed) {
      listener?.refused(failure)
      return 'cannot restart'
    }
    if (failure?.isNotAllowedYet) this.say.notAllowed(failure)
    while (failure?.isNotAllowedYet) {
      decided()
      if (await until(isOver, { timeoutMs: ASK_EVERY_MS, everyMs: LOOK_MS, signal, clock }))
        return isNeeded() ? undefined : 'cause passed'
      failure = await this.#ask()
    }
    if (!failure) return undefined
    this.say.exitsInstead(failure)
    this.platform = { ...this.platform, api: undefined, endsAllProcesses: false }
    return undefined
  }

  /** After the wait for a turn. Any other failure is left to the call, which is then followed by an exit. */
  async stillHolds(): Promise<boolean> {
    const failure = await this.#ask()
    if (failure?.isNotAllowedYet) this.attempt.listener?.refused(failure)
    return !failure?.isNotAllowedYet
  }

  async #ask(): Promise<CallFailure | undefined> {
    const failure = await this.platform.api?.tryOut?.().then(() => undefined, failureOf)
    this.attempt.signal.throwIfAborted()
    return failure
  }
}

// After the platform's API has failed a restart, the dyno works until another call is likely to pass.

export class ApiWait {
  /** The last call's, while nothing shows that the API works again. It outlasts an attempt. */
  failure: CallFailure | undefined
  #failures = 0
  #giveUpAt: number | undefined

  constructor(private readonly parts: Pick<RestartParts, 'config' | 'clock'>) {}

  /** Each attempt has its own JOBS_API_RETRY_TIME, which counts from its first failure. */
  begin(): void {
    this.#failures = 0
    this.#giveUpAt = undefined
  }

  get hasFailed(): boolean {
    return this.#failures > 0
  }

  get leftMs(): number {
    const { config, clock } = this.parts
    this.#giveUpAt ??= clock.now() + config.settings.apiRetryMs
    return this.#giveUpAt - clock.now()
  }

  note(failure: CallFailure): void {
    this.failure = failure
    this.#failures++
  }

  /** Undefined if the restart goes on. `failure` is then still set if the time is over, or `mustEnd` has held. */
  async wait(attempt: Attempt, say: RestartMessages, mustEnd: () => boolean): Promise<RestartOutcome | undefined> {
    const { config, clock } = this.parts
    const { signal, isNeeded, decided } = attempt
    const isOver = (): boolean => !isNeeded() || mustEnd()
    for (let questions = 0; this.failure && this.leftMs > 0; questions++) {
      const delayMs = questions > 0 ? retryDelayMs(questions + 1, clock.jitter()) : workMsAfter(this.#failures)
      const timeoutMs = Math.min(delayMs, this.leftMs)
      if (questions === 0 && this.hasFailed) say.worksOn(this.failure, timeoutMs)
      decided()
      if (await until(isOver, { timeoutMs, everyMs: LOOK_MS, signal, clock })) break
      // A question costs no drain.
      const isReplaced = await config.platform.api?.isReplaced(config.me, QUESTION_MS, this.failure.calledAt)
      signal.throwIfAborted()
      if (isReplaced !== undefined) this.failure = undefined
      if (!isReplaced) continue
      say.beingReplaced()
      return 'called'
    }
    return isNeeded() ? undefined : 'cause passed'
  }
}
