// Under `heroku-jobs run`, this process alone makes way.
import { until } from '../../base/time.js'
import type { ManagerLink } from '../../manager/channel/link.js'
import type { Attempt } from './attempt.js'
import { drain, HOOK_MS } from './drain.js'
import { backOff } from './reasons-to-stay.js'

const POLL_MS = 100

type Declined = 'cause passed' | 'restart the dyno'

export async function recycle(
  attempt: Attempt,
  manager: ManagerLink,
  wasQuick: boolean,
): Promise<'recycled' | Declined> {
  const { config, state, workload } = attempt
  if ((await backOff(attempt, manager.briefing.quickInARow)) === 'cause passed') return 'cause passed'
  const verdict = await waitForManager(attempt, manager, wasQuick)
  if (verdict !== 'go') return verdict
  state.change({ kind: 'drain', id: 'recycle', forMs: config.settings.graceMs + 2 * HOOK_MS })
  await drain(attempt, 'recycle', () => workload.isIdle)
  attempt.exit('process')
  return 'recycled'
}

/** Works on until the manager is ready, which may mean until our replacement is. */
async function waitForManager(attempt: Attempt, manager: ManagerLink, wasQuick: boolean): Promise<'go' | Declined> {
  const { config, cause, signal } = attempt
  const isShared = config.limits.isShared && cause.kind === 'memory'
  let verdict: 'go' | Declined | undefined
  await until(
    async () => {
      const answer = await manager.call('recycle', { isUrgent: attempt.isUrgent(), isShared, wasQuick })
      if (answer && answer !== 'wait' && answer !== 'starting') verdict = answer
      else attempt.decided()
      // Once a replacement is on its way, we see it through.
      return verdict !== undefined || (answer === 'wait' && !attempt.stands())
    },
    { everyMs: POLL_MS, signal },
  )
  return verdict ?? 'cause passed'
}
