// Holds a BullMQ worker's fetching. Its own pause is left to the app: from 5.40, for many releases, it can strand a
// job that has just been fetched, and `resume` does nothing while another still runs.
import { after, ignore, sleep, steadyNow, until, within } from '../../base/time.js'
import type { InFlight } from '../flow.js'
import type { WaitingJobs } from '../waiting.js'
import { clientOf, runScript, type Worker } from './internals.js'

/** A fetch that takes longer is waiting for Redis to come back, and holds no job. */
const FETCH_PATIENCE_MS = 1000
/** The worker's loop is let go this often, to notice that the app has paused or closed it. */
const HOLD_MS = 100

const MARK_IF_ANY = `
if redis.call('EXISTS', KEYS[2], KEYS[3], KEYS[4]) > 0 then redis.call('ZADD', KEYS[1], 0, '0') end`

export class Fetching {
  isQuiet = false
  hasStarted: boolean
  /** Grows with every fetch that Redis answers. */
  answered = 0
  /** A job has been fetched, and the worker's loop has yet to pass it on. */
  hasFetched = false
  #inFlight = 0
  #quietAt = 0
  #hasNews = false
  #endHold: (() => void) | undefined

  constructor(
    private readonly worker: Worker,
    private readonly waiting: Pick<WaitingJobs, 'isFull' | 'isPaced'>,
  ) {
    const { run, _getNextJob: getNextJob, moveToActive, waitForJob } = worker
    this.hasStarted = worker.isRunning()

    worker.run = () => {
      this.hasStarted = true
      return run.call(worker)
    }
    worker._getNextJob = (...all) => {
      if (this.isHeld) return this.#hold()
      // The loop would fill every slot before it starts the first job.
      const startsOneFirst = this.hasFetched && waiting.isPaced
      this.hasFetched = false
      return startsOneFirst ? Promise.resolve(undefined) : getNextJob.apply(worker, all)
    }
    // An idle worker is still blocked on its marker, and would take one more job.
    worker.moveToActive = async (...all) => {
      if (this.isHeld) return undefined
      this.#inFlight++
      try {
        const job = await moveToActive.apply(worker, all)
        this.answered++
        this.hasFetched = Boolean(job && worker.isRunning())
        return job
      } finally {
        this.#inFlight--
        this.wake()
      }
    }
    worker.waitForJob = async (...all) => {
      const blockUntil = await waitForJob.apply(worker, all)
      if (this.isHeld) this.#passMarkerOn().catch(ignore)
      return blockUntil
    }
  }

  get isHeld(): boolean {
    return this.isQuiet || this.waiting.isFull
  }

  get isInFlight(): boolean {
    return this.#inFlight > 0 && steadyNow() - this.#quietAt < FETCH_PATIENCE_MS
  }

  quiet(): void {
    if (this.isQuiet) return
    this.isQuiet = true
    this.#quietAt = steadyNow()
  }

  resume(): void {
    if (!this.isQuiet) return
    this.isQuiet = false
    this.lookAgain()
  }

  /** In the queue, before it blocks on its marker again. */
  lookAgain(): void {
    this.worker.drained = false
    this.wake()
  }

  /** The loop may have been given a job, which it cannot pass on while we hold it. */
  readonly wake = (): void => {
    this.#hasNews = true
    this.#endHold?.()
  }

  async #hold(): Promise<undefined> {
    if (!this.#hasNews)
      await new Promise<void>((end) => {
        this.#endHold = end
        after(HOLD_MS, end)
      })
    this.#endHold = undefined
    this.#hasNews = false
  }

  /** A marker wakes one worker. We may have used one up, and the job behind it must not wait for another's timeout. */
  async #passMarkerOn(): Promise<void> {
    const keys = ['marker', 'wait', 'prioritized', 'delayed'].map((name) => this.worker.toKey(name))
    await runScript(this.worker, MARK_IF_ANY, keys)
  }
}

// Jobs that a worker had taken before it was guarded. We cannot hand them back, but we can wait for them.

const LOOK_MS = 100
/** A worker that cannot reach Redis by then has taken no job. */
const FIRST_LOOK_MS = 1000
const RECORDING_MS = 2000

export function countEarlierJobs(worker: Worker, inFlight: InFlight): void {
  if (!worker.isRunning()) return
  if (worker.lockManager?.getTrackedJobIds) void inFlight.add(trackedJobsEnd(worker))
  else countLockedJobs(worker, inFlight)
}

/** BullMQ stops tracking a job before it records the result. */
async function trackedJobsEnd(worker: Worker): Promise<void> {
  const tracked = (): string[] => worker.lockManager?.getTrackedJobIds?.() ?? []
  const left = new Set(tracked())
  if (left.size === 0) return
  const onEnd = (job?: { id: string }): boolean => left.delete(job?.id ?? '')
  worker.on('completed', onEnd).on('failed', onEnd)
  await until(() => !tracked().some((id) => left.has(id)), { everyMs: LOOK_MS })
  await until(() => left.size === 0, { timeoutMs: RECORDING_MS })
  worker.off('completed', onEnd).off('failed', onEnd)
}

/** For releases that cannot list them, which are all on Redis. */
function countLockedJobs(worker: Worker, inFlight: InFlight): void {
  const stillOurs = async (known?: string[]): Promise<string[]> => {
    const client = await clientOf(worker)
    const ids = known ?? (await client?.lrange(worker.toKey('active'), 0, -1)) ?? []
    const locks = await Promise.all(ids.map((id) => client?.get(worker.toKey(`${id}:lock`))))
    return ids.filter((_, index) => locks[index]?.startsWith(worker.id))
  }
  const waitFor = async (ids: string[]): Promise<void> => {
    for (let left = ids; left.length > 0; left = await stillOurs(left)) await sleep(LOOK_MS)
  }
  const firstLook = stillOurs().then((ids) => void inFlight.add(waitFor(ids)))
  inFlight.add(within(FIRST_LOOK_MS, firstLook)).catch(ignore)
}
