// A platform that restarts dynos by name, as Heroku does, or only starts again what has exited.
import { ApiError } from '../../src/core/platform.js'
import { platformOf } from '../../src/platforms/detect.js'
import { heroku } from '../../src/platforms/heroku/heroku.js'
import { Worker } from './worker.js'

const ONE_WAY_MS = 20
const SIGTERM_MS = 200
/** No caller can know of a deploy or a crash sooner. The platform's API goes by name, and takes no condition. */
export const NOTICE_MS = SIGTERM_MS + 100
const KILL_MS = 30_000
const BOOT_MS = 3000
const EXIT_ONLY = platformOf([{ onHeroku: false }])
const HEROKU = heroku('it is simulated')

/** One boot of a dyno: a machine, with its processes. */
class Boot {
  workers = []
  #files = new Map()
  isNearQuota = false

  constructor(dyno, number, createdAt) {
    Object.assign(this, { dyno, id: `${dyno.name}/${number}`, createdAt })
  }

  machineFor(worker) {
    return {
      isRunning: (pid) => this.workers.some((one) => one.me.pid === pid && !one.loop.isDead),
      fileLock: (name, lastsMs) => {
        const isTaken = () => {
          const file = this.#files.get(name)
          return file !== undefined && !file.worker.loop.isDead && worker.loop.now() - file.at < lastsMs
        }
        const lock = {
          isTaken,
          take: () => {
            if (!isTaken()) this.#files.set(name, { lock, worker, at: worker.loop.now() })
            return this.#files.get(name).lock === lock
          },
          free: () => this.#files.get(name)?.lock === lock && this.#files.delete(name),
        }
        return lock
      },
    }
  }
}

export class FakePlatform {
  /** What happens to the next calls. */
  faults = []
  #boots = 0

  constructor(world, { dynos, processes, hasApi, ageMs }) {
    Object.assign(this, { world, processes: hasApi ? processes : 1, hasApi })
    this.dynos = Array.from({ length: dynos }, (_, index) => ({ name: `worker.${index + 1}` }))
    for (const dyno of this.dynos) this.#start(this.#create(dyno, ageMs), ageMs)
  }

  #create(dyno, ageMs = 0) {
    dyno.boot = new Boot(dyno, ++this.#boots, this.world.scheduler.now - ageMs)
    this.world.boots.set(dyno.boot.id, dyno.boot)
    return dyno.boot
  }

  #start(boot, ageMs) {
    if (boot.ended) return
    for (let pid = 1; pid <= this.processes; pid++) boot.workers.push(new Worker(this.world, boot, pid, ageMs))
  }

  /** `by` is `deploy`, `exit` or a caller. The new boot starts while the old one shuts down. */
  replace(dyno, by, sigtermMs = SIGTERM_MS) {
    const { scheduler } = this.world
    const old = dyno.boot
    old.ended = { by, at: scheduler.now }
    const boot = this.#create(dyno)
    scheduler.after(BOOT_MS, () => this.#start(boot))
    for (const worker of old.workers) {
      scheduler.after(sigtermMs, () => worker.loop.after(0, () => worker.shutDown()))
      worker.killTimer = scheduler.after(sigtermMs + KILL_MS, () => worker.die())
    }
  }

  onExit(boot) {
    if (!boot.ended && boot.workers.every(({ loop }) => loop.isDead)) this.replace(boot.dyno, 'exit')
  }

  /** The `Platform`, for a caller that means this boot. */
  seenBy(caller, boot) {
    if (!this.hasApi) return EXIT_ONLY
    const { scheduler, invariants } = this.world
    const request = (act) =>
      new Promise((resolve, reject) =>
        scheduler.after(ONE_WAY_MS, () => {
          const { error, result, ms = ONE_WAY_MS } = act()
          caller.loop.after(ms, () => (error ? reject(error) : resolve(result)))
        }),
      )
    const call = (_action, _name, timeoutMs) =>
      request(() => {
        const fault = this.faults.shift()
        if (fault === 429 || fault === 503) return { error: new ApiError(`answered ${fault}`, fault, fault === 503) }
        if (fault === 401) return { error: new ApiError('refused the token', 401, false) }
        invariants.onCall(caller, boot)
        if (caller.isWatchdog && caller.wasBlockedAt(scheduler.now - NOTICE_MS)) invariants.exempt(boot.dyno)
        this.replace(boot.dyno, caller, fault === 'late SIGTERM' ? 20_000 : SIGTERM_MS)
        return fault === 'lost reply' ? { error: new ApiError('no reply', undefined, true), ms: timeoutMs } : {}
      })
    const isReplaced = () => request(() => ({ result: boot.ended !== undefined }))
    return { ...HEROKU, isOneOff: async () => false, api: { call, isReplaced, warmUp: async () => {} } }
  }
}
