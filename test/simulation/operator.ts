// Someone who runs a command. The drain and the restart are the real ones, and this stands in for their `Roster`.
import { Changes } from '../../src/base/time.js'
import { newOrder, PICK_UP_MS } from '../../src/core/fleet/orders.js'
import { DrainOrder } from '../../src/operator/dynos/drain.js'
import { drainAndEnd } from '../../src/operator/dynos/drain-and-end.js'
import { restartOne } from '../../src/operator/dynos/rolling-restart.js'
import { dynosOf } from '../../src/operator/fleet.js'
import { Loop } from './clock.js'

const REREAD_MS = 1000
const OPTIONS = { timeoutMs: 30_000 }

export class Operator {
  name = 'an operator'
  sidekiqs = []
  #processes = new Map()
  #changes = new Changes()

  constructor(world, target) {
    const loop = new Loop(world.scheduler)
    Object.assign(this, { world, target, loop, clock: loop, fleet: { say: (message) => world.log(this, message) } })
    this.coordinator = world.network.connect(loop, {
      place: 'laptop',
      hears: (channel) => channel !== 'orders',
      onMessage: (channel, message) => {
        if (channel === 'left') this.#processes.delete(message)
        else this.#processes.set(message.id, { ...message, health: 'ok' })
        this.#changes.notify()
      },
    })
  }

  async run(command) {
    try {
      await this.#reread()
      const [dyno] = dynosOf({ processes: this.on(this.target.name), sidekiqs: [] })
      if (dyno) this.world.log(this, `${command} ${dyno.boot}: ${JSON.stringify(await this.#do(command, dyno))}`)
    } finally {
      this.die()
    }
  }

  #do(command, dyno) {
    if (command === 'stop') return drainAndEnd(this, dyno, 'stop', OPTIONS)
    if (command === 'quiet' || command === 'resume') return new DrainOrder(this, dyno, command).start().catch(String)
    if (command !== 'R14')
      return restartOne(this, dyno, new Set(), { ...OPTIONS, force: command === 'restart --force' })
    const targets = dyno.processes.map(({ id }) => id)
    const order = newOrder('restart', targets, { cause: { kind: 'log', text: 'logged R14' }, origins: [dyno.boot] })
    return this.coordinator.sendOrder(dyno.boot, order, PICK_UP_MS)
  }

  die() {
    this.loop.isDead = true
    this.coordinator.link.close()
  }

  async #reread() {
    const all = await this.coordinator.processes()
    if (all !== 'unknown') this.#processes = new Map(all.map((one) => [one.id, one]))
    this.#changes.notify()
    this.loop.after(REREAD_MS, () => this.#reread())
  }

  get processes() {
    return this.#processes.values()
  }

  on(name) {
    return [...this.processes].filter(({ dyno }) => dyno === name)
  }

  changesOn() {
    return this.#changes
  }

  platformOf({ boot }) {
    return this.world.platform.seenBy(this, this.world.boots.get(boot))
  }
}
