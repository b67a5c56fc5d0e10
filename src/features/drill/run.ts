// Orders a drill, and follows it.
import { ignore, until } from '../../base/time.js'
import { keepRenewing, LEASE_MS } from '../../core/fleet/locks.js'
import { newOrder, type Order, sendOrder, withdrawOrder } from '../../core/fleet/orders.js'
import { type ListedProcess, originOf, originsOf } from '../../core/fleet/registry.js'
import { awaitReplacement } from '../../operator/dynos/await-replacement.js'
import type { Waiting } from '../../operator/dynos/drain.js'
import type { Roster } from '../../operator/dynos/roster.js'
import type { Dyno } from '../../operator/fleet.js'
import { redisNow } from '../../redis/script.js'
import { type Drilled, DrillFailure, type DrillStep, drillFailureOf, lateness, seeLogs, stepsOf } from './failures.js'
import { type DrillNews, readDrill } from './redis.js'

const POLL_MS = 50
const ANSWER_MS = 15_000
/** For news that is on its way when its process is seen to end. */
const LAST_WORD_MS = 1500
/** After an outage, the living report in again within this time. */
const REPORT_IN_MS = 10_000
const BACK_AT_WORK_MS = 10_000

const REPLACED_UNSEEN = 'It has been replaced, but did not report this step: it was killed, or Redis was down.'

const WAITS_FOR: Record<DrillStep, string> = {
  mutex: "the dyno's mutex",
  turn: 'its turn',
  quiet: 'quiet',
  idle: 'its running jobs',
  'API call': "the platform's API",
  exit: 'its exit',
  SIGTERM: 'SIGTERM',
  replacement: 'its replacement',
}

export class DrillRun {
  replacement: string | undefined
  readonly #order: Order
  #news: (DrillNews & { at: number })[] = []
  #lastAt = 0
  #mayLinger: Promise<boolean> | undefined
  #stopRenewing: (() => void) | undefined

  /** `names` are those of all dynos before the drill. */
  constructor(
    private readonly roster: Roster,
    private readonly dyno: Dyno,
    private readonly names: Set<string>,
    private readonly waiting: Waiting,
  ) {
    this.#order = newOrder(
      'drill',
      dyno.processes.slice(0, 1).map(({ id }) => id),
    )
  }

  get hasDynoId(): boolean {
    return this.#news.some((news) => news.kind === 'heard' && news.hasDynoId)
  }

  get hasNewBoot(): boolean {
    const idOf = (boot: string): string => boot.slice(boot.indexOf('/'))
    return this.roster.on(this.replacement ?? '').some(({ boot }) => idOf(boot) !== idOf(this.dyno.boot))
  }

  async start(): Promise<void> {
    const { store } = this.roster.fleet
    const send = (): Promise<void> => sendOrder(store, this.dyno.boot, this.#order, LEASE_MS)
    this.#lastAt = await redisNow(store)
    await send()
    this.#stopRenewing = keepRenewing(send)
  }

  /** Resolves with the time that the step took. */
  async pass(step: DrillStep): Promise<number> {
    this.waiting.progress?.(this.dyno.name, WAITS_FOR[step])
    try {
      const at = step === 'replacement' ? await this.#awaitReplacement() : await this.#awaitNews(step)
      const ms = Math.max(0, at - this.#lastAt)
      this.#lastAt = at
      return ms
    } finally {
      this.waiting.progress?.(this.dyno.name, undefined)
    }
  }

  /** Resolves with the state that the dyno is then seen in. */
  async callOff(): Promise<string> {
    await this.end()
    const stateNow = (): string => {
      const states = this.#old.map(({ state, health }) => (health === 'ok' ? state : health))
      const isGone = states.every((state) => state === 'disconnected' && this.#isReplaced)
      return isGone ? 'gone' : (states.find((state) => state !== 'working') ?? 'working')
    }
    await until(() => stateNow() !== 'draining', { timeoutMs: BACK_AT_WORK_MS, everyMs: POLL_MS })
    return stateNow()
  }

  async end(): Promise<void> {
    this.#stopRenewing?.()
    await withdrawOrder(this.roster.fleet.store, this.dyno.boot, this.#order).catch(ignore)
  }

  get #drilled(): Drilled {
    return {
      name: this.dyno.name,
      platform: this.roster.platformOf(this.dyno),
      isByExit: stepsOf(this.dyno).includes('exit'),
    }
  }

  get #old(): ListedProcess[] {
    return this.roster.on(this.dyno.name).filter(({ id }) => this.dyno.processes.some((one) => one.id === id))
  }

  get #isReplaced(): boolean {
    const old = originsOf(this.dyno.processes)
    return [...this.roster.processes].some(
      (one) => this.#mayReplaceIt(one.dyno, one.type) && !old.includes(originOf(one)),
    )
  }

  /** A replacement may have a new name. */
  #mayReplaceIt(name: string, type: string): boolean {
    return type === this.dyno.type && (name === this.dyno.name || !this.names.has(name))
  }

  async #awaitNews(step: DrillStep): Promise<number> {
    const drilled = this.#drilled
    const { timeoutMs, signal } = this.waiting
    const startedAt = performance.now()
    let seenAt = startedAt
    let at: number | undefined
    let isRead = true
    const hasPassed = async (): Promise<boolean> => {
      // Redis may come back, and the dyno goes on without it.
      const read = await readDrill(this.roster.fleet.store, this.#order.id).catch(ignore)
      isRead = read !== undefined
      if (read && read.length >= this.#news.length) this.#news = read
      at = this.#news.find((news) => news.kind === 'passed' && news.step === step)?.at
      if (at !== undefined) return true
      const waitedMs = performance.now() - startedAt
      const end = this.#news.find((news) => news.kind === 'refused' || news.kind === 'ended')
      if (end && step !== 'SIGTERM') throw drillFailureOf(end, drilled)
      this.#mayLinger ??= end && drilled.platform.api?.mayLinger(this.dyno.type)
      if ((end && (await this.#mayLinger) === false) || (this.#news.length === 0 && waitedMs > ANSWER_MS))
        throw lateness(step, drilled, waitedMs)
      const leader = this.#old.find(({ id }) => this.#order.targets.includes(id))
      const isReplaced = this.#isReplaced
      if (!isRead || (leader && !(isReplaced && leader.health === 'disconnected'))) seenAt = performance.now()
      else if (performance.now() - seenAt > (isReplaced ? LAST_WORD_MS : REPORT_IN_MS))
        throw new DrillFailure(
          isReplaced ? REPLACED_UNSEEN : 'Its process ended, and did not report this step.',
          seeLogs(drilled),
        )
      return false
    }
    await until(hasPassed, { timeoutMs, everyMs: POLL_MS, signal })
    if (!isRead)
      throw new DrillFailure('Redis has stopped answering, so the drill cannot follow its steps.', seeLogs(drilled))
    if (at === undefined) throw lateness(step, drilled, timeoutMs)
    return at
  }

  async #awaitReplacement(): Promise<number> {
    const { roster, dyno, names } = this
    const taken = new Set(names)
    const crashed = new AbortController()
    let isOver = false
    const hasCrashed = async (): Promise<boolean> => {
      if (
        (await roster.listed()).some(({ name, type, state }) => this.#mayReplaceIt(name, type) && state === 'crashed')
      )
        crashed.abort(new DrillFailure('Its replacement has crashed.', seeLogs(this.#drilled)))
      return isOver || crashed.signal.aborted
    }
    void until(hasCrashed, { everyMs: 1000 })
    const signal = AbortSignal.any([crashed.signal, this.waiting.signal ?? crashed.signal])
    const hasArrived = await awaitReplacement(roster, dyno, taken, { ...this.waiting, signal }).finally(() => {
      isOver = true
    })
    if (!hasArrived) throw lateness('replacement', this.#drilled, this.waiting.timeoutMs)
    this.replacement = [...taken].find((name) => !names.has(name)) ?? dyno.name
    return redisNow(roster.fleet.store)
  }
}
