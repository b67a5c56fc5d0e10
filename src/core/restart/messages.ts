// What a process logs about its own restart. Each decision is one line, and an event.
import { count, formatDuration } from '../../base/text.js'
import { tryWithin } from '../../base/time.js'
import { type Cause, isForMemory } from '../fleet/orders.js'
import { type AwaitedJobs, NAMED_JOBS, putOffMessage } from '../fleet/registry.js'
import type { Restart } from '../guard-types.js'
import type { CallFailure } from './call-once.js'
import type { Explanation, RestartParts } from './request.js'

const EXPLAIN_MS = 6000
const ACTS = { restart: 'Restarting', recycle: 'Recycling this process' }

export class RestartMessages {
  /** For the app's hooks and listeners too. */
  readonly facts: Restart
  /** As in "worker.1 uses 468 MB, over MAX_RSS (450 MB)". */
  readonly #lead: string

  constructor(
    private readonly cause: Cause,
    private readonly parts: Pick<RestartParts, 'config' | 'log' | 'workload' | 'explain'>,
  ) {
    const { dyno } = parts.config.me
    const { kind, text, bytes, limitBytes } = cause
    this.facts = { dyno, cause: kind as Restart['cause'], reason: text, bytes, limitBytes }
    this.#lead = `${dyno} ${text}`
  }

  oneOff(): void {
    this.#warn('one-off', '. A one-off dyno is never restarted.')
  }

  vetoed(pauseMs: number): void {
    this.#warn('veto', `. The app's shouldRestart hook said no. Asking again in ${formatDuration(pauseMs)}.`)
  }

  /** Resolves with the facts, and what is known to leak. */
  async dryRun(): Promise<Restart> {
    const { words, ...leak } = await this.#leak()
    this.#warn('dry-run', `. It would restart now, but this is a dry run (JOBS_DRY_RUN).${words}`, leak)
    return { ...this.facts, ...leak }
  }

  backoff(waitMs: number, quickInARow: number): void {
    const advice = isForMemory(this.cause)
      ? ' The limit is too low for this workload: raise MAX_RSS, or use a larger dyno.'
      : ''
    const rest = `, after ${count(quickInARow, 'quick restart')} in a row.${advice} Backing off for ${formatDuration(waitMs)}, unless it nears the quota.`
    this.#warn('backoff', rest, { waitMs: Math.round(waitMs) })
  }

  waitingForTurn(): void {
    this.parts.log.report('info', 'waiting', `${this.#lead}. It keeps working while it waits for its turn.`)
  }

  notAllowed({ text }: CallFailure): void {
    this.#warn(
      'not-allowed',
      `, but may not restart yet. ${text}. It keeps working until it may, or is close to its quota.`,
    )
  }

  exitsInstead({ text }: CallFailure): void {
    this.parts.log.report(
      'error',
      'exit',
      `${text}. ${this.facts.dyno} will restart ${this.parts.config.restartsInPlace ? 'in place' : 'by exiting'} instead.`,
    )
  }

  noTurn(): void {
    this.parts.log.say('warn', `${this.facts.dyno} restarts without a turn, because it cannot get one from Redis.`)
  }

  /** Resolves as `dryRun` does. */
  async draining(act: keyof typeof ACTS, busy: number, graceMs: number): Promise<Restart> {
    const { words, ...leak } = await this.#leak()
    const when =
      busy > 0
        ? `once ${count(busy, 'running job')} ${busy > 1 ? 'finish' : 'finishes'} (${formatDuration(graceMs)} at most)`
        : 'now'
    const untracked =
      this.parts.workload.unseen.length > 0
        ? " Jobs that the guard does not track are left to the app's own SIGTERM handler."
        : ''
    this.#warn(act, `. ${ACTS[act]} ${when}.${untracked}${words}`, { ...leak, busy })
    return { ...this.facts, ...leak }
  }

  /** `meanwhile` starts a sentence, as in "It keeps working". */
  putOff(wait: AwaitedJobs, meanwhile: string): void {
    const { dyno, cause, bytes, limitBytes } = this.facts
    const fields = { cause, bytes, limitBytes, jobs: wait.jobs.slice(0, NAMED_JOBS) }
    this.parts.log.report('warn', 'put-off', putOffMessage(dyno, this.cause, wait, meanwhile), fields)
  }

  graceOver(graceMs: number, isAboutToBeKilled: boolean): void {
    const why = isAboutToBeKilled
      ? 'The dyno is about to be killed for its memory'
      : `The grace time (${formatDuration(graceMs)}) is over`
    this.parts.log.report('warn', 'grace-over', `${why}, and jobs are still running. The restart goes ahead.`)
  }

  retry(message: string, delayMs: number): void {
    this.parts.log.say('warn', `${message}. Trying again in ${formatDuration(delayMs)}.`)
  }

  servingOn(): void {
    const { config, log } = this.parts
    const message = `${this.#why()}. ${config.platform.advice.lateSigterm}, so ${this.facts.dyno} keeps serving, and does not ask again.`
    log.report('info', 'serving-on', message)
  }

  /** With no failure, the call was accepted. */
  exiting(failure: CallFailure | undefined, isInPlace: boolean): void {
    const { config, log } = this.parts
    const how = isInPlace ? 'restarts in place instead' : `exits, for ${config.platform.advice.name} to start it again`
    log.report('error', 'exit', `${this.#why(failure)}. ${this.facts.dyno} ${how}.`)
  }

  worksOn({ text }: CallFailure, leastMs: number): void {
    const until = `for ${formatDuration(leastMs)}, and then until the API answers`
    this.parts.log.say('warn', `${text}. ${this.facts.dyno} goes back to work ${until}.`)
  }

  noRestartLeft(): void {
    const { config, log } = this.parts
    const message = `${this.#lead}, but ${config.platform.advice.name} has only one restart left for it, so it keeps working. Deploy again, and use Node 22.15 or later, which restarts it in place.`
    log.report('error', 'restart-failed', message, this.#sizes)
  }

  beingReplaced(): void {
    this.#noSecondCall('warn', 'being-replaced', `${this.parts.config.platform.advice.name} is already replacing it`)
  }

  noSigterm(): void {
    this.#noSecondCall('error', 'restart-failed', this.#why())
  }

  /** It tries again after `pauseMs`, if that is not 0. */
  cannotRestart(failure: CallFailure, pauseMs: number): void {
    const { config, log } = this.parts
    const next = ` An exit this soon after boot risks ${config.platform.advice.name}'s crash cool-off, so it keeps working and tries again in ${formatDuration(pauseMs)}.`
    const message = `${this.#lead}, but cannot restart. ${this.#why(failure)}.${pauseMs > 0 ? next : ''}`
    log.report('error', 'restart-failed', message, this.#sizes)
  }

  #noSecondCall(level: 'warn' | 'error', kind: string, why: string): void {
    const message = `${this.#lead}. ${why}. A second call could restart its replacement, so it keeps working. If it is still here in a few minutes, run heroku jobs:restart ${this.facts.dyno}.`
    this.parts.log.report(level, kind, message, this.#sizes)
  }

  #why(failure?: CallFailure): string {
    const { platform, settings } = this.parts.config
    const { name } = platform.advice
    if (!failure)
      return `${name} accepted the restart, but sent no SIGTERM in ${formatDuration(settings.sigtermWaitMs)}`
    // The doctor asks from elsewhere, so it helps only where the platform has answered.
    return failure.status ? `${failure.text}. Check with heroku jobs:doctor` : failure.text
  }

  get #sizes(): object {
    return { bytes: this.facts.bytes, limitBytes: this.facts.limitBytes }
  }

  #warn(kind: string, rest: string, fields: object = {}): void {
    this.parts.log.report('warn', kind, this.#lead + rest, { ...this.facts, ...fields })
  }

  async #leak(): Promise<Explanation> {
    return (await tryWithin(EXPLAIN_MS, () => this.parts.explain(this.cause))) ?? { words: '' }
  }
}
