// Quiets one dyno, guarded or Sidekiq, and watches it until it is idle.
import { count } from '../../base/text.js'
import { until } from '../../base/time.js'
import type { Written } from '../../core/fleet/coordinator.js'
import { keepRenewing, LEASE_MS } from '../../core/fleet/locks.js'
import { newOrder, type Order, PICK_UP_MS } from '../../core/fleet/orders.js'
import { hasDrained, type ListedProcess, originsOf } from '../../core/fleet/registry.js'
import { type Dyno, isOfBoot } from '../fleet.js'
import { type SidekiqProcess, signalSidekiq } from '../sidekiq.js'
import { unseenInWords } from './outcome.js'
import type { Roster } from './roster.js'

/** A change comes as an event. That a dyno is gone shows only with time. */
const LOOK_MS = 250
/** A manager's only child may be replaced within this time, and its dyno is not gone. */
const GONE_MS = 1500
/** After the API call the dyno stays quiet this long, for SIGTERM to come. */
const LINGER_MS = 60_000

/** What an act on many dynos tells its operator meanwhile: what each dyno is waiting for, or undefined when done. */
export type Progress = (dyno: string, waitingFor: string | undefined) => void

export interface Waiting {
  timeoutMs: number
  signal?: AbortSignal
  progress?: Progress
}

export class DrainOrder {
  readonly order: Order
  #stopRenewing: (() => void) | undefined
  #seenAt: number

  /** A `drain` ends when we die. A `quiet` lasts, for `forMs` if that is given. */
  constructor(
    private readonly roster: Roster,
    readonly dyno: Dyno,
    private readonly kind: 'drain' | 'quiet' | 'resume',
    private readonly forMs = 0,
  ) {
    this.#seenAt = roster.clock.now()
    this.order = newOrder(
      forMs ? 'drain' : kind,
      dyno.processes.map(({ id }) => id),
      { origins: originsOf(dyno.processes), slot: forMs ? 'quiet' : undefined },
    )
  }

  async start(): Promise<void> {
    const { fleet, coordinator, clock } = this.roster
    const { kind } = this
    if (this.dyno.processes.length > 0) {
      if (kind === 'resume')
        await this.#must(coordinator.withdrawOrder(this.dyno.boot, newOrder('drain', [], { slot: 'held' })))
      await this.#must(this.#send(kind === 'drain' ? LEASE_MS : this.forMs))
      if (kind === 'drain') this.#stopRenewing = keepRenewing(() => this.#send(LEASE_MS), clock)
    }
    if (kind !== 'resume')
      await Promise.all(this.dyno.sidekiqs.map(({ identity }) => signalSidekiq(fleet.store, identity, 'TSTP')))
  }

  get processes(): ListedProcess[] {
    const { id, targets } = this.order
    const isOfThisBoot = (one: ListedProcess): boolean =>
      (one.bootIsExact && isOfBoot(one, this.dyno)) || targets.includes(one.id) || one.obeys.includes(id)
    return this.roster.on(this.dyno.name).filter((one) => one.boot === this.dyno.boot && isOfThisBoot(one))
  }

  get isHeard(): boolean {
    return this.processes.every(({ obeys }) => obeys.includes(this.order.id))
  }

  /** Its name now belongs to a later boot. This one may still be running. */
  get isReplaced(): boolean {
    const { name, boot, startedAt } = this.dyno
    return this.roster.on(name).some((one) => one.boot !== boot && one.startedAt > startedAt)
  }

  /** A process has fallen silent, or also drains for someone else, who may have called with no Redis to note it in. */
  get mayBeEnding(): boolean {
    const isOursAlone = ({ health, holds = [] }: ListedProcess): boolean =>
      health === 'ok' && holds.filter(({ reason }) => reason === 'draining').length <= 1
    return this.processes.filter(isOursAlone).length < this.dyno.processes.length
  }

  /** The boot has ended, whoever ended it. */
  get isGone(): boolean {
    const { processes, sidekiqs } = this.dyno
    if (processes.length + sidekiqs.length === 0) return false
    const { isReplaced } = this
    if (this.#sidekiqs.length > 0 || this.processes.some((one) => !isReplaced || one.health !== 'disconnected'))
      this.#seenAt = this.roster.clock.now()
    else return isReplaced || this.roster.clock.now() - this.#seenAt > GONE_MS
    return false
  }

  /** Undefined once it is idle. */
  get waitingFor(): string | undefined {
    const { processes } = this
    const sidekiqs = this.#sidekiqs
    const isKnown = this.dyno.processes.length + this.dyno.sidekiqs.length > 0
    if (isKnown && sidekiqs.length === 0 && processes.every(({ state }) => state === 'stopping')) return 'its shutdown'
    const deaf = processes.find(({ obeys, state }) => !obeys.includes(this.order.id) && state !== 'stopping')
    if (deaf) return deaf.health === 'ok' ? 'an answer' : `an answer (it is ${deaf.health})`
    // Sidekiq's count is as old as its beat, so only a beat that shows it quiet can show it idle.
    const before = (identity: string): SidekiqProcess | undefined =>
      this.dyno.sidekiqs.find((one) => one.identity === identity)
    const isFresh = ({ identity, beatAt }: SidekiqProcess): boolean =>
      before(identity)?.quiet === true || beatAt > (before(identity)?.beatAt ?? 0)
    if (sidekiqs.some((sidekiq) => !sidekiq.quiet || !isFresh(sidekiq))) return "Sidekiq's next heartbeat"
    if (this.#hasUntrackedJobs) return 'jobs that its guard does not track'
    const busy = [...processes.filter((one) => !hasDrained(one)), ...sidekiqs].reduce((sum, one) => sum + one.busy, 0)
    if (busy > 0) return count(busy, 'running job')
    return processes.every(hasDrained) ? undefined : 'its queue to settle'
  }

  async wait({ timeoutMs, signal, progress }: Waiting): Promise<'idle' | 'gone' | 'timed out' | 'unseen'> {
    // A quiet has no SIGTERM to fall back on.
    const isInVain = (): boolean => this.kind === 'quiet' && this.#hasUntrackedJobs
    const isOver = (): boolean => {
      const { waitingFor } = this
      progress?.(this.dyno.name, waitingFor)
      return waitingFor === undefined || this.isGone || isInVain()
    }
    const { clock } = this.roster
    const changes = this.roster.changesOn(this.dyno.name)
    const hasEnded = await until(isOver, { timeoutMs, everyMs: LOOK_MS, changes, signal, clock }).finally(() =>
      progress?.(this.dyno.name, undefined),
    )
    return !hasEnded ? 'timed out' : this.isGone ? 'gone' : isInVain() ? 'unseen' : 'idle'
  }

  /** Lets the guarded processes work again, at the latest when the order runs out. Sidekiq cannot. */
  async release(): Promise<void> {
    this.#stopRenewing?.()
    if (this.dyno.processes.length > 0) await this.roster.coordinator.withdrawOrder(this.dyno.boot, this.order)
  }

  async linger(): Promise<void> {
    this.#stopRenewing?.()
    if (this.dyno.processes.length > 0) await this.#send(LINGER_MS)
  }

  /** As `linger`, where the SIGTERM may never come, so that an operator can end it. */
  async leaveHeld(forMs: number): Promise<void> {
    const { targets, origins } = this.order
    const held = newOrder('drain', [...targets, ...this.processes.map(({ id }) => id)], { origins, slot: 'held' })
    await this.#must(this.roster.coordinator.sendOrder(this.dyno.boot, held, forMs)).finally(() => this.release())
  }

  /** For a platform that starts a process again when it exits. */
  async orderExit(): Promise<void> {
    if (this.isGone) return
    const targets = this.processes.map(({ id }) => id)
    await this.#must(this.roster.coordinator.sendOrder(this.dyno.boot, newOrder('exit', targets), PICK_UP_MS))
  }

  /** Since the act began. A dyno that was so before is here by force, and drains what it can. */
  get #hasUntrackedJobs(): boolean {
    return !unseenInWords(this.dyno) && unseenInWords(this) !== undefined
  }

  get #sidekiqs(): SidekiqProcess[] {
    return this.dyno.sidekiqs.flatMap(
      ({ identity }) => this.roster.sidekiqs.find((one) => one.identity === identity) ?? [],
    )
  }

  #send(lastsMs: number): Promise<Written> {
    return this.roster.coordinator.sendOrder(this.dyno.boot, this.order, lastsMs)
  }

  /** An operator is told of an order that may not have been stored. */
  async #must(write: Promise<Written>): Promise<void> {
    if ((await write) === 'unknown')
      throw new Error(`Redis did not confirm the order (${this.roster.coordinator.fault})`)
  }
}
