// Reasons not to restart, or not yet.
import { isOneOff } from '../../base/dyno-name.js'
import { formatDuration } from '../../base/text.js'
import { until } from '../../base/time.js'
import { backoffMs } from '../../fleet/quick-restarts.js'
import type { Host } from '../host.js'
import type { Restart } from '../process/guard-types.js'
import type { Attempt } from './requests.js'

export const RETRY_MS = 300_000
const AFTER_VETO_MS = 30_000
const VETO_MS = 5000

export function describe({ host, cause }: Attempt): Restart {
  return { dyno: host.me.dyno, cause: cause.kind, reason: cause.text, bytes: cause.bytes, limitBytes: cause.limitBytes }
}

/** If something objects: says so, and returns the time until it is worth asking again. */
export async function objection(attempt: Attempt): Promise<number | undefined> {
  const { host, cause } = attempt
  const facts = describe(attempt)
  const stay = (kind: string, why: string, againInMs: number): number => {
    host.report('warn', kind, `${host.me.dyno} ${cause.text}. ${why}`, facts)
    return againInMs
  }
  if (host.me.onHeroku && isOneOff(host.me.dyno))
    return stay('one-off', 'A one-off dyno is never restarted.', 12 * RETRY_MS)
  const answers = await host.app.call('shouldRestart', VETO_MS, facts)
  if (answers.some((answer) => 'result' in answer && answer.result === false)) {
    return stay(
      'veto',
      `The app's shouldRestart hook said no. Asking again in ${formatDuration(AFTER_VETO_MS)}.`,
      AFTER_VETO_MS,
    )
  }
  if (!host.settings.dryRun) return undefined
  host.app.emit('restart', facts)
  return stay('dry-run', 'It would restart now, but this is a dry run (JOBS_DRY_RUN).', RETRY_MS)
}

export function whyNoApi({ me, settings }: Host): string | undefined {
  const missing = [!settings.apiToken && 'HEROKU_API_TOKEN', !settings.appName && 'HEROKU_APP_NAME'].filter(Boolean)
  if (!me.onHeroku || missing.length === 0) return undefined
  return `${missing.join(' and ')} ${missing.length > 1 ? 'are' : 'is'} not set; run heroku jobs:setup`
}

/** Works on for a while if restarts keep coming soon after boot. False if the cause passes meanwhile. */
export async function backOff(attempt: Attempt, quickInARow: number): Promise<boolean> {
  const { host, cause, signal } = attempt
  const waitMs = backoffMs(quickInARow, host.settings.quickMs) - host.uptimeMs
  if (waitMs <= 0 || host.uptimeMs >= host.settings.quickMs || attempt.isUrgent()) return true
  const advice =
    cause.kind === 'liveness' ? '' : ' The limit is too low for this workload: raise MAX_RSS, or use a larger dyno.'
  const message = `${host.me.dyno} ${cause.text}, after ${quickInARow} quick restarts in a row.${advice} Backing off for ${formatDuration(waitMs)}, unless it nears the quota.`
  host.report('warn', 'backoff', message, { ...describe(attempt), waitMs: Math.round(waitMs) })
  attempt.decided()
  await until(() => attempt.isUrgent() || !attempt.stands(), { timeoutMs: waitMs, everyMs: 100, signal })
  return attempt.stands()
}
