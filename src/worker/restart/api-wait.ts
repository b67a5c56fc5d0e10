// After the platform's API has failed a restart, the dyno works until another call is likely to pass.
import { until } from '../../base/time.js'
import { type CallFailure, QUESTION_MS } from '../../restart/call-once.js'
import { type Outcome, retryDelayMs, workMsAfter } from '../../restart/policy.js'
import type { Messages } from './messages.js'
import type { Attempt, RestartParts } from './request.js'

const LOOK_MS = 250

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
  async wait(attempt: Attempt, say: Messages, mustEnd: () => boolean): Promise<Outcome | undefined> {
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
