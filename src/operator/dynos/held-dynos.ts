// Keeps every guarded dyno that matches from taking jobs, also those that boot meanwhile.
import { namesOfProcess } from '../../base/dyno-name.js'
import { cancel, coalesce, every, ignore, until } from '../../base/time.js'
import { hasDrained, type ListedProcess, type RunningJob } from '../../core/fleet/registry.js'
import { anyOf, type Dyno, dynosOf } from '../fleet.js'
import { DrainOrder, type Waiting } from './drain.js'
import { type PlacedHold, placeHold } from './holds.js'
import type { Roster } from './roster.js'

const SCAN_MS = 500
const POLL_MS = 20

export class HeldDynos {
  readonly #drains: DrainOrder[] = []
  readonly #matches: (process: ListedProcess) => boolean
  #hold: PlacedHold | undefined
  #timer: NodeJS.Timeout | undefined

  /** `except` is our own dyno. */
  constructor(
    private readonly roster: Roster,
    private readonly patterns: string[],
    private readonly except: string | undefined,
  ) {
    const isNamed = anyOf(patterns)
    this.#matches = (one) => one.dyno !== except && isNamed(namesOfProcess(one))
  }

  get hasLapsed(): boolean {
    return this.#hold?.hasLapsed ?? false
  }

  /** One for each boot that is still there. */
  get drains(): DrainOrder[] {
    return this.#drains.filter((drain) => !drain.isGone)
  }

  jobsOn(dyno: string): RunningJob[] {
    return this.roster.on(dyno).flatMap(({ jobs }) => jobs.filter(({ isRequest }) => !isRequest))
  }

  async start(): Promise<void> {
    const { store, app } = this.roster.fleet
    this.#hold = await placeHold(store, { patterns: this.patterns, except: this.except, app })
    this.#timer = every(SCAN_MS, () => this.#scan().catch(ignore))
    await this.roster.reread()
    await this.#scan()
  }

  /** What each dyno is still waiting for at the timeout. */
  async wait({ timeoutMs, signal, progress }: Waiting): Promise<Map<string, string>> {
    let waiting = new Map<string, string>()
    const areIdle = async (): Promise<boolean> => {
      await this.#scan()
      for (const dyno of waiting.keys()) progress?.(dyno, undefined)
      // A boot that was already shutting down has no drain, and may still run jobs.
      const leaving = this.#processes.filter(
        (one) => one.state === 'stopping' && one.health === 'ok' && !hasDrained(one),
      )
      waiting = new Map([
        ...leaving.map(({ dyno }) => [dyno, 'its shutdown'] as const),
        ...this.drains.flatMap(({ dyno, waitingFor }) => (waitingFor ? [[dyno.name, waitingFor] as const] : [])),
      ])
      for (const [dyno, what] of waiting) progress?.(dyno, what)
      return waiting.size === 0
    }
    await until(areIdle, { timeoutMs, everyMs: POLL_MS, signal }).finally(() => {
      for (const dyno of waiting.keys()) progress?.(dyno, undefined)
    })
    return waiting
  }

  /** `stayMs` says how long each dyno stays quiet from now. Resolves with those that it was told to. */
  async end(stayMs: (dyno: Dyno) => number = () => 0): Promise<Dyno[]> {
    cancel(this.#timer)
    await this.#scan().catch(ignore)
    await this.#hold?.lift()
    const left = this.#drains.map(async (drain) => {
      const forMs = drain.isGone ? 0 : stayMs(drain.dyno)
      return forMs > 0
        ? drain.leaveHeld(forMs).then(
            () => [drain.dyno],
            () => [],
          )
        : drain.release().then(() => [])
    })
    return (await Promise.all(left)).flat()
  }

  get #processes(): ListedProcess[] {
    return [...this.roster.processes].filter(this.#matches)
  }

  /** A hold reaches a process at its next beat. An order is announced, and workers of any release know it. */
  readonly #scan = coalesce(async () => {
    const covered = new Set(this.#drains.flatMap((drain) => drain.processes.map(({ id }) => id)))
    const isNew = ({ id, takesJobs, state }: ListedProcess): boolean =>
      takesJobs && state !== 'stopping' && !covered.has(id)
    if (!this.#processes.some(isNew)) return
    const dynos = dynosOf({ processes: this.#processes, sidekiqs: [] }).filter((dyno) => dyno.processes.some(isNew))
    await Promise.all(
      dynos.map(async (dyno) => {
        const drain = new DrainOrder(this.roster, dyno, 'drain')
        await drain.start()
        this.#drains.push(drain)
      }),
    )
  })
}
