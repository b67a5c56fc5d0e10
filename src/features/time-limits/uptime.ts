// The dyno is near JOBS_MAX_UPTIME. A restart of our own lets its jobs finish, and resets the clock of Heroku's cycle.
import { formatDuration, formatExactly } from '../../base/text.js'
import { uptimeMs } from '../../base/time.js'
import type { Core, Feature } from '../../core/feature.js'

/** From this share of the time on, an idle moment will do. */
const EARLY = 0.95
/** An idle moment may pass before the turn comes, and each try is logged. */
const EARLY_TRIES = 50
const LOOK_MS = 100

export function start({ config, jobs, meter, restarts, siblings, manager, every }: Core): Feature {
  const { me, platform } = config
  if (platform.looksOneOff(me.dyno) === 'surely') return {}
  // A recycled process is younger than its dyno.
  const olderByMs = me.startedAt - (manager?.briefing.startedAt ?? me.startedAt)
  const ageMs = (): number => uptimeMs() + olderByMs
  const isIdle = (): boolean => jobs.busy === 0 && siblings().every(({ busy }) => busy === 0)
  const isDue = (): boolean => {
    const { maxUptimeMs } = config.settings
    return maxUptimeMs > 0 && (ageMs() >= maxUptimeMs || (ageMs() >= maxUptimeMs * EARLY && isIdle()))
  }
  let nextTryMs = 0
  every(LOOK_MS, () => {
    if (!isDue() || !restarts.isOpenFor('uptime')) return
    const { maxUptimeMs } = config.settings
    if (ageMs() < Math.min(nextTryMs, maxUptimeMs)) return
    nextTryMs = ageMs() + (maxUptimeMs * (1 - EARLY)) / EARLY_TRIES
    const how = ageMs() >= maxUptimeMs ? 'which has reached' : 'and is idle near'
    void restarts.request({
      cause: {
        kind: 'uptime',
        text: `has been up for ${formatDuration(ageMs())}, ${how} JOBS_MAX_UPTIME (${formatExactly(maxUptimeMs)})`,
      },
      isNeeded: isDue,
      isUrgent: () => meter.isUrgent,
      hasFreeMemory: () => meter.hasFreeMemory,
    })
  })
  return {}
}
