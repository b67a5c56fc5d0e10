import { hasMethods } from '../../base/shapes.js'
import { textOf } from '../../base/text.js'
import { after, ignore } from '../../base/time.js'
import type { Adapter, Attached, GuardForAdapters } from '../../core/jobs/attached.js'
import { leftToLibrary } from '../../core/jobs/unseen.js'
import { routeOf } from '../clients.js'
import { InFlight } from '../flow.js'
import { notUnderstood, slackOf } from '../unseen.js'
import { type Keeper, WaitingJobs } from '../waiting.js'
import { countEarlierJobs, Fetching } from './fetching.js'
import { alreadyMoved, clientOf, concurrencyOf, type Job, unguarded, type Worker } from './internals.js'
import { Interruptions, mayBeInterrupted } from './interruptions.js'
import { recoveryOf } from './locks.js'
import { type Notes, queueAddressOf, SET_ASIDE } from './notes.js'
import { takeOverLimits, trimDeadJobs } from './retries.js'
import { BullMQRun } from './run.js'
import { notesFromLog, WayBack } from './way-back.js'

const STALLED_TOO_OFTEN = 'job stalled more than allowable limit'
const NO_STALL_LIMIT = 2 ** 31 - 1
/** A job that BullMQ calls active has reached us by then. */
const ARRIVAL_MS = 1000
const WOULD_COUNT_KILLS = "It would raise BullMQ's maxStalledCount, and count a job's kills itself."
const NOT_UNDERSTOOD = notUnderstood('BullMQ', '5', '6.9')

/** A batch is one dummy job, and handing that back would return none of its jobs. */
const batchesOf = ({ name }: Worker): string =>
  `The BullMQ Pro worker for "${name}" takes jobs in batches, so its jobs are left to it. Await its close() in a SIGTERM handler of your own.`

const sandboxes = (): typeof import('../sandboxes.js') => require('../sandboxes.js')

export const bullmq: Adapter<Worker> = {
  name: 'bullmq',
  attach(worker, guard) {
    const hasBatches = Boolean(worker.opts?.batch ?? worker.opts?.batches)
    const abilities = hasBatches ? undefined : abilitiesOf(worker)
    if (abilities) return attach(worker, guard, abilities)
    return leftToLibrary(hasBatches ? batchesOf(worker) : NOT_UNDERSTOOD, {
      isClosed: () => worker.closing !== undefined,
      locks: { slackMs: () => slackOf(worker.opts) },
    })
  },
}

function attach(worker: Worker, guard: GuardForAdapters, { isOnRedis, canCountKills, gaps }: Abilities): Attached {
  const { processJob, callProcessJob } = worker
  unguarded.watchBeside(worker)
  if (worker.childPool)
    sandboxes().followSandboxes(worker.childPool, guard, ({ name }) => ({ name, queue: worker.name }))
  const waiting = new WaitingJobs(guard, {
    queue: worker.name,
    slots: () => concurrencyOf(worker),
    isClosing: () => Boolean(worker.closing || worker.paused),
    onOpen: () => fetching.lookAgain(),
  })
  const fetching: Fetching = new Fetching(worker, waiting)
  const processing = new InFlight(fetching.wake)
  const earlier = new InFlight()
  countEarlierJobs(worker, earlier)
  const isBusy = (): boolean => fetching.isInFlight || processing.count + earlier.count > 0
  const { maxStalledCount: stallsAllowed = 1 } = worker.opts
  const wayBack = new WayBack(worker, isOnRedis, () => fetching.isQuiet)
  const interruptions = new Interruptions(worker, guard, wayBack, () => fetching.isQuiet, stallsAllowed)
  /** The app calls `getNextJob`, and runs each job where we cannot see it. */
  const isManual = !worker.processFn && !worker.isRunning()
  const returned = new WeakSet<Job>()
  let started = 0
  let hasRunOne = false
  let hasMissedOne = false

  const runsOnce = stallsAllowed === 0 || worker.opts.maxStartedAttempts === 1
  const mayCountKills = canCountKills && guard.setsJobsAside && stallsAllowed !== 0 && !isManual
  const countsKills = (): boolean => mayCountKills && !guard.isDryRun() && (hasRunOne || !hasMissedOne)
  /** While we count kills ourselves, BullMQ must not fail a job for them. */
  const setStallLimit = (): void => {
    if (mayCountKills) worker.opts.maxStalledCount = countsKills() ? NO_STALL_LIMIT : stallsAllowed
  }

  // A later release may keep the methods that we replace, and no longer call them.
  const checkArrival = (job: Job): void =>
    void after(ARRIVAL_MS, () => {
      if (hasRunOne || returned.has(job) || (job.failedReason && job.finishedOn)) return
      hasMissedOne = true
      setStallLimit()
    })
  if (!isManual) worker.on('active', checkArrival)

  const shared = { worker, guard, interruptions, wayBack, countsKills, runsOnce, isOnRedis }

  worker.processJob = (job, token, mayFetchNext, inProgress) => {
    started++
    fetching.hasFetched = false
    // Finishing a job fetches the next in the same call, so one can arrive just after we went quiet.
    if (fetching.isQuiet) {
      returned.add(job)
      return processing.add(wayBack.putBack(job, token).catch((error) => guard.onError('return a job', error)))
    }
    // A worker with no guard may have run the stall check.
    if (job.deferredFailure === STALLED_TOO_OFTEN && countsKills()) job.deferredFailure = ''
    takeOverLimits(job)
    const fetchesNext = (): boolean => !fetching.isHeld && (mayFetchNext?.() ?? true)
    return processing.add(processJob.call(worker, job, token, fetchesNext, inProgress))
  }

  const run = (job: Job, token: string, signal?: AbortSignal, notes?: Notes): Promise<unknown> =>
    new BullMQRun(shared, job, token, signal !== undefined, notes).run(() =>
      callProcessJob.call(worker, job, token, signal),
    )

  const start: Worker['callProcessJob'] = (job, token, signal) => {
    if (!mayBeInterrupted(job)) return run(job, token, signal)
    const runWith = (notes: Notes): Promise<unknown> => run(job, token, signal, notes)
    return isOnRedis ? interruptions.admit(job, token, runWith) : notesFromLog(worker, job).then(runWith)
  }

  // BullMQ renews the lock of a job that waits in here.
  const keeperOf = (job: Job, token: string): Keeper => ({
    putBack: () => wayBack.putBack(job, token),
    // Each fetch uses up some of a rate limit, and on Postgres a job goes back to the end of its queue.
    isBetterKept: Boolean(worker.opts.limiter) || wayBack.staysActive(job) || !isOnRedis,
  })

  worker.callProcessJob = (job, token, signal) => {
    if (!hasRunOne) {
      hasRunOne = true
      worker.off('active', checkArrival)
      if (hasMissedOne) setStallLimit()
    }
    const turn = waiting.wait(job.name, () => keeperOf(job, token))
    if (!turn) return start(job, token, signal)
    return turn.then((mayStart) => (mayStart ? start(job, token, signal) : Promise.reject(alreadyMoved())))
  }

  worker.on('failed', (job: Job | undefined, error: Error) => {
    if (!job?.finishedOn || textOf(error).startsWith(SET_ASIDE)) return
    if (isOnRedis) trimDeadJobs(worker, job).catch(ignore)
    guard.onExhausted(
      { queue: worker.name, id: job.id ?? '', name: job.name, attempts: job.attemptsMade, error },
      isOnRedis && job.opts.removeOnFail !== true,
    )
  })

  // Last, so that it is not left lifted if any of the above is refused.
  setStallLimit()

  return {
    queue: worker.name,
    limits: isOnRedis ? [] : ['BullMQ on Postgres has no interrupted, retry or dead set.'],
    concurrency: () => concurrencyOf(worker),
    quiet: () => fetching.quiet(),
    resume() {
      fetching.resume()
      wayBack.onResume()
    },
    isSettling: isBusy,
    isClosed: () => worker.closing !== undefined && processing.count === 0,
    close: () => worker.close(true),
    tracking: {
      gaps,
      needsWrap: isManual,
      unseen() {
        if (isManual) return `The BullMQ worker for "${worker.name}" has no processor. Run its jobs through wrap().`
        return hasMissedOne && !hasRunOne ? NOT_UNDERSTOOD : unguarded.unseen()
      },
    },
    closing: {
      staysOpenForApp: isManual,
      killSandboxes() {
        for (const child of Object.values(worker.childPool?.retained ?? {})) child.childProcess?.kill('SIGKILL')
      },
    },
    locks: {
      slackMs: () => unguarded.lockSlackBeside(worker),
      recovery: isOnRedis && worker.moveStalledJobsToWait ? recoveryOf(worker) : undefined,
      stallLimit: mayCountKills ? { update: setStallLimit, dryRun: WOULD_COUNT_KILLS } : undefined,
    },
    depth: {
      prefix: worker.opts.prefix ?? 'bull',
      address: async () => ({ ...(await queueAddressOf(worker)), route: await routeOf(await clientOf(worker)) }),
      isPaused: () => Boolean(worker.paused),
      read: async () => (await import('./depth.js')).depthsOf(worker, isOnRedis),
    },
    health: () =>
      (require('./health.js') as typeof import('./health.js')).healthOf(worker, isOnRedis, {
        activity: () => started + fetching.answered,
        isFull: () => fetching.isHeld || processing.count >= concurrencyOf(worker),
        shouldRun: () => fetching.hasStarted && !fetching.isQuiet,
      }),
  }
}

// What this release of BullMQ, on this back end, lets us do. All is read from the worker, and none from a version number.

export interface Abilities {
  isOnRedis: boolean
  /** A job tells how often it has stalled, and has a field for our notes. */
  canCountKills: boolean
  gaps: string[]
}

const REPLACED = ['processJob', 'callProcessJob', '_getNextJob', 'moveToActive', 'waitForJob']

/** Undefined if we cannot follow its jobs at all. */
export function abilitiesOf(worker: Worker): Abilities | undefined {
  // The marker came with version 5. Before it, a fetch counts an attempt.
  if (!hasMethods(worker, ...REPLACED, 'toKey') || !(worker.backend || worker.keys?.marker)) return undefined
  const isOnRedis = 'client' in (worker.backend ?? worker)
  const job = sampleJob(worker)
  if (!job || !(hasMethods(job, 'moveToWait') || (isOnRedis && !worker.backend))) return undefined

  const canCountKills = isOnRedis && typeof job.stalledCounter === 'number'
  const gaps: string[] = []
  if (!canCountKills) {
    const needs = isOnRedis ? 'That needs BullMQ 5.49 or later.' : 'No release brings that to Postgres.'
    gaps.push(`A job that kills its process is left to BullMQ's maxStalledCount, and is not set aside. ${needs}`)
  }
  if (!hasMethods(worker, 'cancelJob')) gaps.push('Jobs get no abort signal. That needs BullMQ 5.64 or later.')
  return { isOnRedis, canCountKills, gaps }
}

/** It is never saved. */
function sampleJob(worker: Worker): { stalledCounter?: number } | undefined {
  try {
    return new worker.Job(worker, 'sample', {})
  } catch {
    return undefined
  }
}
