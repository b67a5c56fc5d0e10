// The usual restart, done from outside for a dyno that cannot do it itself: Sidekiq, or one with no guard.
import { formatDuration } from '../../base/text.js'
import { ignore, sleep, until } from '../../base/time.js'
import { keepRenewing } from '../../fleet/locks.js'
import { backoffMs, countRestart, quickRestarts } from '../../fleet/quick-restarts.js'
import { turn } from '../../fleet/turns.js'
import { graceMsOf } from '../../settings/table.js'
import { type Dyno, dynosOf, type Fleet, look, note } from '../fleet.js'
import { awaitReplacement } from './await-replacement.js'
import { drainAndEnd } from './drain-and-end.js'
import type { Outcome } from './outcome.js'
import { Roster } from './roster.js'
import { type OutsideRestart, SidekiqJobs } from './sidekiq-jobs.js'

const REPLACEMENT_MS = 180_000

/** Undefined if the dyno was replaced while it waited. */
export async function restartUnguarded(
  fleet: Fleet,
  dyno: Dyno,
  restart: OutsideRestart,
): Promise<Outcome | undefined> {
  const { cause, settings, signal } = restart
  const { store } = fleet
  const holder = { dyno: dyno.name, type: dyno.type, boot: dyno.boot }
  const uptimeMs = Date.now() - dyno.startedAt
  const wasQuick = uptimeMs < settings.quickMs
  const waitMs = wasQuick ? backoffMs(await quickRestarts(store, holder), settings.quickMs) - uptimeMs : 0
  if (waitMs > 0) {
    await note(
      fleet,
      'backoff',
      dyno.name,
      `${dyno.name} ${cause.text}, again soon after boot. It needs a larger dyno. Backing off for ${formatDuration(waitMs)}.`,
    )
    await sleep(waitMs, signal)
  }

  const jobs = new SidekiqJobs(fleet, dyno, restart)
  await jobs.waitWhileItWorks()

  const ownTurn = turn(store, holder)
  const fleetSize = dynosOf(await look(fleet)).filter(({ type }) => type === dyno.type).length
  await until(() => ownTurn.take(settings.maxRestarting, fleetSize), { everyMs: 500, signal })
  const stopRenewing = keepRenewing(() => ownTurn.keep())
  try {
    const all = dynosOf(await look(fleet))
    const now = all.find(({ name, startedAt }) => name === dyno.name && startedAt === dyno.startedAt)
    if (!now) return undefined
    await note(fleet, 'restart', dyno.name, `${dyno.name} ${cause.text}. Restarting it.`, {
      cause: cause.kind,
      bytes: cause.bytes,
    })
    return await Roster.with(fleet, async (roster) => {
      const outcome = await drainAndEnd(roster, now, 'restart', {
        timeoutMs: graceMsOf(settings),
        force: true,
        beforeForce: () => jobs.beforeCutting(),
        signal,
      })
      if (!outcome.ok) return outcome
      await countRestart(store, holder, wasQuick)
      await awaitReplacement(roster, now, new Set(all.map(({ name }) => name)), {
        timeoutMs: REPLACEMENT_MS,
        signal,
      }).catch(ignore)
      return outcome
    })
  } finally {
    stopRenewing()
    await ownTurn.free().catch(ignore)
  }
}
