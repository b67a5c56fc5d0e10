import { tryWithin } from '../../base/time.js'
import type { GuardedJob, GuardForAdapters } from '../adapter.js'
import { isControlFlow, type Job, namedError, type Worker } from './internals.js'
import type { Interruptions } from './interruptions.js'
import { readField, writeField } from './notes.js'
import { retryDelayMs, usesPreset } from './retries.js'

const SANDBOX_DIED = /^Unexpected exit code: /
const FAILURES = 'heroku-jobs:v1:failures'

interface Shared {
  worker: Worker
  guard: GuardForAdapters
  interruptions: Interruptions
  countsKills: boolean
}

/** A class, so that a job costs one small object and no closures. */
export class RunningJob implements GuardedJob {
  constructor(
    private readonly shared: Shared,
    private readonly job: Job,
    private readonly token: string,
  ) {}

  get name(): string {
    return this.job.name
  }

  get id(): string {
    return this.job.id ?? ''
  }

  get queue(): string {
    return this.shared.worker.name
  }

  abort(): void {
    this.shared.worker.cancelJob?.(this.id, 'the process is shutting down')
  }

  handBack(): Promise<void> {
    return this.shared.interruptions.handBack(this.job, this.token, 'handed back')
  }

  handedBackError(): Error {
    return namedError('WaitingError')
  }

  async beforeFailure(error: unknown): Promise<never> {
    const { job, id } = this
    const { worker, guard, interruptions, countsKills } = this.shared
    if (isControlFlow(error)) throw error
    if (countsKills && worker.childPool && SANDBOX_DIED.test((error as Error)?.message)) {
      await interruptions.handBack(job, this.token, 'crashed').catch((cause) => guard.onError('hand back a job', cause))
      throw this.handedBackError()
    }
    // Only this copy of the options changes.
    if (usesPreset(job.opts.backoff)) job.opts.backoff = { type: 'fixed', delay: retryDelayMs(job.attemptsMade) }
    await tryWithin(1000, async () => {
      const earlier = job.attemptsMade > 0 ? await readField(worker, id, FAILURES) : undefined
      await writeField(worker, id, FAILURES, { firstAt: earlier?.firstAt ?? Date.now(), lastAt: Date.now() })
    })
    throw error
  }
}
