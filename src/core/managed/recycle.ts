// Under `heroku-jobs run`, this process alone is replaced. Its manager gives the turns, and no platform takes part.
import { until } from '../../base/time.js'
import { graceMsOf } from '../../settings/table.js'
import { isForMemory } from '../fleet/orders.js'
import { RUN_ONCE_DRAIN_MS } from '../jobs/run.js'
import { Drain } from '../restart/drain.js'
import type { RestartMessages } from '../restart/messages.js'
import { backoffOf } from '../restart/policy.js'
import type { Attempt, JobWait, RestartParts } from '../restart/request.js'
import { backOff } from '../restart/sequence.js'
import type { ManagerLink } from './link.js'

const POLL_MS = 100
/** Time for hooks and a garbage collection, on top of a wait. */
const SLACK_MS = 60_000

type Declined = 'cause passed' | 'restart the dyno'

export async function recycle(
  attempt: Attempt,
  say: RestartMessages,
  parts: RestartParts,
  manager: ManagerLink,
): Promise<'recycled' | 'put off' | Declined> {
  const { config, state, workload, clock, changes } = parts
  const { cause, signal, isNeeded, isUrgent } = attempt
  const backoff = backoffOf(config.settings.quickMs)
  const wasQuick = clock.uptimeMs() < backoff.quickMs
  const onBackoff = (waitMs: number, quickInARow: number): void => {
    say.backoff(waitMs, quickInARow)
    attempt.decided()
  }
  const pacing = { uptimeMs: clock.uptimeMs, backoff, isNeeded, isUrgent }
  if (!(await backOff(manager.briefing.quickInARow, pacing, { onBackoff }, { clock, signal }))) return 'cause passed'
  const jobs = new Drain(attempt, say, parts, () => [])
  const long = jobs.whyNotBegin()
  if (long) return attempt.putOff(long)
  const verdict = await waitForManager()
  if (verdict !== 'go') return verdict

  holdFetching(Math.max(graceMsOf(config.settings), RUN_ONCE_DRAIN_MS))
  let left = (await jobs.wait('recycle', () => workload.isIdle)) ? undefined : await jobs.whyNotInterrupt()
  if (left && (await manager.call('stay', undefined)) !== 'replaced') {
    state.change({ kind: 'release', id: 'recycle' })
    return attempt.putOff(left)
  }
  // Our replacement has the work, so there is none to go back to.
  while (left) {
    say.putOff(left, 'Its replacement works')
    await waitQuietly(left)
    left = workload.isIdle ? undefined : await jobs.whyNotInterrupt()
  }
  parts.exit('process')
  return 'recycled'

  function holdFetching(waitMs: number): void {
    state.change({ kind: 'drain', id: 'recycle', forMs: waitMs + SLACK_MS, isForMemory: isForMemory(cause) })
  }

  async function waitQuietly(wait: JobWait): Promise<void> {
    const waiting = { everyMs: POLL_MS, changes, signal, clock }
    do holdFetching(SLACK_MS)
    while (!(await until(() => !wait.holds(), { ...waiting, timeoutMs: SLACK_MS })))
    // A job that has just ended still has its result to write.
    await until(() => workload.isIdle, { ...waiting, timeoutMs: 1000 })
  }

  /** Works on until the manager is ready, which may mean until our replacement is. */
  async function waitForManager(): Promise<'go' | Declined> {
    const isShared = config.limits.isShared && cause.kind === 'memory'
    let verdict: 'go' | Declined | undefined
    const isOver = async (): Promise<boolean> => {
      const answer = await manager.call('recycle', { isUrgent: isUrgent(), isShared, wasQuick })
      if (answer && answer !== 'wait' && answer !== 'starting') verdict = answer
      else attempt.decided()
      // Once a replacement is on its way, we see it through.
      return verdict !== undefined || (answer === 'wait' && !isNeeded())
    }
    await until(isOver, { everyMs: POLL_MS, signal, clock })
    return verdict ?? 'cause passed'
  }
}
