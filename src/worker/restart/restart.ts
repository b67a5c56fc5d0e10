// A restart, from top to bottom. Once the process is stopping, as on Heroku's SIGTERM, whichever step is waiting throws.
import { uptimeMs } from '../../base/time.js'
import { whyNoApi } from '../process/config.js'
import { isBeingReplaced, isOnOneOff } from '../process/heroku.js'
import { isQuietByOperator } from '../process/lifecycle.js'
import { askHeroku, awaitSigterm, servesRequests } from './ask-heroku.js'
import type { Attempt } from './attempt.js'
import { Coordination } from './coordination.js'
import { drain } from './drain.js'
import { jobsNotToCut, jobsNotToDrain } from './long-jobs.js'
import { type Outcome, pauseMsAfter } from './outcome.js'
import { backOff, giveUp, inWords, mayExit, reasonToStay, stayAsOneOff, stayForSigterm } from './reasons-to-stay.js'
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

  // Knowing that it would fail, we do not stop work to try. A drill is there to show where it fails.
  const noApi = whyNoApi(config)
  if (noApi && !mayExit(attempt) && !attempt.drill) return giveUp(attempt, { text: noApi })
  if ((!mayExit(attempt) || servesRequests(attempt)) && (await isBeingReplaced(config, attempt.store())))
    return stayForSigterm(attempt)

  const dyno = new Coordination(attempt)
  let outcome: Outcome | undefined
  try {
    outcome = await restartDyno(attempt, dyno, wasQuick)
    return outcome
  } finally {
    const wasCalled = outcome === 'called'
    const keepMutexMs = outcome && !wasCalled && !attempt.drill ? pauseMsAfter(outcome, config.settings) : 0
    await dyno.release({ keepMutexMs, wasCalled })
  }
}

async function restartDyno(attempt: Attempt, dyno: Coordination, wasQuick: boolean): Promise<Outcome> {
  const { config, log, state, drill } = attempt
  // The process works on through these three waits.
  if ((await backOff(attempt, await dyno.quickRestarts())) === 'cause passed') return 'cause passed'
  const mutex = await dyno.waitForMutex()
  if (mutex !== 'won') return mutex
  drill?.passed('mutex')
  if ((await dyno.waitForTurn()) === 'cause passed') return 'cause passed'
  drill?.passed('turn')

  const long = jobsNotToDrain(attempt, dyno.siblings)
  if (long) return attempt.putOff(long)
  dyno.quiet()
  // Its name does not suggest it, so the drain does not wait for the answer.
  const isOneOff = isOnOneOff(config).catch(() => false)
  if (drill) await dyno.hearFromSiblings()
  drill?.passed('quiet')
  if ((await drain(attempt, 'restart', () => dyno.isIdle)) === 'grace over') {
    if (drill) return 'put off'
    await dyno.hearFromSiblings()
    const left = await jobsNotToCut(attempt, dyno.siblings)
    if (left) return attempt.putOff(left)
  }
  if (await isOneOff) return stayAsOneOff(attempt)
  if (isQuietByOperator(state.life) && !attempt.stands()) return 'left quiet'
  if (drill && !attempt.stands()) return 'cause passed'
  drill?.passed('idle')
  await dyno.commit(wasQuick)

  if (config.me.onHeroku) {
    const failure = await askHeroku(attempt)
    // When it works, SIGTERM comes and the attempt ends here.
    const why = failure ? inWords(failure) : await awaitSigterm(attempt, dyno)
    if (!failure && servesRequests(attempt)) return 'called'
    if (!mayExit(attempt)) return failure ? giveUp(attempt, failure) : stayForSigterm(attempt, why)
    log.report('error', 'exit', `${why}. ${config.me.dyno} exits, for Heroku to start it again.`)
  }
  await dyno.tellSiblingsToExit()
  attempt.exit('dyno')
  return 'exiting'
}
