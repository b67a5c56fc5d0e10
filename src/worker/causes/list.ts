import type { Settings } from '../../settings/table.js'
import type { ForCauses, Watch } from './cause.js'

interface ListedCause {
  /** Finishes "Could not start the …". */
  name: string
  /** Its file is not loaded until this holds. With none, it is watched from the first job on. */
  isOn?(settings: Settings): boolean
  load(): { watch(parts: ForCauses): Watch }
}

const CAUSES: ListedCause[] = [
  { name: 'memory check', load: () => require('./memory.js') },
  { name: 'restart on an order', load: () => require('./order.js') },
  { name: 'watchdog', isOn: (settings) => settings.watchdogMs > 0, load: () => require('./watchdog.js') },
  { name: 'liveness check', isOn: (settings) => settings.livenessRestart, load: () => require('./liveness.js') },
  {
    name: 'job timeout',
    isOn: (settings) => [...settings.jobTimeouts.values()].some(Boolean),
    load: () => require('./hung-job.js'),
  },
  { name: 'uptime limit', isOn: (settings) => settings.maxUptimeMs > 0, load: () => require('./uptime.js') },
]

/** All the causes that are on, as one. */
export class Causes implements Watch {
  readonly #off = new Set(CAUSES)
  readonly #watches: Watch[] = []

  constructor(private readonly parts: ForCauses) {
    for (const cause of this.#off) if (!cause.isOn) this.#start(cause)
  }

  update(): void {
    for (const cause of this.#off) if (cause.isOn?.(this.parts.config.settings)) this.#start(cause)
    for (const watch of this.#watches) watch.update?.()
  }

  afterJob(name: string, now: number): Promise<unknown> | undefined {
    let held: Promise<unknown> | undefined
    for (const watch of this.#watches) {
      const own = watch.afterJob?.(name, now)
      if (own) held = held ? Promise.all([held, own]) : own
    }
    return held
  }

  stop(): void {
    for (const watch of this.#watches.splice(0)) watch.stop?.()
  }

  #start(cause: ListedCause): void {
    this.#off.delete(cause)
    try {
      this.#watches.push(cause.load().watch(this.parts))
    } catch (error) {
      this.parts.log.onError(`start the ${cause.name}`, error)
    }
  }
}
