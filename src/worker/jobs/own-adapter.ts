// Translates the jobs of an app's own adapter.
import { messageOf } from '../../base/text.js'
import { ignore, tryWithin } from '../../base/time.js'
import { noteInterrupted, wasInterrupted } from '../../fleet/awaited-jobs.js'
import type { Store } from '../../fleet/store.js'
import type { GuardedJob, JobRunner } from '../../queues/adapter.js'
import { type Job, type Jobs, LET_GO } from '../../queues/job.js'

const CLOSED_TOO_SOON =
  "if your app's shutdown has closed the adapter's connection, leave that to the adapter's close()"

export function runnerForOwnAdapters(jobs: Jobs, store: () => Store | undefined): JobRunner {
  return {
    run: (given, work) =>
      jobs
        .run(jobOf(given, given.id === undefined ? undefined : store()), () => work())
        .catch((error) => {
          if (error !== LET_GO) throw error
          if (given.handedBackError) throw given.handedBackError()
          return new Promise<never>(ignore)
        }),
  }
}

/** Our Redis remembers that the job was interrupted for memory. */
function jobOf(given: GuardedJob, store: Store | undefined): Job {
  let wasCut: boolean | undefined
  const signal = given.abort && {
    wasHeard: false,
    abort(reason?: Error) {
      this.wasHeard = true
      given.abort?.(reason)
    },
  }
  return {
    name: given.name,
    id: given.id,
    queue: given.queue,
    signal,
    /** Looked up when a heartbeat or a restart first asks, so a short job costs no call. */
    get mustFinish() {
      if (wasCut === undefined && store && given.handBack)
        wasInterrupted(store, given).then((answer) => (wasCut = answer), ignore)
      wasCut ??= false
      return wasCut
    },
    endings: given.handBack && {
      keepsLibraryWaiting: true,
      async handBack({ isForMemory }) {
        if (isForMemory && store) await tryWithin(250, () => noteInterrupted(store, given))
        try {
          await given.handBack?.()
        } catch (cause) {
          throw new Error(`${messageOf(cause)} (${CLOSED_TOO_SOON})`, { cause })
        }
        return true
      },
    },
  }
}
