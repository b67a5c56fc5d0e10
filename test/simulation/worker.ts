// A guarded process. Its restart, its holds, its orders and its last tries are the real ones. Its jobs, its memory, its
// heartbeat and its shutdown are stand-ins.
import { Changes, coalesce } from '../../src/base/time.js'
import { Orders } from '../../src/core/fleet/obey.js'
import { BEAT_MS } from '../../src/core/fleet/registry.js'
import { mayArrive } from '../../src/core/fleet/turns.js'
import { ProcessState } from '../../src/core/process/state.js'
import { RestartRequests } from '../../src/core/restart/requests.js'
import { LastTries } from '../../src/features/recovery/last-tries.js'
import { restartBlocked } from '../../src/features/watchdog/restart.js'
import { Loop } from './clock.js'

export const WATCHDOG_MS = 25_000
const SHUTDOWN_MS = 25_000
const CHECK_MS = 1000
const HOOKS = { call: async () => [], emit() {} }

export class Worker {
  running = []
  isOverLimit = false
  #siblings = new Map()
  #announced
  #hasArrived = false

  constructor(world, boot, pid, ageMs) {
    const loop = new Loop(world.scheduler, ageMs)
    const { name } = boot.dyno
    const me = {
      ...{ id: `${boot.id}/${pid}`, dyno: name, type: 'worker', boot: boot.id, bootIsExact: true, origin: boot.id },
      ...{ onHeroku: world.hasApi, pid, startedAt: loop.startedAt },
    }
    Object.assign(this, { world, boot, loop, me, name: me.id, changes: new Changes(), machine: boot.machineFor(this) })
    this.coordinator = world.network.connect(loop, {
      id: me.id,
      place: name,
      hears: (channel, message) =>
        channel === 'orders' ? message === boot.id : message.boot === boot.id && message.id !== me.id,
      onMessage: (channel, record) => (channel === 'orders' ? this.#beat() : this.#hearOf([record])),
      onReady: this.#beat,
    })
    const log = {
      say: (_level, message) => world.log(this, message),
      report: (_level, _kind, message) => world.log(this, message),
      onError: (_what, error) => world.invariants.fail(error.stack),
    }
    const worker = this
    const jobs = {
      get busyWithJobs() {
        return worker.running.length
      },
      get since() {
        return worker.running[0]?.startedAt ?? loop.now()
      },
      list: () => this.running.map(({ name, startedAt }) => ({ name, ageMs: loop.now() - startedAt })),
    }
    const workload = {
      servers: [],
      unseen: [],
      get isIdle() {
        return worker.running.length === 0
      },
    }
    const { machine, coordinator, changes } = this
    const siblings = () => [...this.#siblings.values()].filter((one) => machine.isRunning(one.pid))
    this.config = {
      me,
      settings: world.settings,
      limits: { quotaBytes: 1 },
      get platform() {
        worker.platform ??= world.platform.seenBy(worker, boot)
        return worker.platform
      },
    }
    this.state = new ProcessState(loop, this.#onChange)
    const shared = { config: this.config, log, state: this.state, machine, siblings }
    this.jobs = jobs
    this.orders = new Orders({
      ...shared,
      takesJobs: () => true,
      exit: () => this.shutDown(),
      restart: (cause) => this.#request(cause, () => true, 60_000),
    })
    this.lastTries = new LastTries({ ...shared, jobs, clock: loop, dyno: () => name })
    this.restarts = new RestartRequests({
      ...{ ...shared, hooks: HOOKS, jobs, workload, coordinator, clock: loop, changes },
      boots: { isLast: false },
      killLine: { isLastChanceTo: () => false },
      explain: () => undefined,
      exit: () => {
        boot.exitedForMemory = true
        this.shutDown()
      },
    })
    this.state.change({ kind: 'pause', reason: 'starting', forMs: 2000 })
    const tick = () => {
      this.#beat()
      loop.after(BEAT_MS, tick)
    }
    loop.after(BEAT_MS, tick)
  }

  /** As of its last change of state. A blocked process may have a hold that has run out. */
  takesJobs = false

  run(ms, name = 'job', onEnd = () => {}) {
    const job = { name, startedAt: this.loop.now(), endsAt: this.loop.now() + ms }
    this.running.push(job)
    this.loop.after(ms, () => {
      this.running = this.running.filter((one) => one !== job)
      onEnd()
      if (this.state.life.stopping && this.running.length === 0) this.#leave()
      else if (!this.takesJobs) this.#onChange()
    })
  }

  /** A job that has been killed twice comes back each second until it has had its last try. */
  async offerSuspect(ms, since = this.loop.now()) {
    const lastTry =
      this.takesJobs && (await this.lastTries.begin({ name: 'suspect', id: '1' }, this.loop.now() - since))
    if (lastTry) this.run(ms, 'suspect', lastTry.end)
    else this.loop.after(1000, () => this.offerSuspect(ms, since))
  }

  grow() {
    if (this.isOverLimit) return
    this.isOverLimit = true
    const check = () => {
      if (this.restarts.isOpenFor('memory')) this.#request({ kind: 'memory', text: 'is over MAX_RSS' }, () => true)
      this.loop.after(CHECK_MS, check)
    }
    this.loop.after(0, check)
  }

  block(ms) {
    if (this.loop.isBlocked || this.loop.isDead) return
    this.loop.blockedUntil = this.loop.now() + ms
    if (ms > WATCHDOG_MS) this.world.scheduler.after(WATCHDOG_MS, () => this.#runWatchdog())
  }

  /** As on SIGTERM. */
  shutDown() {
    if (this.state.life.stopping) return
    this.state.change({ kind: 'stop' })
    void this.restarts.stop()
    this.loop.after(this.running.length > 0 ? SHUTDOWN_MS : 0, () => this.#leave())
  }

  die() {
    if (this.loop.isDead) return
    for (const { loop, coordinator } of [this, ...this.#threads]) {
      loop.isDead = true
      coordinator.link.close()
    }
    if (this.killTimer) this.killTimer.act = undefined
    this.takesJobs = false
    this.world.log(this, 'has ended')
    this.world.platform.onExit(this.boot)
  }

  #threads = []
  #isLeaving = false

  #leave() {
    if (this.#isLeaving) return
    this.#isLeaving = true
    for (const job of this.running) this.world.invariants.onInterrupt(this, job)
    void this.coordinator.leave(this.me.id)
    this.loop.after(10, () => this.die())
  }

  #request(cause, isNeeded, followMs) {
    const isUrgent = () => this.boot.isNearQuota
    void this.restarts.request({ cause, isNeeded, isUrgent, hasFreeMemory: () => !isUrgent(), followMs })
  }

  #runWatchdog() {
    if (this.loop.isDead) return
    const { world, boot, config } = this
    const loop = new Loop(world.scheduler)
    const coordinator = world.network.connect(loop, { place: this.me.dyno })
    const thread = { name: `${this.name}'s watchdog`, loop, coordinator, boot, isWatchdog: true }
    thread.wasBlockedAt = (time) => time < this.loop.blockedUntil
    this.#threads.push(thread)
    const blocked = { config, isBlocked: () => this.loop.isBlocked, onFailure: async () => {}, kill: () => this.die() }
    const services = { coordinator, platform: world.platform.seenBy(thread, boot), clock: loop }
    world.track(restartBlocked(blocked, this.machine, services), loop)
  }

  #record() {
    const { state, running, jobs } = this
    return {
      ...this.me,
      holds: state.holds,
      ...{ state: state.current, ready: true, obeys: this.orders.obeys, busy: running.length, takesJobs: true },
      ...{ idle: state.current !== 'working' && running.length === 0, jobs: jobs.list(), jobsSince: jobs.since },
    }
  }

  #summary() {
    const { current } = this.state
    return `${current} ${this.orders.obeys} ${current === 'working' || this.running.length}`
  }

  #onChange = () => {
    this.takesJobs = this.state.holds.length === 0
    this.changes.notify()
    if (this.#summary() !== this.#announced) this.#beat()
  }

  #hearOf(siblings) {
    for (const sibling of siblings) this.#siblings.set(sibling.id, sibling)
    this.changes.notify()
  }

  #beat = coalesce(async () => {
    if (this.#isLeaving) return
    const isNews = this.#summary() !== this.#announced
    this.#announced = this.#summary()
    const beat = await this.coordinator.beat(this.#record(), isNews)
    if (beat === 'unknown') {
      this.#announced = undefined
      return
    }
    this.#siblings.clear()
    this.#hearOf(beat.siblings)
    this.orders.follow(beat.orders)
    if (this.state.life.pauses[0]?.reason === 'starting') this.state.change({ kind: 'end pause', reason: 'starting' })
    if (this.#summary() !== this.#announced) this.#beat()
    if (!this.#hasArrived && mayArrive(this.#record(), beat.called.length > 0))
      this.#hasArrived = (await this.coordinator.arrive(this.me)) === 'yes'
  })
}
