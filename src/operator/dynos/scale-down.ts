// Drains dynos of one process type, and then scales it down.
import { messageOf } from '../../base/text.js'
import { ignore, until } from '../../base/time.js'
import { type Dyno, herokuOf } from '../fleet.js'
import { DrainOrder } from './drain.js'
import { type DrainOptions, giveUp, restartSidekiq, timeoutDetail } from './drain-and-end.js'
import { type PlacedHold, placeHold } from './holds.js'
import { type DynoOutcome, done, failed } from './outcome.js'
import type { Roster } from './roster.js'

/** For Heroku to show which dynos it has removed. */
const REMOVAL_MS = 60_000

export interface ScaleDown {
  type: string
  quantity: number
  /** Those to drain. */
  dynos: Dyno[]
  /** We expect just these to go. Otherwise they are the whole type, and Heroku picks. */
  isSure: boolean
  /** The type's other dynos. */
  spared?: Dyno[]
}

export async function scaleDown(roster: Roster, plan: ScaleDown, options: DrainOptions): Promise<DynoOutcome[]> {
  const { type, quantity, dynos, spared = [] } = plan
  const drains = dynos.map((dyno) => new DrainOrder(roster, dyno, 'drain'))
  let hold: PlacedHold | undefined
  const giveUpAll = async (outcome: string, why: (drain: DrainOrder) => string): Promise<DynoOutcome[]> => {
    await hold?.lift()
    return Promise.all(drains.map((drain) => giveUp(roster, drain, outcome, why(drain))))
  }
  try {
    // One that is replaced meanwhile must not start jobs just before it goes.
    hold = await placeHold(roster.fleet.store, { patterns: spared.length > 0 ? dynos.map(({ name }) => name) : [type] })
    await Promise.all(drains.map((drain) => drain.start()))
    const ends = await Promise.all(drains.map((drain) => drain.wait(options)))
    if (ends.includes('timed out') && !options.force) {
      return await giveUpAll('timed out', (drain) =>
        drain.waitingFor ? timeoutDetail(drain, options) : `Another ${type} dyno did not drain.`,
      )
    }
    await herokuOf(roster.fleet).scale(type, quantity)
  } catch (error) {
    return options.signal?.aborted
      ? giveUpAll('interrupted', () => '')
      : giveUpAll('failed', () => `${messageOf(error)}.`)
  }

  const staying = quantity === 0 ? new Set<string>() : await namesThatStay(roster, plan, drains, options)
  await hold.lift()
  const undo = `Undo it with heroku ps:scale ${type}=${dynos.length + spared.length}.`
  const outcomes = drains.map(async (drain) => {
    if (staying ? staying.has(drain.dyno.name) : !plan.isSure) return resumeAfter(roster, drain, staying !== undefined)
    await drain.linger()
    return done(drain.dyno, 'scaled down', undo)
  })
  const surprises = spared
    .filter(({ name }) => staying && !staying.has(name))
    .map((dyno) =>
      failed(dyno, 'scaled down', 'Heroku removed it in place of another, so it had only its shutdown to drain.'),
    )
  return [...(await Promise.all(outcomes)), ...surprises]
}

/** Undefined if Heroku has not shown it in time. */
async function namesThatStay(
  roster: Roster,
  { type, quantity, dynos, spared = [] }: ScaleDown,
  drains: DrainOrder[],
  { timeoutMs, signal, progress }: DrainOptions,
): Promise<Set<string> | undefined> {
  let names: string[] = []
  const isShown = async (): Promise<boolean> => {
    const listed = (await roster.listed())
      .filter((one) => one.type === type && one.state !== 'down')
      .map(({ name }) => name)
    // Heroku may go on listing one that is shutting down.
    const isLeaving = (name: string): boolean =>
      drains.some(
        ({ dyno, processes }) =>
          dyno.name === name && processes.length > 0 && processes.every(({ state }) => state === 'stopping'),
      )
    names = [...dynos, ...spared].map(({ name }) => name).filter((name) => listed.includes(name) && !isLeaving(name))
    return listed.length > 0 && names.length <= quantity
  }
  progress?.(type, 'Heroku to scale it')
  const wait = { timeoutMs: Math.min(timeoutMs, REMOVAL_MS), everyMs: 50, signal }
  const wasShown = await until(isShown, wait).catch(ignore)
  progress?.(type, undefined)
  return wasShown ? new Set(names) : undefined
}

async function resumeAfter(roster: Roster, drain: DrainOrder, isKnownToStay: boolean): Promise<DynoOutcome> {
  const { dyno } = drain
  await drain.release()
  if (dyno.sidekiqs.length === 0)
    return done(dyno, 'resumed', isKnownToStay ? undefined : 'Heroku has not yet shown whether it stays.')
  return restartSidekiq(roster, drain)
}
