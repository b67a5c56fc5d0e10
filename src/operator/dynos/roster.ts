// A live copy of the registry, for acts that wait on many dynos. Changes are pushed. A slow reread finds the dead.
import { parseObject } from '../../base/text.js'
import { Changes, cancel, coalesce, every, ignore, keptFor, systemClock } from '../../base/time.js'
import { redisCoordinator } from '../../core/fleet/coordinator.js'
import { BEAT_MS, type ListedProcess } from '../../core/fleet/registry.js'
import type { Services } from '../../core/restart/sequence.js'
import type { HerokuDyno } from '../../platforms/heroku/app.js'
import { type Dyno, type Fleet, groupBy, isOfApp, look, platformOfDyno } from '../fleet.js'
import type { SidekiqProcess } from '../sidekiq.js'

const REREAD_MS = 1000
/** Keeps a wait on Heroku's own list well inside the rate at which requests are refilled. */
const RELIST_MS = 3000
/** A process that ends says so. One that is only missing is awaited, since Redis may have lost its record. */
const MISSING_MS = 3 * BEAT_MS

export class Roster {
  sidekiqs: SidekiqProcess[] = []
  #processes = new Map<string, ListedProcess>()
  #byDyno: Map<string, ListedProcess[]> | undefined
  /** What was pushed while a reread was under way, and so is newer than it. */
  #pushed = new Map<string, ListedProcess | undefined>()
  #missingSince = new Map<string, number>()
  readonly #changes = new Map<string, Changes>()
  readonly coordinator = redisCoordinator(() => this.fleet.store)
  readonly clock = systemClock
  readonly #timer = every(REREAD_MS, () => this.reread().catch(ignore))

  private constructor(readonly fleet: Fleet) {}

  static async with<Result>(fleet: Fleet, act: (roster: Roster) => Promise<Result>): Promise<Result> {
    const roster = new Roster(fleet)
    const channel = fleet.store.keys.channels.changes
    try {
      await fleet.store.listen(channel, roster.#hear)
      await roster.reread()
      return await act(roster)
    } finally {
      cancel(roster.#timer)
      fleet.store.unlisten(channel, roster.#hear)
    }
  }

  get processes(): Iterable<ListedProcess> {
    return this.#processes.values()
  }

  on(dyno: string): ListedProcess[] {
    this.#byDyno ??= groupBy(this.#processes.values(), (process) => process.dyno)
    return this.#byDyno.get(dyno) ?? []
  }

  platformOf(dyno: Dyno): Services['platform'] {
    return platformOfDyno(this.fleet, dyno)
  }

  changesOn(dyno: string): Changes {
    const changes = this.#changes.get(dyno) ?? new Changes()
    this.#changes.set(dyno, changes)
    return changes
  }

  readonly listed = keptFor(
    RELIST_MS,
    async (): Promise<HerokuDyno[]> => (await this.fleet.heroku?.dynos().catch(ignore)) ?? [],
  )

  readonly #hear = (json: string): void => {
    const change = parseObject<ListedProcess & { left?: string }>(json)
    if (!change || !isOfApp(this.fleet, change)) return
    const [id, process] = change.left ? [change.left, undefined] : [change.id, { ...change, health: 'ok' as const }]
    const dyno = (process ?? this.#processes.get(id))?.dyno
    this.#pushed.set(id, process)
    this.#set(id, process)
    this.#changes.get(dyno ?? '')?.notify()
  }

  readonly reread = coalesce(async () => {
    this.#pushed.clear()
    // The command has already told its operator of a refusal.
    const { processes, sidekiqs } = await look({ ...this.fleet, heroku: undefined, listDynos: undefined, say: ignore })
    this.sidekiqs = sidekiqs
    const listed = new Set(processes.map(({ id }) => id))
    const missing = [...this.#processes.values()].filter(
      ({ id, health }) => health !== 'disconnected' && !listed.has(id),
    )
    const now = this.clock.now()
    this.#missingSince = new Map(missing.map(({ id }) => [id, this.#missingSince.get(id) ?? now]))
    const awaited = missing.filter(({ id }) => now - (this.#missingSince.get(id) ?? 0) < MISSING_MS)
    this.#processes = new Map([...awaited, ...processes].map((process) => [process.id, process]))
    this.#byDyno = undefined
    for (const [id, process] of this.#pushed) this.#set(id, process)
    for (const changes of this.#changes.values()) changes.notify()
  })

  #set(id: string, process: ListedProcess | undefined): void {
    if (process) this.#processes.set(id, process)
    else this.#processes.delete(id)
    this.#byDyno = undefined
  }
}
