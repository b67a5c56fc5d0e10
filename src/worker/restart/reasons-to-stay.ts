// Reasons not to restart, or not yet. Each is reported here.
import { looksOneOff } from '../../base/dyno-name.js'
import { formatDuration } from '../../base/text.js'
import { until, uptimeMs } from '../../base/time.js'
import { isForMemory } from '../../fleet/orders.js'
import { backoffMs } from '../../fleet/quick-restarts.js'
import { isOnOneOff } from '../process/heroku.js'
import { type Attempt, type CallFailure, factsOf } from './attempt.js'
import { blameFor } from './blame.js'
import { pauseMsAfter } from './outcome.js'

const VETO_MS = 5000

export async function reasonToStay(attempt: Attempt): Promise<'one-off' | 'vetoed' | 'dry run' | undefined> {
  const { config, log, hooks, cause } = attempt
  const facts = factsOf(attempt)
  const report = (kind: string, why: string): void =>
    log.report('warn', kind, `${config.me.dyno} ${cause.text}. ${why}`, facts)
  if (looksOneOff(config.me.dyno) && (await isOnOneOff(config))) return stayAsOneOff(attempt)
  const answers = await hooks.call('shouldRestart', VETO_MS, facts)
  if (answers.some((answer) => 'result' in answer && answer.result === false)) {
    const pause = formatDuration(pauseMsAfter('vetoed', config.settings))
    report('veto', `The app's shouldRestart hook said no. Asking again in ${pause}.`)
    return 'vetoed'
  }
  if (!config.settings.dryRun) return undefined
  const { words, ...blame } = await blameFor(attempt)
  hooks.emit('restart', Object.assign(facts, blame))
  report('dry-run', `It would restart now, but this is a dry run (JOBS_DRY_RUN).${words}`)
  return 'dry run'
}

export function stayAsOneOff(attempt: Attempt): 'one-off' {
  const { config, log, cause } = attempt
  log.report('warn', 'one-off', `${config.me.dyno} ${cause.text}. A one-off dyno is never restarted.`, factsOf(attempt))
  return 'one-off'
}

export function stayForSigterm({ config, log, cause }: Attempt, failure?: string): 'called' {
  const { dyno } = config.me
  const message = `${dyno} ${cause.text}. ${failure ?? 'Heroku is already replacing it'}. A second call could restart its replacement, so it keeps working. If it is still here in a few minutes, run heroku jobs:restart ${dyno}.`
  const fields = { bytes: cause.bytes, limitBytes: cause.limitBytes }
  log.report(failure ? 'error' : 'warn', failure ? 'restart-failed' : 'being-replaced', message, fields)
  return 'called'
}

/** Works on for a while if restarts keep coming soon after boot. */
export async function backOff(attempt: Attempt, quickInARow: number): Promise<'go on' | 'cause passed'> {
  const { config, log, cause, signal } = attempt
  const waitMs = backoffMs(quickInARow, config.settings.quickMs) - uptimeMs()
  if (waitMs <= 0 || attempt.drill || uptimeMs() >= config.settings.quickMs || attempt.isUrgent()) return 'go on'
  const advice = isForMemory(cause)
    ? ' The limit is too low for this workload: raise MAX_RSS, or use a larger dyno.'
    : ''
  const message = `${config.me.dyno} ${cause.text}, after ${quickInARow} quick restarts in a row.${advice} Backing off for ${formatDuration(waitMs)}, unless it nears the quota.`
  log.report('warn', 'backoff', message, { ...factsOf(attempt), waitMs: Math.round(waitMs) })
  attempt.decided()
  await until(() => attempt.isUrgent() || !attempt.stands(), { timeoutMs: waitMs, everyMs: 100, signal })
  return attempt.stands() ? 'go on' : 'cause passed'
}

/** Heroku takes an exit for a crash, and holds back a dyno that crashes again soon. */
export function mayExit({ config, drill }: Attempt): boolean {
  return !drill && uptimeMs() >= config.settings.minUptimeMs
}

/** The doctor asks from elsewhere, so it helps only where Heroku has answered. */
export function inWords({ text, status }: CallFailure): string {
  return status ? `${text}. Check with heroku jobs:doctor` : text
}

export function giveUp(attempt: Attempt, failure: CallFailure): 'cannot restart' {
  const { config, log, cause, drill } = attempt
  drill?.refused(failure)
  const pause = formatDuration(pauseMsAfter('cannot restart', config.settings))
  const next = ` An exit this soon after boot risks Heroku's crash cool-off, so it keeps working and tries again in ${pause}.`
  const message = `${config.me.dyno} ${cause.text}, but cannot restart. ${inWords(failure)}.${drill ? '' : next}`
  log.report('error', 'restart-failed', message, { bytes: cause.bytes, limitBytes: cause.limitBytes })
  return 'cannot restart'
}
