// What must hold in every schedule. Each exception is a limit that docs/internals/architecture.md states, and is judged from the faults
// that the schedule had, never from what the code under test believes.
import { NOTICE_MS } from './platform.js'

const LATE_NOTICE_MS = 5000
const LONGEST_ISOLATION_MS = 15_100

export class Invariants {
  violation = undefined
  /** The dynos that are out of work for a reason that takes no turn, or whose turn Redis may not have kept. */
  #exempt = new Set()
  #isolations = new Map()

  constructor(world) {
    this.world = world
  }

  fail(message) {
    this.violation ??= message
  }

  /** The platform is about to act on a call. */
  onCall(caller, meant) {
    const { ended } = meant
    if (!ended) return
    const { scheduler, outages } = this.world
    const wasByCaller = typeof ended.by === 'object'
    if (!wasByCaller && scheduler.now - ended.at <= NOTICE_MS) return
    // An operator hears of it through Redis.
    const mayBeLate = !caller.boot && outages.hadFaultSince(ended.at)
    if (!wasByCaller && mayBeLate && scheduler.now - ended.at <= LATE_NOTICE_MS) return
    // Callers on two machines have only Redis between them.
    const isOneMachine = wasByCaller && caller.boot !== undefined && caller.boot === ended.by.boot
    if (!isOneMachine && outages.hasLostDataSince(ended.at - 10_000)) return
    if (!isOneMachine && scheduler.now - ended.at <= NOTICE_MS && outages.hadFaultSince(ended.at - 10_000)) return
    this.fail(`${caller.name} restarted the successor of ${meant.id}, which ${ended.by.name ?? ended.by} had ended`)
  }

  /** A shutdown has run out of time with this job still running. */
  onInterrupt(worker, job) {
    const { boot } = worker
    const caller = boot.ended?.by
    const isForMemory = caller ? caller.boot === boot && !caller.isWatchdog : boot.exitedForMemory
    // Without Redis, a process knows nothing of its siblings' jobs.
    const mayBeUnseen = boot.workers.length > 1 && boot.hadOutage
    if (isForMemory && !boot.isNearQuota && !mayBeUnseen)
      this.fail(`${worker.name} interrupted its ${job.name} for memory, though the dyno had free memory`)
  }

  exempt(dyno) {
    this.#exempt.add(dyno)
  }

  afterStep() {
    const { platform, settings, outages, operators } = this.world
    let out = 0
    for (const dyno of platform.dynos) {
      const { workers, isNearQuota } = dyno.boot
      const isCutOff = outages.isCutOff(dyno.name)
      dyno.boot.hadOutage ||= isCutOff
      const isCalm = (one) => one.takesJobs && !one.restarts.isUnderWay && !one.loop.isBlocked
      if (isNearQuota || isCutOff || operators.some((one) => one.target === dyno && !one.loop.isDead)) this.exempt(dyno)
      else if (workers.length > 0 && workers.every(isCalm)) this.#exempt.delete(dyno)
      if (!this.#exempt.has(dyno) && workers.every(isOutForRestart)) out++
      for (const worker of workers) this.#checkIsolation(worker)
    }
    if (out > settings.maxRestarting.dynos) this.fail(`${out} dynos are out of work at once`)
  }

  /** A last try stops its process for a short time only, and the process then works for at least as long. */
  #checkIsolation(worker) {
    const { now } = this.world.scheduler
    const isIsolating = !worker.loop.isDead && worker.state.life.pauses.some(({ reason }) => reason === 'isolating')
    const last = this.#isolations.get(worker)
    if (!isIsolating) {
      if (last) last.to ??= now
    } else if (!last || last.to !== undefined) {
      const stoppedMs = last && Math.min(last.to - last.from, LONGEST_ISOLATION_MS)
      if (last && now - last.to < stoppedMs && worker.loop.blockedUntil < last.from)
        this.fail(`${worker.name} stopped for a last try again, with no time to work`)
      this.#isolations.set(worker, { from: now })
    } else if (now > Math.max(last.from + LONGEST_ISOLATION_MS, worker.loop.blockedUntil))
      this.fail(`${worker.name} has taken no job for ${now - last.from} ms, for a last try`)
  }

  /** Every process works or was told to be quiet, and each that had grown too large has been replaced. */
  whyNotSettled() {
    for (const { boot } of this.world.platform.dynos) {
      const living = boot.workers.filter(({ loop }) => !loop.isDead)
      if (living.length === 0) return `${boot.id} has no process`
      for (const { name, state, takesJobs, isOverLimit, restarts, loop } of living) {
        if (state.life.quiet.length > 0 && boot.dyno.wasQuieted) continue
        if (!takesJobs || loop.isBlocked) return `${name} takes no jobs`
        if (isOverLimit || restarts.isUnderWay) return `${name} has not been replaced`
      }
    }
    return undefined
  }
}

function isOutForRestart({ loop, state }) {
  return (
    loop.isDead ||
    state.life.stopping ||
    state.life.drains.some(({ until, isForMemory }) => isForMemory && until > loop.now())
  )
}
