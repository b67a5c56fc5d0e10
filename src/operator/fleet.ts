// An app's dynos, as our registry, Sidekiq's and Heroku together see them.
import { compareNames, matcher, type Named, typeOf } from '../base/dyno-name.js'
import { clip, messageOf } from '../base/text.js'
import { ignore } from '../base/time.js'
import { recordEvent } from '../core/fleet/events.js'
import { type ListedProcess, listProcesses } from '../core/fleet/registry.js'
import type { Advice, Platform } from '../core/platform.js'
import { mayManageHeroku, platformOf } from '../platforms/detect.js'
import type { HerokuApp, HerokuDyno } from '../platforms/heroku/app.js'
import { isRefusal } from '../redis/connection.js'
import type { Store } from '../redis/store.js'
import type { Variables } from '../settings/read.js'
import { listSidekiqs, type SidekiqProcess } from './sidekiq.js'

export interface Fleet {
  store: Store
  /** Missing off Heroku, or with no login. */
  heroku?: HerokuApp
  /** In place of asking Heroku each time. */
  listDynos?(): Promise<HerokuDyno[] | undefined>
  /** The one that its guarded processes run on, for messages. By default it is Heroku. */
  platform?: Platform
  /** Set where the platform's other apps share our keys in Redis, and are left out. */
  app?: string
  /** The app's config vars, or this process's own. */
  variables: Variables
  /** Tells the operator something on the side. */
  say(message: string): void
}

/** The current boot of a dyno. */
export interface Dyno extends Named {
  boot: string
  startedAt: number
  processes: ListedProcess[]
  sidekiqs: SidekiqProcess[]
  heroku?: HerokuDyno
}

/** Three of Sidekiq's beats. It keeps a killed process's entry for twice as long. */
const SIDEKIQ_STALE_MS = 30_000
const CLOCK_SLACK_MS = 5000

export function herokuOf({ heroku, platform }: Pick<Fleet, 'heroku' | 'platform'>): HerokuApp {
  if (heroku) return heroku
  if (platform && !mayManageHeroku(platform))
    throw new Error(`This is for Heroku only, and the app runs on ${platform.advice.name}. Use its own tools for that.`)
  throw new Error("This needs Heroku's API. Name the app with --app, and run heroku login or set HEROKU_API_KEY.")
}

export function platformOfDyno({ heroku }: Pick<Fleet, 'heroku'>, { processes }: Pick<Dyno, 'processes'>): Platform {
  return platformOf(processes, heroku)
}

export function adviceFor({ platform, heroku }: Pick<Fleet, 'platform' | 'heroku'>): Advice {
  return (platform ?? platformOf([], heroku)).advice
}

/** A process that does not say its app may be of any. */
export function isOfApp({ app }: Pick<Fleet, 'app'>, one: { app?: string }): boolean {
  return app === undefined || (one.app ?? app) === app
}

export function hasGuard(dyno: Dyno): boolean {
  return dyno.processes.length + dyno.sidekiqs.length > 0
}

/** For a process whose boot is exact. Its origin counts too, since a replacement may have the same id. */
export function isOfBoot({ boot, origin }: ListedProcess, dyno: Dyno): boolean {
  return boot === dyno.boot && dyno.processes.some((one) => !origin || !one.origin || one.origin === origin)
}

export interface FleetSnapshot {
  processes: ListedProcess[]
  sidekiqs: SidekiqProcess[]
  /** Undefined if Heroku was not asked. */
  listed?: HerokuDyno[]
}

export async function look({ store, heroku, listDynos, app, say }: Fleet): Promise<FleetSnapshot> {
  const listing = (listDynos?.() ?? heroku?.dynos())?.catch((error) => {
    say(`${messageOf(error)}, so dynos with no guard are left out.`)
    return undefined
  })
  const ruby = listSidekiqs(store).catch((error) => {
    if (!isRefusal(error)) throw error
    say("The Redis user may not read Sidekiq's keys, so a dyno that runs Sidekiq counts as having no guard.")
    return []
  })
  const [processes, sidekiqs, listed] = await Promise.all([listProcesses(store), ruby, listing])
  return { processes: processes.filter((one) => isOfApp({ app }, one)), sidekiqs, listed }
}

export function groupBy<Item>(items: Iterable<Item>, keyOf: (item: Item) => string): Map<string, Item[]> {
  const groups = new Map<string, Item[]>()
  for (const item of items) {
    const group = groups.get(keyOf(item))
    if (group) group.push(item)
    else groups.set(keyOf(item), [item])
  }
  return groups
}

export function dynosOf({ processes, sidekiqs, listed }: FleetSnapshot): Dyno[] {
  const guarded = groupBy(processes, (process) => process.dyno)
  const ruby = groupBy(sidekiqs, (sidekiq) => sidekiq.dyno)
  const byName = new Map(listed?.map((dyno) => [dyno.name, dyno]))
  const names = [...new Set([...guarded.keys(), ...ruby.keys(), ...byName.keys()])].sort(compareNames)

  return names.flatMap((name) => {
    const heroku = byName.get(name)
    const createdAt = heroku ? Date.parse(heroku.created_at) : 0
    // What Heroku has since replaced or removed only lingers in Redis.
    const isPast = (startedAt: number): boolean =>
      listed !== undefined && (!heroku || startedAt < createdAt - CLOCK_SLACK_MS)
    const own = newestBoot(guarded.get(name) ?? []).filter(
      (one) => !(one.health === 'disconnected' && isPast(one.startedAt) && platformOf([one], undefined).api),
    )
    const lastBeat = Math.max(...(ruby.get(name) ?? []).map((sidekiq) => sidekiq.beatAt))
    const live = (ruby.get(name) ?? []).filter(
      (one) => !isPast(one.startedAt) && lastBeat - one.beatAt < SIDEKIQ_STALE_MS,
    )
    if (own.length + live.length === 0 && !heroku) return []
    return {
      name,
      type: own[0]?.type ?? heroku?.type ?? typeOf(name),
      alias: own[0]?.alias,
      boot: own[0]?.boot ?? `${name}/${heroku?.id ?? live[0]?.identity}`,
      startedAt: own.length + live.length > 0 ? Math.min(...[...own, ...live].map((one) => one.startedAt)) : createdAt,
      processes: own,
      sidekiqs: live,
      heroku,
    }
  })
}

/** Two boots of one name are alive while the old one shuts down. */
function newestBoot(processes: ListedProcess[]): ListedProcess[] {
  const rank = (process: ListedProcess): number => (process.state === 'stopping' ? 0 : process.startedAt)
  const newest = processes.toSorted((a, b) => rank(b) - rank(a))[0]
  const isEarlier = ({ state, origin }: ListedProcess): boolean => state === 'stopping' && origin !== newest?.origin
  return processes
    .filter((one) => one.boot === newest?.boot && !isEarlier(one))
    .sort((a, b) => a.startedAt - b.startedAt)
}

export function note(
  { store }: Pick<Fleet, 'store'>,
  kind: string,
  dyno: string | undefined,
  message: string,
  fields = {},
): Promise<void> {
  return recordEvent(store, { at: Date.now(), kind, dyno, message, ...fields }).catch(ignore)
}

/** With no pattern, every dyno matches. */
export function anyOf(patterns: string[]): (dyno: Named) => boolean {
  const matchers = patterns.map(matcher)
  return (dyno) => matchers.length === 0 || matchers.some((matches) => matches(dyno))
}

/** A pattern that matches nothing throws, so that a typo never does half the job. */
export function matching<Item extends Named>(all: Item[], patterns: string[]): Item[] {
  const unmatched = patterns.filter((pattern) => !all.some(matcher(pattern)))
  if (unmatched.length > 0) {
    const names = [...new Set(all.map(({ name }) => name))]
    const existing = names.length > 0 ? `There are: ${clip(names.join(', '), 1500)}.` : 'There are none.'
    throw new Error(`No dyno matches ${unmatched.map((pattern) => `"${pattern}"`).join(' or ')}. ${existing}`)
  }
  return all.filter(anyOf(patterns))
}

export async function findDynos(fleet: Fleet, patterns: string[]): Promise<Dyno[]> {
  return matching(dynosOf(await look(fleet)), patterns)
}
