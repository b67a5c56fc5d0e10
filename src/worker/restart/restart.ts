// A restart, from top to bottom. Once the process is stopping, as on Heroku's SIGTERM, whichever step is waiting throws.
import { uptimeMs } from '../../base/time.js'
import { whyNoApi } from '../process/config.js'
import { isBeingReplaced, isOnOneOff } from '../process/heroku.js'
import { askHeroku, awaitSigterm, servesRequests } from './ask-heroku.js'
import type { Attempt } from './attempt.js'
import { Coordination } from './coordination.js'
import { drain } from './drain.js'
import { jobsNotToCut, jobsNotToDrain } from './long-jobs.js'
import { type Outcome, pauseMsAfter } from './outcome.js'
import { backOff, giveUp, isTooYoungToExit, reasonToStay, stayAsOneOff, stayForSigterm } from './reasons-to-stay.js'
import { recycle } from './recycle.js'

export async function restart(attempt: Attempt): Promise<Outcome> {
  const { config, log, manager } = attempt
  const reason = await reasonToStay(attempt)
  if (reason) return reason
  const wasQuick = uptimeMs() < config.settings.quickMs

  if (manager && attempt.mayRecycle) {
    const outcome = await recycle(attempt, manager, wasQuick)
    if (outcome !== 'restart the dyno') return outcome
    log.say('warn', 'Recycling has not brought memory down. Restarting the dyno.')
  }

  // Knowing that it would fail, we do not stop work to try.
  const noApi = whyNoApi(config)
  if (noApi && isTooYoungToExit(config)) return giveUp(attempt, noApi)

  const mayExit = !isTooYoungToExit(config) && !servesRequests(attempt)
  if (!mayExit && (await isBeingReplaced(config, attempt.store()))) return stayForSigterm(attempt)

  const dyno = new Coordination(attempt)
  let outcome: Outcome | undefined
  try {
    outcome = await restartDyno(attempt, dyno, wasQuick)
    return outcome
  } finally {
    const wasCalled = outcome === 'called'
    await dyno.release({ keepMutexMs: outcome && !wasCalled ? pauseMsAfter(outcome, config.settings) : 0, wasCalled })
  }
}

async function restartDyno(attempt: Attempt, dyno: Coordination, wasQuick: boolean): Promise<Outcome> {
  const { config, log, state } = attempt
  // The process works on through these three waits.
  if ((await backOff(attempt, await dyno.quickRestarts())) === 'cause passed') return 'cause passed'
  const mutex = await dyno.waitForMutex()
  if (mutex !== 'won') return mutex
  if ((await dyno.waitForTurn()) === 'cause passed') return 'cause passed'

  const long = jobsNotToDrain(attempt, dyno.siblings)
  if (long) return attempt.putOff(long)
  dyno.quiet()
  // Its name does not suggest it, so the drain does not wait for the answer.
  const isOneOff = isOnOneOff(config).catch(() => false)
  if ((await drain(attempt, 'restart', () => dyno.isIdle)) === 'grace over') {
    await dyno.hearFromSiblings()
    const left = await jobsNotToCut(attempt, dyno.siblings)
    if (left) return attempt.putOff(left)
  }
  if (await isOneOff) return stayAsOneOff(attempt)
  if (state.life.quiet.includes('operator') && !attempt.stands()) return 'left quiet'
  await dyno.commit(wasQuick)

  if (config.me.onHeroku) {
    const failure = await askHeroku(attempt)
    // When it works, SIGTERM comes and the attempt ends here.
    const why = failure
      ? `${failure.text}${whyNoApi(config) ? '' : '. Check with heroku jobs:doctor'}`
      : await awaitSigterm(attempt, dyno)
    if (!failure && servesRequests(attempt)) return 'called'
    if (isTooYoungToExit(config)) return failure ? giveUp(attempt, why) : stayForSigterm(attempt, why)
    log.report('error', 'exit', `${why}. ${config.me.dyno} exits, for Heroku to start it again.`)
  }
  await dyno.tellSiblingsToExit()
  attempt.exit('dyno')
  return 'exiting'
}
