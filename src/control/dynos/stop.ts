// `jobs:stop`
import { messageOf } from '../../base/text.js'
import { UsageError } from '../../base/usage.js'
import { type Dyno, dynosOf, type Fleet, groupBy, herokuOf, look } from '../fleet.js'
import { matching } from '../patterns.js'
import { Drain } from './drain.js'
import { type DrainOptions, drainAndEnd, giveUp, needsApi, timeoutDetail } from './drain-and-end.js'
import { done, type Outcome, refusal, sayLimits } from './outcome.js'
import { noteOrder } from './quiet.js'
import { Roster } from './roster.js'

export async function stop(
  fleet: Fleet,
  patterns: string[],
  options: DrainOptions & { scaleDown?: boolean },
): Promise<Outcome[]> {
  const all = dynosOf(await look(fleet))
  const dynos = matching(all, patterns)
  const types = groupBy(dynos, (dyno) => dyno.type)
  const left = all.find((dyno) => types.has(dyno.type) && !dynos.includes(dyno))
  if (options.scaleDown && left) {
    throw new UsageError(
      `--scale-down takes a whole process type down, but ${left.name} is not matched. Use the pattern "${left.type}".`,
    )
  }
  if (options.scaleDown || dynos.some(needsApi)) herokuOf(fleet)
  const refused = refusal(dynos, options.force, 'stop it with its jobs cut short')
  if (refused) return refused
  sayLimits(fleet, dynos)
  if (options.dryRun) return dynos.map((dyno) => done(dyno, options.scaleDown ? 'would scale down' : 'would stop'))

  await noteOrder(fleet, options.scaleDown ? 'scale down' : 'stop', dynos)
  return Roster.with(fleet, async (roster) => {
    if (!options.scaleDown) return Promise.all(dynos.map((dyno) => drainAndEnd(roster, dyno, 'stop', options)))
    return (await Promise.all([...types].map(([type, ofType]) => scaleDown(roster, type, ofType, options)))).flat()
  })
}

async function scaleDown(roster: Roster, type: string, dynos: Dyno[], options: DrainOptions): Promise<Outcome[]> {
  const drains = dynos.map((dyno) => new Drain(roster, dyno, 'drain'))
  const giveUpAll = (outcome: string, why: (drain: Drain) => string): Promise<Outcome[]> =>
    Promise.all(drains.map((drain) => giveUp(roster, drain, outcome, why(drain))))
  try {
    await Promise.all(drains.map((drain) => drain.start()))
    const ends = await Promise.all(drains.map((drain) => drain.wait(options)))
    if (ends.includes('timed out') && !options.force) {
      return await giveUpAll('timed out', (drain) =>
        drain.waitingFor ? timeoutDetail(drain, options) : `Another ${type} dyno did not drain.`,
      )
    }
    await herokuOf(roster.fleet).scale(type, 0)
    await Promise.all(drains.map((drain) => drain.linger()))
    return dynos.map((dyno) => done(dyno, 'scaled down', `Undo it with heroku ps:scale ${type}=${dynos.length}.`))
  } catch (error) {
    return options.signal?.aborted
      ? giveUpAll('interrupted', () => '')
      : giveUpAll('failed', () => `${messageOf(error)}.`)
  }
}
