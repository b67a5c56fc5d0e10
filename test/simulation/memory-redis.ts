// The coordinator's data, in memory. contract.test.ts holds it to the same answers as a real Redis.
import { LEASE_MS, LINGERS_MS } from '../../src/core/fleet/locks.js'
import { HAS_RUN_OUT, slotOf, withdrawalOf } from '../../src/core/fleet/orders.js'
import { DISCONNECTED_MS, healthOf, isGone } from '../../src/core/fleet/registry.js'
import { REPLACEMENT_MS, TURN_LEASE_MS } from '../../src/core/fleet/turns.js'

const entryOf = (map, key) => map.get(key) ?? map.set(key, new Map()).get(key)

/** Each method answers at once. For dynos whose replacements keep their names. */
export class MemoryRedis {
  /** `publish(channel, message)` is for `orders:BOOT` and `records`. */
  constructor(now, isConnected, publish = () => {}) {
    Object.assign(this, { now, isConnected, publish })
    this.flush()
  }

  flush() {
    for (const name of ['locks', 'turns', 'called', 'quick', 'orders', 'records', 'dynos']) this[name] = new Map()
  }

  takeLock({ name, subject, owner }, lastsMs = LEASE_MS) {
    const held = this.locks.get(name + subject)
    if (held && held.until >= this.now() && held.owner !== owner) return 'no'
    this.locks.set(name + subject, { owner, until: this.now() + lastsMs })
    return 'yes'
  }

  freeLock({ name, subject, owner }) {
    if (this.locks.get(name + subject)?.owner === owner) this.locks.delete(name + subject)
    return 'yes'
  }

  takeTurn(holder, { dynos = 0, percent = 0, fleetSize = 0 }) {
    if (this.#isLeft(holder)) return 'yes'
    let others = 0
    for (const [dyno, { until }] of entryOf(this.turns, holder.type))
      if (until >= this.now() && dyno !== holder.dyno) others++
    const size = Math.max(fleetSize, entryOf(this.dynos, holder.type).size)
    const most = percent > 0 ? Math.floor((size * percent) / 100) : dynos
    return others >= Math.max(1, most) ? 'no' : this.keepTurn(holder)
  }

  keepTurn(holder) {
    return this.#isLeft(holder) ? 'yes' : this.#setTurn(holder, TURN_LEASE_MS, false)
  }

  #isLeft({ dyno, type, boot }) {
    const turn = entryOf(this.turns, type).get(dyno)
    return turn?.boot === boot && turn.isCalled && turn.until >= this.now()
  }

  leaveTurn(holder) {
    return this.#setTurn(holder, REPLACEMENT_MS, true)
  }

  #setTurn({ dyno, type, boot }, lastsMs, isCalled) {
    entryOf(this.turns, type).set(dyno, { boot, isCalled, until: this.now() + lastsMs })
    return 'yes'
  }

  freeTurn({ dyno, type, boot }, hasLeft) {
    const turns = entryOf(this.turns, type)
    if (turns.get(dyno)?.boot === boot && (hasLeft || !turns.get(dyno).isCalled)) turns.delete(dyno)
    return 'yes'
  }

  arrive({ dyno, type, boot }) {
    const turns = entryOf(this.turns, type)
    if (turns.get(dyno)?.boot !== boot || turns.get(dyno).isCalled) turns.delete(dyno)
    return 'yes'
  }

  noteCall(boot, origins) {
    for (const origin of origins) entryOf(this.called, boot).set(origin, this.now())
    return 'yes'
  }

  wasCalled(boot, origins, withinMs = LINGERS_MS * 10) {
    const isRecent = (origin) => this.now() - this.called.get(boot)?.get(origin) < withinMs
    return origins.length > 0 && origins.every(isRecent) ? 'yes' : 'no'
  }

  quickRestarts({ dyno }) {
    return this.quick.get(dyno) ?? 0
  }

  countRestart({ dyno }, wasQuick) {
    this.quick.set(dyno, wasQuick ? this.quickRestarts({ dyno }) + 1 : 0)
    return 'yes'
  }

  sendOrder(boot, order, lastsMs = 0) {
    entryOf(this.orders, boot).set(slotOf(order), { order, until: lastsMs ? this.now() + lastsMs : undefined })
    this.publish('orders', boot)
    return 'yes'
  }

  withdrawOrder(boot, order) {
    return this.sendOrder(boot, withdrawalOf(order), HAS_RUN_OUT)
  }

  beat(record, announce) {
    const now = this.now()
    const stored = { beatAt: now, ...record }
    this.records.set(record.id, stored)
    const dynos = entryOf(this.dynos, record.type).set(record.dyno, now)
    for (const [dyno, at] of dynos) if (at <= now - DISCONNECTED_MS) dynos.delete(dyno)
    if (announce) this.publish('records', stored)
    const orders = [...(this.orders.get(record.boot)?.values() ?? [])]
    return {
      orders: orders.map(({ order, until }) => ({ ...order, leftMs: until && until - now })),
      siblings: [...this.records.values()].filter(({ id, boot }) => boot === record.boot && id !== record.id),
      called: [...(this.called.get(record.boot)?.keys() ?? [])],
    }
  }

  leave(id) {
    this.records.delete(id)
    this.publish('left', id)
  }

  processes() {
    const all = [...this.records.values()]
    const listed = all.map((one) => ({
      ...one,
      health: healthOf(one, this.isConnected(one.id) ? 'yes' : 'no', this.now(), all),
    }))
    for (const one of listed) if (isGone(one, this.now())) this.leave(one.id)
    return listed.filter(({ id }) => this.records.has(id))
  }
}

const METHODS = Object.getOwnPropertyNames(MemoryRedis.prototype).filter((name) => !/constructor|flush/.test(name))

/** A `Coordinator` whose every command goes through `link.send(run)`, which may delay it, drop it or lose its reply. */
export class MemoryCoordinator {
  isConfigured = true
  fault = 'a simulated fault'

  constructor(redis, link) {
    Object.assign(this, { redis, link })
  }

  get isUp() {
    return this.link.isUp
  }
}

for (const name of METHODS)
  MemoryCoordinator.prototype[name] = function (subject, order, ...rest) {
    // Its sender may change an order after sending it.
    const sent = name === 'sendOrder' ? { ...order } : order
    return this.link.send(() => this.redis[name](subject, sent, ...rest))
  }
