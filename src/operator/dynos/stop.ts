// `jobs:stop`
import { UsageError } from '../../base/text.js'
import { dynosOf, type Fleet, groupBy, herokuOf, look, matching } from '../fleet.js'
import { checkAccess, type DrainOptions, drainAndEnd } from './drain-and-end.js'
import { type DynoOutcome, done, refusal, sayLimits } from './outcome.js'
import { noteOrder } from './quiet.js'
import { Roster } from './roster.js'
import { scaleDown } from './scale-down.js'

export async function stop(
  fleet: Fleet,
  patterns: string[],
  options: DrainOptions & { scaleDown?: boolean },
): Promise<DynoOutcome[]> {
  const all = dynosOf(await look(fleet))
  const dynos = matching(all, patterns)
  const types = groupBy(dynos, (dyno) => dyno.type)
  const left = all.find((dyno) => types.has(dyno.type) && !dynos.includes(dyno))
  if (options.scaleDown && left) {
    throw new UsageError(
      `--scale-down takes a whole process type down, but ${left.name} is not matched. Use the pattern "${left.type}".`,
    )
  }
  if (options.scaleDown) herokuOf(fleet)
  checkAccess(fleet, dynos)
  const refused = refusal(dynos, options.force, 'stop it and interrupt its jobs')
  if (refused) return refused
  sayLimits(fleet, dynos)
  if (options.dryRun) return dynos.map((dyno) => done(dyno, options.scaleDown ? 'would scale down' : 'would stop'))

  await noteOrder(fleet, options.scaleDown ? 'scale down' : 'stop', dynos)
  return Roster.with(fleet, async (roster) => {
    if (!options.scaleDown) return Promise.all(dynos.map((dyno) => drainAndEnd(roster, dyno, 'stop', options)))
    return (
      await Promise.all(
        [...types].map(([type, ofType]) =>
          scaleDown(roster, { type, quantity: 0, dynos: ofType, isSure: true }, options),
        ),
      )
    ).flat()
  })
}
