// A pool has one abort signal for all of its jobs, which Graphile fires 5 s into its shutdown. In a shutdown of ours,
// jobs get all of our time, so we take over the timer that fires it.
import { after, ignore } from '../../base/time.js'
import type { GuardForAdapters } from '../../core/jobs/attached.js'
import { patch } from '../../intrusion/patch.js'
import type { Pool } from './internals.js'

/** The signal's controller is out of reach, except through this function. */
const FIRES = /^\(\)\s*=>\s*\{\s*[\w$]+\.abort\(\);?\s*\}$/

export class PoolAbort {
  /** How often code has looked at the signal or its promise. Which job's code cannot be told. */
  uses = 0
  #fire: (() => void) | undefined

  constructor(
    private readonly pool: Pool,
    private readonly guard: Pick<GuardForAdapters, 'shutdown' | 'abortAfterMs'>,
  ) {
    const count = (): number => this.uses++
    onRead(pool.abortSignal, ['aborted', 'throwIfAborted', 'addEventListener'], count)
    // `await`, `then` and `Promise.race` all read this.
    onRead(pool.abortPromise, ['constructor'], count)

    const { gracefulShutdown } = pool
    pool.gracefulShutdown = (...all) => {
      const undo = patch(globalThis, 'setTimeout', (setTimer) => (act, ms, ...rest) => {
        if (!FIRES.test(String(act))) return setTimer(act, ms, ...rest)
        this.#fire = act
        return setTimer(() => (guard.shutdown() ? after(guard.abortAfterMs() - Number(ms), act) : act()), ms)
      })
      try {
        return gracefulShutdown.apply(pool, all)
      } finally {
        undo()
      }
    }
  }

  get hasFired(): boolean {
    const signal = this.pool.abortSignal
    return signal !== undefined && Reflect.get(AbortSignal.prototype, 'aborted', signal)
  }

  /** Only a pool that is shutting down has the timer. An app with a shutdown of its own may still need its runner. */
  fire(): void {
    if (this.pool._active && this.guard.shutdown() === 'ours alone')
      Promise.resolve(this.pool.gracefulShutdown()).catch(ignore)
    this.#fire?.()
  }
}

/** Through a prototype of its own. A `constructor` on a promise itself would slow every promise in the process. */
function onRead(target: object | undefined, names: string[], act: () => unknown): void {
  if (!target) return
  const base = Object.getPrototypeOf(target)
  const between = Object.create(base)
  for (const name of names)
    Object.defineProperty(between, name, {
      get() {
        act()
        return Reflect.get(base, name, this)
      },
      set(value) {
        Object.defineProperty(this, name, { value, writable: true, configurable: true })
      },
    })
  Object.setPrototypeOf(target, between)
}
