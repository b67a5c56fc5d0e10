// One queue's retry and dead sets, through BullMQ's own code.
import type { JobsOptions, Queue } from 'bullmq'
import type { Redis } from 'ioredis'
import { ignore } from '../../base/time.js'
import type { InterruptedJob } from '../../fleet/interrupted.js'
import type { QueueAddress } from '../../fleet/queues.js'
import type { Connected, Job } from './internals.js'
import { endParking, FAILURES, NOTES, readField, SET_ASIDE } from './notes.js'
import { canMove } from './quarantine.js'

export interface FailedJob {
  queue: string
  id: string
  name: string
  data: unknown
  error: { class: string; message: string }
  retries: number
  firstFailedAt?: number
  lastFailedAt?: number
  nextTryAt?: number
  backtrace: string[]
}

export type FailedSet = 'retries' | 'dead'

/** Small enough that no call holds Redis for long. */
const PAGE = 250
const FRESH_START = { resetAttemptsMade: true, resetAttemptsStarted: true }

export class QueueSets {
  private constructor(
    readonly address: QueueAddress,
    private readonly queue: Queue,
  ) {}

  static async open(address: QueueAddress, connection: Redis): Promise<QueueSets> {
    const { Queue } = await import('./library.js')
    // Left to itself, a Queue would overwrite the app's own options in Redis.
    const options = { connection, prefix: address.prefix, skipMetasUpdate: true, skipVersionCheck: true }
    return new QueueSets(address, new Queue(address.name, options as never).on('error', ignore))
  }

  /** Dead jobs newest first, and retries soonest first. */
  async *jobs(set: FailedSet): AsyncGenerator<Job> {
    for await (const job of this.#pages(set === 'dead' ? 'failed' : 'delayed')) {
      if (set === 'dead' || job.attemptsMade > 0) yield job
    }
  }

  async find(set: FailedSet, id: string): Promise<Job | undefined> {
    // An id such as `wait` names one of the queue's own keys.
    const job = await this.queue.getJob(id).catch(ignore)
    const state = job?.timestamp ? await job.getState() : undefined
    return (set === 'dead' ? state === 'failed' : state === 'delayed' && job?.attemptsMade) ? job : undefined
  }

  async describe(job: Job): Promise<FailedJob> {
    const failures = await readField(this.queue as unknown as Connected, job.id ?? '', FAILURES)
    const stack = job.stacktrace?.at(-1) ?? ''
    const lastFailedAt = job.finishedOn ?? failures?.lastAt ?? job.processedOn
    return {
      queue: this.address.name,
      id: job.id ?? '',
      name: job.name,
      data: job.data,
      error: { class: /^([\w$.]+)(?: \[\w+\])?(?::|$)/m.exec(stack)?.[1] ?? 'Error', message: job.failedReason ?? '' },
      retries: Math.max(0, job.attemptsMade - 1),
      firstFailedAt: failures?.firstAt ?? (job.attemptsMade <= 1 ? lastFailedAt : undefined),
      lastFailedAt,
      nextTryAt: job.finishedOn ? undefined : (lastFailedAt ?? job.timestamp) + job.delay,
      backtrace: stack
        .split('\n')
        .filter((line) => /^\s+at /.test(line))
        .map((line) => line.trim()),
    }
  }

  retry(job: Job): Promise<void> {
    return job.finishedOn ? job.retry('failed', FRESH_START) : job.promote()
  }

  /** Removing a child that was set aside as a delayed job would release its parent as after a success. So it is failed. */
  async deleteSetAside(job: Job): Promise<void> {
    if (job.finishedOn) return job.remove()
    await endParking(this.queue as unknown as Connected, job)
    await job.promote()
  }

  /** The job in the queue. `trimmed` if BullMQ has removed it, undefined if it is no longer set aside. */
  async findSetAside({ id, createdAt }: InterruptedJob): Promise<Job | 'trimmed' | undefined> {
    const job = await this.queue.getJob(id)
    if (!job || job.timestamp !== createdAt) return 'trimmed'
    if (job.finishedOn) return job.failedReason?.startsWith(SET_ASIDE) ? job : undefined
    return (await job.isDelayed()) && (await readField(this.queue as unknown as Connected, id, NOTES))?.parkedUntil
      ? job
      : undefined
  }

  async addAgain({ id, name, data, options }: InterruptedJob): Promise<void> {
    const { repeat, repeatJobKey, prevMillis, parent, delay, timestamp, jobId, ...kept } = options as Record<
      string,
      unknown
    >
    const isFree = jobId === id && !repeat && !(await this.queue.getJob(id))
    await this.queue.add(name, data, { ...kept, jobId: isFree ? id : undefined })
  }

  async unfinished(): Promise<number> {
    return this.queue.getJobCountByTypes('waiting', 'prioritized', 'delayed')
  }

  /** For a queue that nobody works. Each job is added before it is removed, so a crash can double one but not lose it. */
  async moveTo(target: QueueSets, isMoved: (name: string) => boolean): Promise<number> {
    const jobs: Job[] = []
    for (const state of ['waiting', 'prioritized', 'delayed'] as const) {
      for await (const job of this.#pages(state)) if (isMoved(job.name) && canMove(job.opts)) jobs.push(job)
    }
    let moved = 0
    for (const job of jobs) {
      const { jobId, timestamp, ...options }: JobsOptions = job.opts
      // With the id taken, `add` would do nothing.
      if (jobId && (await target.queue.getJob(jobId))) continue
      const delay = Math.max(0, (job.processedOn ?? job.timestamp) + job.delay - Date.now())
      await target.queue.add(job.name, job.data, { ...options, jobId, delay })
      await job.remove()
      moved++
    }
    return moved
  }

  close(): Promise<void> {
    return this.queue.close()
  }

  async *#pages(state: 'failed' | 'delayed' | 'waiting' | 'prioritized'): AsyncGenerator<Job> {
    const seen = new Set<string | undefined>()
    const total = await this.queue.getJobCountByTypes(state)
    for (let start = 0; start < total; start += PAGE) {
      for (const job of await this.queue.getJobs([state], start, start + PAGE - 1, state !== 'failed')) {
        // The set shifts while we page.
        if (job && !seen.has(job.id)) yield job
        seen.add(job?.id)
      }
    }
  }
}
