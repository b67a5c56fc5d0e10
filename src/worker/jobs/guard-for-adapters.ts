import { count, messageOf } from '../../base/text.js'
import { ignore, tryWithin } from '../../base/time.js'
import { addInterrupted, removeInterrupted } from '../../fleet/interrupted.js'
import type { Services } from '../../queues/adapter.js'
import type { Host } from '../host.js'

/** What queue adapters may ask of the guard. */
export function servicesOf(host: Host): Services {
  return {
    run: (job, work) => host.jobs.run(job, work),
    dyno: () => host.me.dyno,
    onError: host.onError,
    reserveProcess: () => host.workload.reserve(host.settings.graceMs),
    maxInterruptions(name) {
      const limits = host.settings.maxInterruptions
      return limits.get(name) ?? limits.get('*') ?? 3
    },
    async onSetAside(job) {
      const { store } = host
      // A job can come up for this in the first moments after boot.
      if (store) await tryWithin(3000, () => store.connected().then(() => addInterrupted(store, job)))
      const facts = { queue: job.queue.name, id: job.id, name: job.name, runs: job.runs.length }
      const message = `The job "${job.name}" (${job.id}) is set aside after ${count(facts.runs, 'interrupted run')}. See heroku jobs:interrupted.`
      host.report('error', 'interrupted', message, { job: facts })
      host.app.emit('interrupted', facts)
    },
    onRetried(job) {
      const { store } = host
      store
        ?.connected()
        .then(() => removeInterrupted(store, job))
        .catch(ignore)
    },
    onExhausted(job) {
      const { error, ...facts } = job
      // With one attempt this is an ordinary failure, which the app logs as it likes.
      if (job.attempts > 1)
        host.say('warn', `The job "${job.name}" (${job.id}) has no retry left: ${messageOf(error)}`, {
          event: 'exhausted',
          job: facts,
        })
      host.app.emit('exhausted', job)
    },
  }
}
