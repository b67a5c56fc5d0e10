import { textOf } from '../../base/text.js'
import { after, ignore } from '../../base/time.js'
import type { Adapter, Attached, GuardForAdapters } from '../attached.js'
import { InFlight } from '../gate.js'
import { routeOf } from '../route.js'
import { followSandboxes } from '../sandboxes.js'
import { hasMethods } from '../shapes.js'
import { NO_KEY, stuckClientCheck } from '../stuck-client.js'
import { leftToLibrary, notUnderstood, slackOf } from '../unseen.js'
import { type Abilities, abilitiesOf } from './abilities.js'
import { trimDeadJobs } from './dead-jobs.js'
import { countEarlierJobs } from './earlier-jobs.js'
import { Fetching } from './fetching.js'
import { probe, stuckCheck } from './health.js'
import { clientOf, concurrencyOf, type Job, unguarded, type Worker } from './internals.js'
import { Interruptions, mayBeInterrupted } from './interruptions.js'
import { recoveryOf } from './locks.js'
import { addressOf, type Notes, SET_ASIDE } from './notes.js'
import { notesFromLog } from './on-postgres.js'
import { takeOverLimits } from './retries.js'
import { RunningJob } from './running-job.js'
import { WayBack } from './way-back.js'

const STALLED_TOO_OFTEN = 'job stalled more than allowable limit'
const NO_STALL_LIMIT = 2 ** 31 - 1
/** A job that BullMQ calls active has reached us by then. */
const ARRIVAL_MS = 1000
const WOULD_COUNT_KILLS = "It would raise BullMQ's maxStalledCount, and count a job's kills itself."
const NOT_UNDERSTOOD = notUnderstood('BullMQ', '5', '6.9')

/** A batch is one dummy job, and handing that back would return none of its jobs. */
const batchesOf = ({ name }: Worker): string =>
  `The BullMQ Pro worker for "${name}" takes jobs in batches, so its jobs are left to it. Await its close() in a SIGTERM handler of your own.`

export const bullmq: Adapter<Worker> = {
  name: 'bullmq',
  isBuiltIn: true,
  matches: (target) => hasMethods(target, 'run', 'pause', 'isRunning', 'getNextJob', 'waitUntilReady'),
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

function attach(
  worker: Worker,
  guard: GuardForAdapters,
  { isOnRedis, canCountKills, missingFeatures }: Abilities,
): Attached {
  const { processJob, callProcessJob } = worker
  unguarded.watchBeside(worker)
  if (worker.childPool) followSandboxes(worker.childPool, guard, ({ name }) => ({ name, queue: worker.name }))
  const fetching = new Fetching(worker)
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
  const mayCountKills = canCountKills && stallsAllowed !== 0 && !isManual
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
    // Finishing a job fetches the next in the same call, so one can arrive just after we went quiet.
    if (fetching.isQuiet) {
      returned.add(job)
      return processing.add(wayBack.putBack(job, token).catch((error) => guard.onError('return a job', error)))
    }
    // A worker with no guard may have run the stall check.
    if (job.deferredFailure === STALLED_TOO_OFTEN && countsKills()) job.deferredFailure = ''
    takeOverLimits(job)
    const fetchesNext = (): boolean => !fetching.isQuiet && (mayFetchNext?.() ?? true)
    return processing.add(processJob.call(worker, job, token, fetchesNext, inProgress))
  }

  const run = (job: Job, token: string, signal?: AbortSignal, notes?: Notes): Promise<unknown> =>
    new RunningJob(shared, job, token, signal !== undefined, notes).run(() =>
      callProcessJob.call(worker, job, token, signal),
    )

  worker.callProcessJob = (job, token, signal) => {
    if (!hasRunOne) {
      hasRunOne = true
      worker.off('active', checkArrival)
      if (hasMissedOne) setStallLimit()
    }
    if (!mayBeInterrupted(job)) return run(job, token, signal)
    const runWith = (notes: Notes): Promise<unknown> => run(job, token, signal, notes)
    return isOnRedis ? interruptions.admit(job, token, runWith) : notesFromLog(worker, job).then(runWith)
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

  const isStuck = stuckCheck(
    worker,
    () => started + fetching.answered,
    () => fetching.isQuiet || processing.count >= concurrencyOf(worker),
  )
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
      missingFeatures,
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
      address: async () => ({ ...(await addressOf(worker)), route: await routeOf(await clientOf(worker)) }),
      isPaused: () => Boolean(worker.paused),
      read: async () => (await import('./depth.js')).depthsOf(worker, isOnRedis),
    },
    health: {
      probe: isOnRedis ? (prefix, instance) => probe(worker, prefix, instance) : undefined,
      stuckClient: stuckClientCheck(
        worker.name,
        () => clientOf(worker),
        (client) => client.del(worker.toKey(NO_KEY)),
      ),
      async diagnose(patienceMs) {
        const hasEnded = fetching.hasStarted && !fetching.isQuiet && !worker.paused && !worker.isRunning()
        return hasEnded ? `the worker for "${worker.name}" has stopped` : isStuck(patienceMs)
      },
    },
  }
}
