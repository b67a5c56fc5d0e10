// Turns the orders stored for this boot into changes of state.

import type { Machine } from '../../machine/file-lock.js'
import type { Config } from '../process/config.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'
import { type Cause, isForMemory, type LiveOrder, slotOf } from './orders.js'
import { originOf, type ProcessRecord } from './registry.js'

interface Needs {
  config: Pick<Config, 'me'>
  log: Pick<ProcessLog, 'say'>
  machine: Pick<Machine, 'isRunning'>
  state: ProcessState
  takesJobs(): boolean
  siblings(): ProcessRecord[]
  exit(): void
  /** For an order to restart, and for a restart whose leader has died. */
  restart(cause: Cause): void
  /** For an order of any other kind. */
  onOrder(order: LiveOrder): void
}

export class Orders {
  /** The orders that are in force here. */
  #obeyed = new Map<string, LiveOrder>()
  #takenOver = new Set<string>()

  constructor(private readonly needs: Needs) {}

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

  #carryOut(order: LiveOrder): void {
    const { kind, cause } = order
    const { state, takesJobs, exit, restart, onOrder } = this.needs
    if (kind === 'quiet') return void (takesJobs() && state.change({ kind: 'quiet', by: 'operator' }))
    if (kind === 'resume') return state.change({ kind: 'resume', by: 'operator' })
    if (kind === 'restart') return cause && restart(cause)
    if (kind === 'exit') return exit()
    onOrder(order)
  }

  #drain({ id, leftMs = 0, leaderPid, cause, slot }: LiveOrder): void {
    const isQuiet = slot === 'quiet' || undefined
    if (leftMs > 0)
      this.needs.state.change({ kind: 'drain', id, forMs: leftMs, isForMemory: isForMemory(cause), isQuiet })
    if (!leaderPid || !cause || this.#takenOver.has(id) || this.needs.machine.isRunning(leaderPid)) return
    this.#takenOver.add(id)
    this.needs.log.say('warn', `The process that led the restart (${leaderPid}) has died. Taking over.`)
    this.needs.restart(cause)
  }
}
