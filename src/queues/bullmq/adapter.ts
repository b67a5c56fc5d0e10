import { ignore } from '../../base/time.js'
import { type Attachment, type GuardForAdapters, hasMethods, type QueueAdapter } from '../adapter.js'
import { InFlight } from '../gate.js'
import { Fetching } from './fetching.js'
import { probe, stuckCheck } from './health.js'
import { clientOf, type Job, moveToHead, uncountStart, type Worker } from './internals.js'
import { Interruptions, mayBeInterrupted } from './interruptions.js'
import { addressOf, type Notes, SET_ASIDE } from './notes.js'
import { RunningJob } from './running-job.js'

const STALLED_TOO_OFTEN = 'job stalled more than allowable limit'

export const bullmq: QueueAdapter<Worker> = {
  name: 'bullmq',
  matches: (target) => hasMethods(target, 'callProcessJob', 'processJob', 'moveToActive'),
  attach: (worker, jobs) => attach(worker, jobs as GuardForAdapters),
}

function attach(worker: Worker, guard: GuardForAdapters): Attachment {
  const { processJob, callProcessJob } = worker
  const processing = new InFlight()
  // The lock manager also knows jobs that started before the guard did.
  const isBusy = (): boolean =>
    fetching.isInFlight || processing.count > 0 || (worker.lockManager?.getActiveJobCount() ?? 0) > 0
  const fetching = new Fetching(worker, isBusy)
  const interruptions = new Interruptions(worker, guard, () => fetching.isQuiet, worker.opts.maxStalledCount ?? 1)
  let started = 0

  // We count kills ourselves. An app that set 0 wants no second run, and keeps that.
  const countsKills = worker.opts.maxStalledCount !== 0
  if (countsKills) worker.opts.maxStalledCount = 2 ** 31 - 1

  const shared = { worker, guard, interruptions, countsKills }

  worker.processJob = (job, token, ...rest) => {
    started++
    // Finishing a job fetches the next in the same call, so one can arrive just after we went quiet.
    if (fetching.isQuiet) {
      const returned = uncountStart(worker, job).then(() => moveToHead(job, token))
      return processing.add(returned.then(ignore, (error) => guard.onError('return a job', error)))
    }
    // A worker with no guard may have run the stall check.
    if (countsKills && job.deferredFailure === STALLED_TOO_OFTEN) job.deferredFailure = ''
    return processing.add(processJob.call(worker, job, token, ...rest))
  }

  const run = (job: Job, token: string, signal?: AbortSignal, notes?: Notes): Promise<unknown> =>
    guard.run(new RunningJob(shared, job, token, notes), () => callProcessJob.call(worker, job, token, signal))

  worker.callProcessJob = (job, token, signal) =>
    mayBeInterrupted(job)
      ? interruptions.admit(job, token, (notes) => run(job, token, signal, notes))
      : run(job, token, signal)

  worker.on('failed', (job: Job | undefined, error: Error) => {
    if (!job?.finishedOn || job.failedReason?.startsWith(SET_ASIDE)) return
    guard.onExhausted({ queue: worker.name, id: job.id ?? '', name: job.name, attempts: job.attemptsMade, error })
  })

  const isStuck = stuckCheck(
    worker,
    () => started + fetching.answered,
    () => fetching.isQuiet || processing.count >= worker.concurrency,
  )
  return {
    queue: worker.name,
    concurrency: () => worker.concurrency,
    quiet: () => fetching.quiet(),
    resume: () => fetching.resume(),
    isSettling: isBusy,
    isClosed: () => worker.closing !== undefined && processing.count === 0,
    close(force) {
      // A sandbox would finish its job first, which by now may be running elsewhere.
      if (force)
        for (const child of Object.values(worker.childPool?.retained ?? {})) child.childProcess?.kill('SIGKILL')
      return worker.close(true)
    },
    address: () => addressOf(worker),
    async counts() {
      const client = await clientOf(worker)
      return {
        delayed: await client?.zcard(worker.toKey('delayed')),
        failed: await client?.zcard(worker.toKey('failed')),
      }
    },
    probe: (prefix, instance) => probe(worker, prefix, instance),
    async diagnose(patienceMs) {
      const hasEnded = fetching.hasStarted && !fetching.isQuiet && !worker.paused && !worker.isRunning()
      return hasEnded ? `the worker for "${worker.name}" has stopped` : isStuck(patienceMs)
    },
  }
}
