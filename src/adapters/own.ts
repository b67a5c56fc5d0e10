// Translates the jobs of an app's own adapter.
import { messageOf } from '../base/text.js'
import { ignore, tryWithin } from '../base/time.js'
import { noteInterrupted, wasInterrupted } from '../core/fleet/locks.js'
import type { Adapter, GuardForAdapters } from '../core/jobs/attached.js'
import { LET_GO } from '../core/jobs/ending.js'
import type { Job } from '../core/jobs/job.js'
import type { Attachment, GuardedJob, JobRunner, QueueAdapter } from '../core/jobs/queue-adapter.js'
import type { Store } from '../redis/store.js'

const CLOSED_TOO_SOON =
  "if your app's shutdown has closed the adapter's connection, leave that to the adapter's close()"

export function ownAdapter(given: QueueAdapter): Adapter {
  function attach(target: unknown, guard: GuardForAdapters): Attachment {
    let attachment: Attachment | undefined
    let isHeld = false
    // We cannot keep its job's lock or stop its timeouts. So no job waits, and it is quiet while another would not fit.
    const afterStart = ({ name, queue }: GuardedJob): void => {
      const turn = isHeld ? undefined : attachment && guard.turnFor({ name, queue, isHasty: true }, false)
      if (!turn || !attachment) return
      isHeld = true
      guard.holdUntil(
        attachment,
        turn.comes.then(() => (isHeld = false)),
      )
    }
    attachment = given.attach(target, runnerOf(guard, afterStart))
    return attachment
  }
  return { name: given.name, isOwn: true, attach }
}

function runnerOf(guard: GuardForAdapters, afterStart: (job: GuardedJob) => void): JobRunner {
  return {
    run<Result>(given: GuardedJob, work: () => Result | Promise<Result>): Promise<Result> {
      const job = jobOf(given, given.id === undefined ? undefined : guard.store())
      // Its library is not paused for the first orders. With no `handedBackError`, it would wait for ever in a process that goes on.
      const orders = given.handBack && given.handedBackError && guard.firstOrders()
      const unlessHeld = async (): Promise<Result> => {
        await orders
        return guard.isQuiet() && (await guard.turnAway(job)) ? new Promise<never>(ignore) : work()
      }
      const ended = new Promise<Result>((resolve, reject) =>
        guard.run(job, { resolve, reject }, orders ? unlessHeld : work),
      )
      afterStart(given)
      return ended.catch((error) => {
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
