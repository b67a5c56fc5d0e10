// One run of a Bee-Queue job, as the guard sees it.

import { textOf } from '../../base/text.js'
import type { Checkpoints, Job as GuardedJob, Interruption, QueueEndings } from '../../core/jobs/job.js'
import { traceOf, wasInterruptedForMemory } from '../traces.js'
import type { Claim, Job, OwnedJobs, Queue } from './owned-jobs.js'

interface BeeShared {
  queue: Queue
  owned: OwnedJobs
  /** False unless the job is known to be ours. */
  moveBack(job: Job, claim: Claim, trace?: string): Promise<boolean>
  /** Has Bee-Queue store a result. */
  record(error: unknown, data: unknown, job: Job, through: Queue): Promise<unknown>
}

/** It is each of its own capabilities, so that a job costs one small object. */
export class BeeRun implements GuardedJob, QueueEndings, Checkpoints {
  readonly addedAt: number | undefined
  readonly hasAttemptsLeft: boolean
  readonly whereErrorIs = "The error is in the job's options.stacktraces."

  constructor(
    private readonly shared: BeeShared,
    private readonly job: Job,
    private readonly claim: Claim,
  ) {
    const { stacktraces, timestamp, delay = 0, retries } = job.options
    this.addedAt = stacktraces.length > 0 ? undefined : Math.max(timestamp, delay)
    this.hasAttemptsLeft = Boolean(retries)
  }

  get name(): string {
    return this.shared.queue.name
  }

  get queue(): string {
    return this.shared.queue.name
  }

  get id(): string {
    return this.job.id
  }

  get mustFinish(): boolean {
    return wasInterruptedForMemory(this.job.options.stacktraces)
  }

  meaningOf(error: unknown): 'refused a retry' | undefined {
    return textOf(error).startsWith(`Job ${this.id} timed out (`) ? 'refused a retry' : undefined
  }

  get checkpoints(): Checkpoints {
    return this
  }

  isFor(given: object): boolean {
    return given === this.job
  }

  async canGoBack(): Promise<boolean> {
    return this.shared.owned.isOurs(this.claim)
  }

  get endings(): QueueEndings {
    return this
  }

  async handBack(why: Interruption): Promise<boolean> {
    const { shared, job, claim } = this
    claim.isLost = !(await shared.moveBack(job, claim, traceOf(why)))
    if (claim.isLost) throw new Error('it may have stalled, and be running elsewhere')
    return true
  }

  async fail(error: Error): Promise<void> {
    const { shared, job, claim } = this
    if (claim.isLost) return
    await shared.owned.unlessTaken(claim, (open) => shared.record(error, undefined, job, open))
    shared.queue.emit('failed', job, error)
  }

  renew(): Promise<unknown> {
    return this.shared.owned.renew([this.claim])
  }
}
