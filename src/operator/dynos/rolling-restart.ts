// `jobs:restart`
import { formatDuration } from '../../base/text.js'
import { type Dyno, dynosOf, type Fleet, look, matching, platformOfDyno } from '../fleet.js'
import { awaitReplacement } from './await-replacement.js'
import { checkAccess, type DrainOptions, drainAndEnd } from './drain-and-end.js'
import { type DynoOutcome, done, failed, refusal, sayLimits } from './outcome.js'
import { noteOrder } from './quiet.js'
import { Roster } from './roster.js'

/** Restarts `batch` dynos at a time. Each makes way for the next when its replacement has reported in. */
export async function rollingRestart(
  fleet: Fleet,
  patterns: string[],
  options: DrainOptions & { batch: number },
): Promise<DynoOutcome[]> {
  const all = dynosOf(await look(fleet))
  const matched = matching(all, patterns)
  const kept = await Promise.all(matched.map((dyno) => platformOfDyno(fleet, dyno).isOneOff(dyno.name)))
  const isKept = (dyno: Dyno): boolean => kept[matched.indexOf(dyno)] === true
  const dynos = matched.filter((dyno) => !isKept(dyno))
  const oneOffs = matched.filter(isKept).map((dyno) => done(dyno, 'skipped', 'A one-off dyno is never restarted.'))
  checkAccess(fleet, dynos)
  const refused = refusal(dynos, options.force, 'restart it and interrupt its jobs')
  if (refused) return refused
  sayLimits(fleet, dynos)
  if (options.dryRun) {
    return [
      ...dynos.map((dyno, index) => done(dyno, 'would restart', `In round ${Math.floor(index / options.batch) + 1}.`)),
      ...oneOffs,
    ]
  }

  await noteOrder(fleet, 'restart', dynos)
  const outcomes = new Map<Dyno, DynoOutcome>()
  const taken = new Set(all.map(({ name }) => name))
  const waiting = [...dynos]
  let isHalted = false
  await Roster.with(fleet, (roster) => {
    const lane = async (): Promise<void> => {
      for (let dyno = waiting.shift(); dyno && !isHalted; dyno = waiting.shift()) {
        const outcome = await restartOne(roster, dyno, taken, options)
        outcomes.set(dyno, outcome)
        isHalted ||= !outcome.ok
      }
    }
    return Promise.all(Array.from({ length: Math.min(options.batch, dynos.length) }, lane))
  })
  return [
    ...dynos.map((dyno) => outcomes.get(dyno) ?? failed(dyno, 'skipped', 'The rolling restart stopped before it.')),
    ...oneOffs,
  ]
}

export function restartOne(
  roster: Roster,
  dyno: Dyno,
  taken: Set<string>,
  options: DrainOptions,
): Promise<DynoOutcome> {
  const late = `None reported in within ${formatDuration(options.timeoutMs)}. See ${roster.platformOf(dyno).advice.logs(dyno.name)}.`
  return drainAndEnd(roster, dyno, 'restart', options, {
    awaitReplacement: () =>
      awaitReplacement(roster, dyno, taken, options).then(
        (hasArrived) => (hasArrived ? undefined : failed(dyno, 'no replacement', late)),
        () => failed(dyno, 'interrupted', 'It was restarted, but its replacement had not reported in.'),
      ),
  })
}
