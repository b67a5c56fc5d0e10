// This process's dyno, as the restart sequence acts on it. One of its processes leads, and the others follow its order.
import { typeOf } from '../../base/dyno-name.js'
import { ignore, sleep, until } from '../../base/time.js'
import type { Answer } from '../../redis/answers.js'
import { graceMsOf } from '../../settings/table.js'
import type { LockClaim } from '../fleet/coordinator.js'
import { keepRenewing, LEASE_MS, LINGERS_MS } from '../fleet/locks.js'
import { isForMemory, newOrder, type Order, PICK_UP_MS } from '../fleet/orders.js'
import { hasDrained, originsOf, type ProcessRecord } from '../fleet/registry.js'
import { isQuietByOperator } from '../process/state.js'
import { type Accepted, type Call, type CallFailure, isBeingReplaced } from './call-once.js'
import { Drain } from './drain.js'
import type { RestartMessages } from './messages.js'
import { backoffOf, mayExit, pauseMsAfter, type RestartOutcome, WHILE_IDLE, waitsForSiblings } from './policy.js'
import type { Attempt, RestartParts } from './request.js'
import { type Asker, type Observer, type Pacing, type Restartable, restart, type SequenceEnd } from './sequence.js'
import type { ApiWait, Permission } from './waits.js'

/** Enough also where Redis refuses pub/sub, and the order and its answer are each polled for. */
const SIBLINGS_MS = 1500
/** Time for hooks and lookups, on top of the waits that settings bound. */
const SLACK_MS = 60_000
const REPLACEMENT_LOOK_MS = 5000

export class OwnDyno implements Restartable<RestartOutcome> {
  readonly call: Call
  readonly pacing: Pacing<RestartOutcome>
  readonly observer: Observer
  readonly #mutex: LockClaim
  readonly #order: Order
  #stage: 'waiting' | 'leading' | 'draining' | 'replacing' | 'exiting' = 'waiting'
  #hasFollowed = false
  #isTriedAgain = false
  /** The mutex ran out while our event loop was blocked, and a sibling leads now. */
  #isReplacedAsLeader = false
  #downSince: number | undefined
  #stopRenewing: () => void = ignore

  constructor(
    private readonly attempt: Attempt,
    private readonly say: RestartMessages,
    private readonly parts: RestartParts,
    call: Call,
    private readonly permission: Permission,
    private readonly apiWait: ApiWait,
  ) {
    const { cause, terms, isNeeded, isUrgent, listener } = attempt
    const { coordinator, clock, config } = parts
    const { me, settings } = config
    const { platform } = permission
    const exitCost = platform.api || config.restartsInPlace ? undefined : platform.exitCost
    this.#mutex = { name: 'restart', subject: me.boot, owner: me.id }
    // Siblings take over an order that has a cause, if its leader dies.
    this.#order = newOrder('drain', [], { cause: terms.mustSucceed ? cause : undefined, leaderPid: me.pid })
    this.call = {
      ...call,
      haste: { ...WHILE_IDLE, retryMs: Math.min(WHILE_IDLE.retryMs, settings.apiRetryMs) },
      isInDoubt: () => this.#hasFollowed,
      isWanted: () => terms.mustSucceed || isNeeded(),
      onRetry: (message, delayMs) => say.retry(message, delayMs),
    }
    this.pacing = {
      holder: me,
      limit: () => settings.maxRestarting,
      uptimeMs: clock.uptimeMs,
      backoff: terms.isPaced && !apiWait.hasFailed ? backoffOf(settings.quickMs, exitCost) : undefined,
      isNeeded: () => !this.#isReplacedAsLeader && isNeeded(),
      isUrgent,
      isPassedOn: () => this.#isReplacedAsLeader,
      beforeTurn: (askUntilGranted) => this.#lead(askUntilGranted),
    }
    let hasSaidWaiting = false
    this.observer = {
      onBackoff(waitMs, quickInARow) {
        say.backoff(waitMs, quickInARow)
        attempt.decided()
      },
      onWaitForTurn(answer) {
        if (answer === 'no' && !hasSaidWaiting) say.waitingForTurn()
        hasSaidWaiting ||= answer === 'no'
        attempt.decided()
      },
      onTurn(how) {
        if (how === 'without Redis' && coordinator.isConfigured) say.noTurn()
        listener?.passed('turn')
      },
      onDrained: () => listener?.passed('idle'),
      onCall: (result) => {
        if (typeof result === 'string') return listener?.passed(platform.api ? 'API call' : 'exit')
        listener?.refused(result)
        if (!result.isTemporary || !terms.mustSucceed) return
        apiWait.note(result)
        this.#isTriedAgain = apiWait.leftMs > 0 && !this.#cannotWait
      },
    }
  }

  async restart(): Promise<RestartOutcome> {
    const { coordinator, clock } = this.parts
    const { attempt, apiWait } = this
    const { mustSucceed } = attempt.terms
    const ended = mustSucceed && apiWait.failure && (await apiWait.wait(attempt, this.say, () => this.#cannotWait))
    if (ended) return ended
    const known = (mustSucceed && apiWait.failure?.text) || this.permission.platform.api?.problem
    const api = this.permission.platform.api && { ...this.permission.platform.api, problem: known }
    const platform = { ...this.permission.platform, api }
    // Knowing that it would fail, we do not stop work to try. A drill is there to show where it fails.
    if (known && !this.#mayExit(false) && mustSucceed)
      return this.#report({ kind: 'failed', failure: apiWait.failure ?? { text: known } })
    if (
      api &&
      !this.#mayExit(true) &&
      (await isBeingReplaced(this.call, coordinator, this.#servesRequests ? api : undefined))
    ) {
      this.say.beingReplaced()
      return 'called'
    }
    return this.#report(await restart(this, { coordinator, platform, clock, signal: this.attempt.signal }))
  }

  /** A process that loses the mutex follows the winner's order, and takes over if the mutex falls free. */
  async #lead(askUntilGranted: Asker): Promise<RestartOutcome | undefined> {
    const { coordinator, clock } = this.parts
    const { isNeeded, followMs, decided, listener } = this.attempt
    const ask = (): Promise<Answer> => coordinator.takeLock(this.#mutex)
    const onWait = (): boolean => {
      this.#hasFollowed = true
      decided()
      return false
    }
    if (!(await askUntilGranted(ask, onWait, followMs))) return isNeeded() ? 'left to a sibling' : 'cause passed'
    this.#stage = 'leading'
    this.#stopRenewing = keepRenewing(async () => {
      const [answer] = await Promise.all([ask(), this.#stage !== 'leading' && this.#sendOrder()])
      if (answer !== 'no') return
      this.#isReplacedAsLeader = true
      this.parts.changes.notify()
    }, clock)
    listener?.passed('mutex')
    return undefined
  }

  async drain(): Promise<RestartOutcome | undefined> {
    const { attempt, say, parts } = this
    const { config, state, workload, clock, changes } = parts
    const { signal, terms, isNeeded, listener } = attempt
    const jobs = new Drain(attempt, say, parts, this.#siblings)
    const long = jobs.whyNotBegin()
    if (long) return attempt.putOff(long)
    if (this.permission.mustBeAsked && !(await this.permission.stillHolds())) return 'not allowed'

    this.#stage = 'draining'
    this.#holdFetching()
    void this.#sendOrder()
    config.platform.api?.warmUp().catch(ignore)
    // Its name does not suggest it, so the drain does not wait for the answer.
    const isOneOff = config.platform.isOneOff(config.me.dyno)
    const haveHeard = (): boolean =>
      this.#siblings().every(({ obeys, state }) => obeys.includes(this.#order.id) || state === 'stopping')
    // A short grace time can be over before the siblings have said what they run.
    const heard = until(haveHeard, { timeoutMs: SIBLINGS_MS, everyMs: SIBLINGS_MS, changes, signal, clock }).then(
      () => listener?.passed('quiet'),
      ignore,
    )
    const areIdle = (): boolean => workload.isIdle && this.#siblings().every(hasDrained) && haveHeard()
    const isIdle = await jobs.wait('restart', () => this.#isReplacedAsLeader || areIdle())
    changes.notify()
    await heard
    if (this.#isReplacedAsLeader) return 'left to a sibling'
    if (!isIdle && !terms.mustSucceed) return 'put off'
    const left = isIdle ? undefined : await jobs.whyNotInterrupt()
    if (left) return attempt.putOff(left)
    if (await isOneOff) return 'one-off'
    if (!isNeeded() && isQuietByOperator(state.life)) return 'left quiet'
    if (!isNeeded() && !terms.mustSucceed) return 'cause passed'
    signal.throwIfAborted()
    this.#stage = 'replacing'
    if (this.permission.platform.api) signal.addEventListener('abort', this.#onSigterm)
    return undefined
  }

  /** When a restart works, SIGTERM ends this wait. A dyno that serves leaves its jobs to a replacement that it sees. */
  async confirm(): Promise<false> {
    const { config, clock } = this.parts
    const { signal } = this.attempt
    await sleep(config.settings.sigtermWaitMs, signal, clock)
    if (!this.#servesRequests) return false
    this.say.servingOn()
    for (let ms = 0; ms < LINGERS_MS && (await this.call.hasEnded()); ms += REPLACEMENT_LOOK_MS) {
      this.#holdFetching()
      await sleep(REPLACEMENT_LOOK_MS, signal, clock)
    }
    return false
  }

  mayExitAfter(call: Accepted | CallFailure): boolean {
    if (typeof call !== 'string' && call.isNotAllowedYet && this.permission.isWorthWaitingFor) return false
    return !this.#isTriedAgain && this.#mayExit(typeof call === 'string')
  }

  async exit(after?: Accepted | CallFailure): Promise<void> {
    const { config, coordinator, siblings, exit } = this.parts
    // Heroku has accepted a restart, and would take the same process for the one that it is about to stop.
    const isInPlace = config.restartsInPlace && typeof after !== 'string'
    if (after) this.say.exiting(typeof after === 'string' ? undefined : after, isInPlace)
    const targets = siblings().map(({ id }) => id)
    if (this.#takesSiblings && !isInPlace)
      await coordinator.sendOrder(config.me.boot, newOrder('exit', targets), PICK_UP_MS)
    this.#stage = 'exiting'
    exit(isInPlace ? 'in place' : 'dyno')
  }

  async release(ending: SequenceEnd<RestartOutcome> | undefined): Promise<void> {
    const { config, state, coordinator } = this.parts
    const { boot } = config.me
    this.#stopRenewing()
    state.change({ kind: 'release', id: this.#order.id })
    const awaitsSigterm = this.#stage === 'replacing' && state.life.stopping
    // A late SIGTERM is still this restart's.
    if (ending?.kind === 'failed') this.attempt.signal.removeEventListener('abort', this.#onSigterm)
    // After a failed attempt the mutex stays ours, so that no sibling repeats it at once.
    const pauseMs = ending && ending.kind !== 'unconfirmed' ? this.#pauseMsAfter(this.#outcomeOf(ending)) : 0
    const hasOrdered = this.#takesSiblings && this.#stage !== 'waiting' && this.#stage !== 'leading'
    await Promise.all([
      pauseMs > 0 ? coordinator.takeLock(this.#mutex, Math.ceil(pauseMs)) : coordinator.freeLock(this.#mutex),
      // Siblings that are about to get SIGTERM stay quiet until the order runs out. After an exit, whatever starts these
      // processes again must not find it still in force.
      awaitsSigterm
        ? coordinator.sendOrder(boot, { ...this.#order, cause: undefined }, LEASE_MS)
        : hasOrdered && coordinator.withdrawOrder(boot, this.#order),
    ])
  }

  /** It can overtake the platform's reply, and the process may then end before that comes. */
  readonly #onSigterm = (): void => {
    this.attempt.listener?.passed('API call')
    this.attempt.listener?.passed('SIGTERM')
  }

  #report(ending: SequenceEnd<RestartOutcome>): RestartOutcome {
    const outcome = this.#outcomeOf(ending)
    if (outcome === 'refused') return outcome
    if (outcome === 'one-off') this.say.oneOff()
    if (ending.kind === 'failed' && outcome === 'not allowed') this.say.notAllowed(ending.failure)
    else if (ending.kind === 'failed') this.say.cannotRestart(ending.failure, this.#pauseMsAfter(outcome))
    if (ending.kind === 'unconfirmed' && !this.#servesRequests) this.say.noSigterm()
    return outcome
  }

  #holdFetching(): void {
    const { settings } = this.parts.config
    const forMs = graceMsOf(settings) + 2 * (settings.apiRetryMs + settings.sigtermWaitMs) + SLACK_MS
    this.parts.state.change({ kind: 'drain', id: this.#order.id, forMs, isForMemory: isForMemory(this.attempt.cause) })
  }

  /** If it is lost, the next renewal repeats it. */
  async #sendOrder(): Promise<void> {
    const { config, coordinator, siblings } = this.parts
    if (!this.#takesSiblings) return
    const all = [config.me, ...siblings()]
    Object.assign(this.#order, { targets: all.map(({ id }) => id), origins: originsOf(all) })
    await coordinator.sendOrder(config.me.boot, this.#order, LEASE_MS)
  }

  get #takesSiblings(): boolean {
    return this.permission.platform.endsAllProcesses || this.parts.manager !== undefined
  }

  /** Those that the restart waits for. */
  readonly #siblings = (): ProcessRecord[] => {
    const { coordinator, clock, siblings } = this.parts
    this.#downSince = coordinator.isUp ? undefined : (this.#downSince ?? clock.now())
    const downMs = this.#downSince === undefined ? undefined : clock.now() - this.#downSince
    return this.#takesSiblings && waitsForSiblings(downMs, this.attempt.isUrgent()) ? siblings() : []
  }

  get #servesRequests(): boolean {
    const { config, workload, siblings } = this.parts
    return (
      typeOf(config.me.dyno) === 'web' || workload.servers.length > 0 || siblings().some((one) => one.servesRequests)
    )
  }

  /** It is close to its quota, and has a way to restart with no API. */
  get #cannotWait(): boolean {
    return this.attempt.isUrgent() && this.#mayExit(false)
  }

  #mayExit(isAccepted: boolean): boolean {
    const age = ageFactsOf(this.attempt, this.parts)
    const minUptimeMs = this.parts.config.restartsInPlace && !isAccepted ? 0 : age.minUptimeMs
    return mayExit({ ...age, minUptimeMs, servesUntilSigterm: isAccepted && this.#servesRequests })
  }

  #pauseMsAfter(outcome: RestartOutcome): number {
    return outcome === 'refused' ? this.apiWait.leftMs : pauseMsAfter(outcome, ageFactsOf(this.attempt, this.parts))
  }

  #outcomeOf(ending: SequenceEnd<RestartOutcome>): RestartOutcome {
    if (ending.kind === 'stays') return ending.reason
    if (ending.kind !== 'failed') return ending.kind === 'exited' ? 'exiting' : 'called'
    return this.#isTriedAgain ? 'refused' : ending.failure.isNotAllowedYet ? 'not allowed' : 'cannot restart'
  }
}

export function ageFactsOf(
  { terms }: Pick<Attempt, 'terms'>,
  { config, clock }: Pick<RestartParts, 'config' | 'clock'>,
): Parameters<typeof pauseMsAfter>[1] {
  const minUptimeMs = config.platform.api?.fallsBackToExit ? 0 : config.settings.minUptimeMs
  return { terms, uptimeMs: clock.uptimeMs(), minUptimeMs }
}
