// `jobs:hold`

import { looksOneOff } from '../../base/dyno-name.js'
import { clip, count, formatDuration, messageOf } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import { awaitWholeRegistry } from '../../core/fleet/beats.js'
import { namesOf } from '../../core/fleet/registry.js'
import { anyOf, type Dyno, dynosOf, type Fleet, hasGuard, look, matching } from '../fleet.js'
import type { Waiting } from './drain.js'
import { HeldDynos } from './held-dynos.js'
import { type DynoOutcome, done, failed, refusal, whyNotForAWhile } from './outcome.js'
import { noteOrder } from './quiet.js'
import { Roster } from './roster.js'

export interface HoldOptions extends Waiting {
  /** Trouble of ours is only said, and the command runs. */
  isLenient: boolean
  /** The command runs after the timeout too, beside the jobs that have not ended. */
  force: boolean
  /** How long the dynos stay quiet after a success. By default, long enough for the deploy to reach them. */
  forMs: number | undefined
  /** This runs in a dyno that has no id, as in a Private Space. */
  lacksDynoId: boolean
  /** The dyno that this runs in. */
  own: string | undefined
  dryRun?: boolean
  say(message: string): void
  /** Resolves with its exit code. */
  command(): Promise<number>
}

export interface HoldResult {
  /** Undefined if the command was not run. */
  code?: number
  outcomes: DynoOutcome[]
}

/** A Space replaces a quarter of its dynos at a time, over several minutes. */
const STAY_MS = { allAtOnce: 120_000, rolling: 1_800_000 }
const NOT_RUN = 'The command was not run.'

export async function hold(
  connect: () => Promise<Fleet>,
  patterns: string[],
  options: HoldOptions,
): Promise<HoldResult> {
  let ran: Promise<number> | undefined
  const command = (): Promise<number> => (ran ??= options.command())
  try {
    return await holdFleet(await connect(), patterns, { ...options, command })
  } catch (error) {
    const why = `${messageOf(error).replace(/\.$/, '')}.`
    const goesOn = ran || (options.isLenient && !options.dryRun && !options.signal?.aborted)
    if (!goesOn) throw new Error(`${why} ${NOT_RUN}`)
    options.say(`Warning: ${why} No dyno is held.`)
    return { code: await command(), outcomes: [] }
  }
}

async function holdFleet(fleet: Fleet, patterns: string[], options: HoldOptions): Promise<HoldResult> {
  const { isLenient, own, say } = options
  await awaitWholeRegistry(fleet.store, options.signal)
  const all = dynosOf(await look(fleet)).filter(({ name }) => name !== own)
  const matched = isLenient ? all.filter(anyOf(patterns)) : matching(all, patterns)
  // A glob also matches consoles, and the release dyno of a push.
  const dynos = matched.filter((dyno) => hasGuard(dyno) || !looksOneOff(dyno.name) || patterns.includes(dyno.name))
  const refused = refusal(dynos, isLenient, 'leave it working', whyNotForAWhile)
  if (refused) {
    say(NOT_RUN)
    return { outcomes: refused }
  }
  try {
    matching(all, patterns)
  } catch (error) {
    const fix = own && !fleet.store.address.app ? ' HEROKU_APP_NAME is not set here: pass --app.' : ''
    say(`Warning: ${messageOf(error)}${fix}`)
  }
  const left = dynos.filter(whyNotForAWhile)
  for (const dyno of left) say(`Warning: ${dyno.name} ${whyNotForAWhile(dyno)}, so it may go on running jobs.`)
  const skipped = left.map((dyno) => done(dyno, 'skipped', `It ${whyNotForAWhile(dyno)}.`))
  const held = dynos.filter((dyno) => !left.includes(dyno) && dyno.processes.some(({ takesJobs }) => takesJobs))
  if (options.dryRun) return { outcomes: [...held.map((dyno) => done(dyno, 'would hold')), ...skipped] }

  const forMs = options.forMs ?? STAY_MS[(await mayRoll(fleet, options)) ? 'rolling' : 'allAtOnce']
  await noteOrder(fleet, 'hold', held)
  const { code, outcomes } = await Roster.with(fleet, async (roster) => {
    const holding = new HeldDynos(roster, patterns, own)
    return drainAndRun(holding, all, forMs, options).catch((error) => holding.end().then(() => Promise.reject(error)))
  })
  return { code, outcomes: [...outcomes.filter(({ dyno }) => !left.some(({ name }) => name === dyno)), ...skipped] }
}

/** Where Heroku does not say, a missing dyno id is the sign of a Space. */
async function mayRoll({ heroku }: Fleet, { lacksDynoId }: HoldOptions): Promise<boolean> {
  const kind = await heroku?.kind().catch(ignore)
  return kind?.isKnown ? kind.isInSpace || kind.isFir : lacksDynoId
}

async function drainAndRun(
  holding: HeldDynos,
  before: Dyno[],
  forMs: number,
  options: HoldOptions,
): Promise<HoldResult> {
  const { force, timeoutMs, signal, say } = options
  const dynosNow = (): Dyno[] => [...new Map(holding.drains.map(({ dyno }) => [dyno.name, dyno])).values()]
  await holding.start()
  const waiting = await holding.wait(options)
  const running = new Map([...waiting.keys()].map((name) => [name, namesOf(holding.jobsOn(name))]))
  const late = (name: string): string =>
    `After ${formatDuration(timeoutMs)} ${name} was still waiting for ${[waiting.get(name), running.get(name)].filter(Boolean).join(': ')}.`
  if (waiting.size > 0 && !force) {
    await holding.end()
    say(`${NOT_RUN} Raise --timeout, or pass --force.`)
    const detail = (name: string): string => `${waiting.has(name) ? `${late(name)} ` : ''}The hold on it has ended.`
    return {
      outcomes: dynosNow().map((dyno) =>
        failed(dyno, waiting.has(dyno.name) ? 'timed out' : 'released', detail(dyno.name)),
      ),
    }
  }
  for (const name of waiting.keys()) say(`Warning: ${late(name)} Going on, while it takes no new job.`)
  const drained = dynosNow().filter(({ name }) => !waiting.has(name))
  if (drained.length > 0)
    say(`Holding ${count(drained.length, 'drained dyno')}: ${clip(drained.map(({ name }) => name).join(', '), 300)}.`)

  const code = await options.command()
  if (holding.hasLapsed) say('Warning: Redis was out of reach meanwhile, so the dynos may have taken jobs.')
  // A command that deploys has started the new release's dynos, and no SIGTERM is coming for those.
  const newest = Math.max(...before.map(releaseOf))
  const isNew = (dyno: Dyno): boolean => newest > 0 && releaseOf(dyno) > newest
  const staying = await holding.end((dyno) => (code === 0 && !signal?.aborted && !isNew(dyno) ? forMs : 0))
  const outcomeOf = (dyno: Dyno): DynoOutcome =>
    staying.includes(dyno)
      ? done(dyno, 'held', `It stays quiet until its restart, for ${formatDuration(forMs)} at most.`)
      : done(dyno, 'released', 'The hold on it has ended.')
  return { code, outcomes: dynosNow().map(outcomeOf) }
}

/** 0 with no dyno metadata. */
function releaseOf({ processes }: Dyno): number {
  return Number(/\d+/.exec(processes[0]?.release ?? '')?.[0] ?? 0)
}
