// How many interrupted runs a job gets, and what is recorded when it is set aside.

import { count, formatDuration } from '../../base/text.js'
import { ignore, systemClock, tryWithin } from '../../base/time.js'
import type { Core } from '../../core/feature.js'
import { areConnected } from '../../core/fleet/registry.js'
import type { InterruptionRules } from '../../core/jobs/attached.js'
import { tryRedis } from '../../redis/answers.js'
import { DEFAULT_INTERRUPTIONS } from '../../settings/parse.js'
import { addInterrupted, LOST_LOCK_FIX, noteLostLock, removeInterrupted } from './interrupted.js'
import { LastTries } from './last-tries.js'

const WHERE = {
  copy: 'See heroku jobs:interrupted.',
  bare: 'heroku-jobs has too little space left in Redis for a copy of its data, so retry it before its queue trims its failed jobs. See heroku jobs:interrupted.',
  nothing:
    'heroku-jobs has too little space left in Redis to list it, so it is only among the failed jobs of its queue. See heroku jobs:dead.',
}

export function start(core: Core): InterruptionRules {
  const { config, log, hooks, state, jobs } = core
  const lastTries = new LastTries({ log, state, jobs, clock: systemClock, dyno: () => config.me.dyno })

  return {
    async isAlive(id) {
      // Unknown counts as killed. A run that has only lost its lock corrects that when it ends.
      return (
        id === config.me.id || (await tryRedis(core.store(), (store) => areConnected(store, [{ id }])))?.[0] === 'yes'
      )
    },
    maxInterruptions(name, libraryRuns) {
      // nodemon kills the process at each save, which is no fault of its jobs.
      if (config.isUnderFileWatcher) return Number.POSITIVE_INFINITY
      const limits = config.settings.maxInterruptions
      const general = limits.get('*') ?? DEFAULT_INTERRUPTIONS
      return limits.get(name) ?? (general === DEFAULT_INTERRUPTIONS ? Math.max(general, libraryRuns) : general)
    },
    async beginLastTry(job, waitedMs) {
      const lastTry = await lastTries.begin(job, waitedMs)
      return lastTry ? { ...lastTry, end: core.safely(lastTry.end) } : 'later'
    },
    async onSetAside(job) {
      const store = core.store()
      // A job can come up for this in the first moments after boot.
      const kept = store && (await tryWithin(3000, () => store.connected().then(() => addInterrupted(store, job))))
      const facts = { queue: job.queue.name, id: job.id, name: job.name, runs: job.runs.length }
      const message = `The job "${job.name}" (${job.id}) is set aside after ${count(facts.runs, 'interrupted run')}. ${WHERE[kept ?? 'copy']}`
      log.report('error', 'interrupted', message, { job: facts })
      hooks.emit('interrupted', facts)
      return kept === 'copy'
    },
    onRetried(job) {
      const store = core.store()
      store
        ?.connected()
        .then(() => removeInterrupted(store, job))
        .catch(ignore)
    },
    onLostLock(job, { stall, lockMs }) {
      const message = `The job "${job.name}" (${job.id}) lost its lock of ${formatDuration(lockMs)}, so its result is dropped. ${LOST_LOCK_FIX}`
      log.report('warn', 'lost-lock', message, { job: { queue: job.queue.name, id: job.id, name: job.name } })
      const store = core.store()
      if (store) noteLostLock(store, job, stall).catch(ignore)
    },
  }
}
