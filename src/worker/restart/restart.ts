// A restart, from top to bottom. Each function returns how long to leave it before another attempt.
import { count, formatBytes, formatDuration, messageOf } from '../../base/text.js'
import { sleep, tryWithin, until } from '../../base/time.js'
import { Coordination } from './coordination.js'
import { backOff, describe, objection, RETRY_MS, whyNoApi } from './reasons-to-stay.js'
import type { Attempt } from './requests.js'

const HOOK_MS = 5000

export async function restart(attempt: Attempt): Promise<number> {
  const { host } = attempt
  const objected = await objection(attempt)
  if (objected !== undefined) return objected
  const wasQuick = host.uptimeMs < host.settings.quickMs

  if (host.manager && attempt.mayRecycle) {
    if (!(await backOff(attempt, host.manager.quickInARow))) return 0
    const verdict = await host.manager.askToRecycle(attempt, wasQuick)
    if (verdict === 'go') return recycle(attempt)
    if (verdict === 'passed') return 0
    host.say('warn', 'Recycling has not brought memory down. Restarting the dyno.')
  }

  // Knowing that it would fail, we do not stop work to try.
  const noApi = whyNoApi(host)
  if (noApi && host.uptimeMs < host.settings.minUptimeMs) return giveUp(attempt, noApi)

  const dyno = new Coordination(attempt)
  let againInMs = 0
  try {
    if (!(await backOff(attempt, await dyno.quickRestarts()))) return 0
    if (!(await dyno.winMutex())) return 0
    if (!(await dyno.waitForTurn())) return 0
    dyno.quiet()
    await drain(attempt, 'Restarting', () => dyno.isIdle)
    if (host.life.quiet.includes('operator') && !attempt.stands()) return 0
    await dyno.commit(wasQuick)

    const failure = host.me.onHeroku ? (noApi ?? (await askHeroku(attempt))) : undefined
    if (failure && host.uptimeMs < host.settings.minUptimeMs) {
      againInMs = giveUp(attempt, failure)
      return againInMs
    }
    if (failure) host.report('error', 'exit', `${failure}. ${host.me.dyno} exits, for Heroku to start it again.`)
    await dyno.tellSiblingsToExit()
    attempt.exit('dyno')
    return 0
  } finally {
    await dyno.release(againInMs)
  }
}

/** Under `heroku-jobs run`: this process alone makes way. */
async function recycle(attempt: Attempt): Promise<number> {
  const { host } = attempt
  host.change({ kind: 'drain', id: 'recycle', forMs: host.settings.graceMs + 2 * HOOK_MS })
  await drain(attempt, 'Recycling this process', () => host.workload.isIdle)
  attempt.exit('process')
  return 0
}

/** Says why, and waits for running jobs until the grace time is over. */
async function drain(attempt: Attempt, action: string, isIdle: () => boolean): Promise<void> {
  const { host, cause, signal } = attempt
  const { graceMs } = host.settings
  const busy = host.jobs.busyWithJobs
  attempt.decided()
  const drained = until(isIdle, { timeoutMs: graceMs, everyMs: 5, signal }).catch(() => true)

  const [top] = (await tryWithin(HOOK_MS, attempt.suspects)) ?? []
  const when =
    busy > 0
      ? `once ${count(busy, 'running job')} ${busy > 1 ? 'finish' : 'finishes'} (${formatDuration(graceMs)} at most)`
      : 'now'
  const suspect = top ? ` Top suspect: "${top.name}", which keeps ${formatBytes(top.bytesPerJob)} a job.` : ''
  const facts = { ...describe(attempt), suspect: top?.name }
  const kind = action === 'Restarting' ? 'restart' : 'recycle'
  host.report('warn', kind, `${host.me.dyno} ${cause.text}. ${action} ${when}.${suspect}`, { ...facts, busy })
  host.app.emit('restart', facts)
  await host.app.call('beforeRestart', HOOK_MS, facts)

  if (!(await drained))
    host.report(
      'warn',
      'grace-over',
      `The grace time (${formatDuration(graceMs)}) is over, and jobs still run. Going on.`,
    )
  signal.throwIfAborted()
}

/** Returns only if it fails, with the reason: otherwise SIGTERM comes and aborts the attempt. */
async function askHeroku({ host, signal }: Attempt): Promise<string> {
  const { apiUrl, apiToken = '', appName = '', apiRetryMs, sigtermWaitMs } = host.settings
  const [{ HerokuApp }, { callUntilAccepted }] = await Promise.all([
    import('../../platform/app.js'),
    import('../../platform/call-until-accepted.js'),
  ])
  try {
    await callUntilAccepted(new HerokuApp({ apiUrl, token: apiToken }, appName), host.me, {
      retryMs: apiRetryMs,
      signal,
      onRetry: (error, delayMs) => host.say('warn', `${error.message}. Trying again in ${formatDuration(delayMs)}.`),
    })
  } catch (error) {
    signal.throwIfAborted()
    return `${messageOf(error)}. Check with heroku jobs:doctor`
  }
  await sleep(sigtermWaitMs, signal)
  return `Heroku accepted the restart, but sent no SIGTERM in ${formatDuration(sigtermWaitMs)}`
}

function giveUp({ host, cause }: Attempt, failure: string): number {
  const againInMs = Math.min(RETRY_MS, host.settings.minUptimeMs - host.uptimeMs)
  const message = `${host.me.dyno} ${cause.text}, but cannot restart. ${failure}. An exit this soon after boot risks Heroku's crash cool-off, so it keeps working and tries again in ${formatDuration(againInMs)}.`
  host.report('error', 'restart-failed', message, { bytes: cause.bytes, limitBytes: cause.limitBytes })
  return againInMs
}
