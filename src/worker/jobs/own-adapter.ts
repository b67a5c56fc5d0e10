// Translates the jobs of an app's own adapter.
import { messageOf } from '../../base/text.js'
import { ignore, tryWithin } from '../../base/time.js'
import { noteInterrupted, wasInterrupted } from '../../fleet/awaited-jobs.js'
import type { Store } from '../../fleet/store.js'
import type { GuardedJob, JobRunner } from '../../queues/adapter.js'
import { type Job, LET_GO } from '../../queues/job.js'
import type { RunningJobs } from './running-jobs.js'

const CLOSED_TOO_SOON =
  "if your app's shutdown has closed the adapter's connection, leave that to the adapter's close()"

interface Needs {
  jobs: RunningJobs
  store(): Store | undefined
  /** Set while the process waits for its first orders. An app's own adapter is not paused for that. */
  firstOrders(): Promise<unknown> | undefined
}

export function runnerForOwnAdapters({ jobs, store, firstOrders }: Needs): JobRunner {
  return {
    run<Result>(given: GuardedJob, work: () => Result | Promise<Result>): Promise<Result> {
      const job = jobOf(given, given.id === undefined ? undefined : store())
      // With no `handedBackError`, its library would wait for ever in a process that goes on.
      const orders = given.handBack && given.handedBackError && firstOrders()
      const unlessHeld = async (): Promise<Result> => {
        await orders
        return jobs.quiet && (await jobs.turnAway(job)) ? new Promise<never>(ignore) : work()
      }
      return jobs.run(job, orders ? unlessHeld : () => work()).catch((error) => {
        if (error !== LET_GO) throw error
        if (given.handedBackError) throw given.handedBackError()
        return new Promise<never>(ignore)
      })
    },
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
