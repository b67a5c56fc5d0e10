// Turns the orders stored for this boot into changes of state.
import { originOf } from '../../fleet/calls.js'
import { type Cause, isForMemory, type LiveOrder, slotOf } from '../../fleet/orders.js'
import type { ProcessRecord } from '../../fleet/registry.js'
import type { Machine } from '../../platform/machine.js'
import type { Config } from './config.js'
import type { ProcessLog } from './log.js'
import type { ProcessState } from './state.js'

interface Needs {
  config: Pick<Config, 'me'>
  log: Pick<ProcessLog, 'say'>
  machine: Pick<Machine, 'isRunning'>
  state: ProcessState
  takesJobs(): boolean
  siblings(): ProcessRecord[]
  exit(): void
}

export class Orders {
  /** The orders that are in force here. */
  #obeyed = new Map<string, LiveOrder>()
  #takenOver = new Set<string>()
  readonly #restartListeners = new Set<(cause: Cause) => void>()
  #onDrill: ((id: string) => void) | undefined

  constructor(private readonly needs: Needs) {}

  /** For an order to restart, and for a restart whose leader has died. */
  onRestart(listener: (cause: Cause) => void): void {
    this.#restartListeners.add(listener)
  }

  onDrill(listener: (id: string) => void): void {
    this.#onDrill = listener
  }

  /** As of the last beat. */
  isInForce(id: string): boolean {
    return (this.#obeyed.get(id)?.leftMs ?? 0) > 0
  }

  get obeys(): string[] {
    return [...this.#obeyed.values()].filter(({ id, kind }) => kind !== 'drain' || this.#isHeld(id)).map(({ id }) => id)
  }

  follow(stored: LiveOrder[]): void {
    const before = this.#obeyed
    const orders = stored.filter((order) => before.has(order.id) || this.#isForUs(order))
    // A drain ends when it runs out or another order takes its place, and not when Redis has merely lost it.
    const places = new Set(stored.map(slotOf))
    const isResumed = orders.some(({ id, kind }) => kind === 'resume' && !before.has(id))
    const lost = [...before.values()].filter(
      (order) => this.#isHeld(order.id) && !places.has(slotOf(order)) && !(isResumed && order.slot),
    )
    this.#obeyed = new Map([...lost, ...orders].map((order) => [order.id, order]))
    for (const order of orders) {
      if (order.kind === 'drain') this.#drain(order)
      else if (!before.has(order.id)) this.#carryOut(order)
    }
    for (const { id, kind } of before.values()) {
      if (kind === 'drain' && !this.#obeyed.has(id)) this.needs.state.change({ kind: 'release', id })
    }
  }

  #isHeld(id: string): boolean {
    return this.needs.state.life.drains.some((drain) => drain.id === id)
  }

  #isForUs({ kind, targets, origins, leftMs = 1, leaderPid }: LiveOrder): boolean {
    const { me } = this.needs.config
    if (leftMs <= 0 || leaderPid === me.pid) return false
    if (targets.includes(me.id)) return true
    // A manager's child may have inherited a quiet that was undone while it booted.
    if (kind === 'resume') return this.needs.state.life.quiet.includes('operator')
    // A process that starts later joins its dyno's quiet. It must not exit in its predecessor's place.
    if (kind === 'exit' || kind === 'drill') return false
    // Where its replacement may have the same boot's name, a dyno is the same only while one of the targets lives.
    return (
      (me.bootIsExact && origins?.includes(originOf(me)) !== false) ||
      this.needs.siblings().some((sibling) => targets.includes(sibling.id) && sibling.state !== 'stopping')
    )
  }

  #carryOut({ id, kind, cause }: LiveOrder): void {
    const { state, takesJobs, exit } = this.needs
    if (kind === 'quiet' && takesJobs()) state.change({ kind: 'quiet', by: 'operator' })
    if (kind === 'resume') state.change({ kind: 'resume', by: 'operator' })
    if (kind === 'restart' && cause) this.#restart(cause)
    if (kind === 'exit') exit()
    if (kind === 'drill') this.#onDrill?.(id)
  }

  #drain({ id, leftMs = 0, leaderPid, cause, slot }: LiveOrder): void {
    const isQuiet = slot === 'quiet' || undefined
    if (leftMs > 0)
      this.needs.state.change({ kind: 'drain', id, forMs: leftMs, isForMemory: isForMemory(cause), isQuiet })
    if (!leaderPid || !cause || this.#takenOver.has(id) || this.needs.machine.isRunning(leaderPid)) return
    this.#takenOver.add(id)
    this.needs.log.say('warn', `The process that led the restart (${leaderPid}) has died. Taking over.`)
    this.#restart(cause)
  }

  #restart(cause: Cause): void {
    for (const listener of this.#restartListeners) listener(cause)
  }
}
