import { ignore, tryWithin } from '../../base/time.js'
import { noteInterrupted, wasInterrupted } from '../../fleet/awaited-jobs.js'
import type { Store } from '../../fleet/store.js'
import type { GuardedJob } from '../../queues/adapter.js'

/** For a job of the app's own adapter: our Redis remembers that it was interrupted for memory. */
export function interruptedOnce(job: GuardedJob, store: Store): GuardedJob {
  let mustFinish: boolean | undefined
  return {
    name: job.name,
    id: job.id,
    queue: job.queue,
    abort: job.abort?.bind(job),
    handedBackError: job.handedBackError?.bind(job),
    /** Looked up when a heartbeat or a restart first asks, so a short job costs no call. */
    get mustFinish() {
      if (mustFinish === undefined) wasInterrupted(store, job).then((answer) => (mustFinish = answer), ignore)
      mustFinish ??= false
      return mustFinish
    },
    async interrupt({ isForMemory }) {
      if (isForMemory) await tryWithin(250, () => noteInterrupted(store, job))
      await job.handBack?.()
      return true
    },
  }
}
