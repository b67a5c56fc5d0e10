// A run lasts until Bull has its result, which for a job with a timeout may be before the handler ends.
import { textOf } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import { HeldResult } from '../held-result.js'
import type { Job as GuardedJob, Jobs } from '../job.js'
import { traceOf, wasInterruptedForMemory } from '../traces.js'
import { type Job, nameOf, type Queue } from './internals.js'
import { noteFailure, renewLock, withLock } from './scripts.js'

const RECORDERS = ['moveToCompleted', 'moveToFailed'] as const

/** Resolves when the job's slot is free, with what `processJob` gives. `moveBack` rejects unless the job was ours. */
export function follow(
  queue: Queue,
  job: Job,
  jobs: Jobs,
  moveBack: (trace?: string) => Promise<void>,
  processJob: () => Promise<unknown>,
): Promise<unknown> {
  /** What we hold back. A checkpoint puts its own in front of Bull's. */
  const recorders: Pick<Job, (typeof RECORDERS)[number]> = {}
  const guarded: GuardedJob = {
    name: nameOf(job.name, queue.name),
    id: String(job.id),
    queue: queue.name,
    addedAt: job.attemptsMade > 0 ? undefined : job.timestamp + (job.opts.delay ?? 0),
    hasAttemptsLeft: job.attemptsMade + 1 < job.opts.attempts,
    whereErrorIs: "The error is in the job's stacktrace.",
    runsOnce: queue.settings.maxStalledCount === 0,
    mustFinish: wasInterruptedForMemory(job.stacktrace),
    meaningOf: (error) =>
      job._discarded || textOf(error) === `Promise timed out after ${job.opts.timeout} milliseconds`
        ? 'refused a retry'
        : undefined,
    checkpoints: { isFor: (given) => given === job },
    endings: {
      async handBack(why) {
        if (why.hasFailed && (await backsOffForGood(queue, job, why.error))) return false
        await moveBack(traceOf(why))
        return true
      },
      async fail(error) {
        await withLock(queue, job, async () => (recorders.moveToFailed ?? job.moveToFailed)?.call(job, error))
        queue.emit('failed', job, error, 'active')
      },
      renew: () => renewLock(queue, job),
    },
  }

  return new Promise((freeSlot, fail) => {
    const holdRecorders = (): void => {
      for (const name of RECORDERS) {
        recorders[name] = job[name]
        job[name] = async (...all) => {
          if (!(await held.stands)) return new Promise(ignore)
          for (const one of RECORDERS) delete job[one]
          if (name === 'moveToFailed' && guarded.hasAttemptsLeft) noteFailure(queue, job).catch(ignore)
          return recorders[name]?.apply(job, all)
        }
      }
    }
    const held = new HeldResult(jobs, guarded, ({ returned, threw }) => {
      const onActive = (_job: Job, result: Promise<unknown>): void => {
        result.then(holdRecorders, holdRecorders)
        result.then(returned, threw)
      }
      queue.prependListener('active', onActive)
      processJob().then(freeSlot, fail).then(returned)
      queue.off('active', onActive)
    })
    void held.stands.then((stands) => stands || freeSlot(undefined))
  })
}

async function backsOffForGood({ settings }: Queue, { opts, attemptsMade }: Job, error: unknown): Promise<boolean> {
  const strategy = attemptsMade + 1 < opts.attempts && opts.backoff && settings.backoffStrategies?.[opts.backoff.type]
  return strategy ? (await strategy(attemptsMade + 1, error, opts.backoff?.options)) === -1 : false
}
