// One queue's retry and dead sets, through BullMQ's own code.
import type { JobsOptions, Queue } from 'bullmq'
import type { Redis } from 'ioredis'
import { textOf } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import type { QueueAddress } from '../../core/fleet/queues.js'
import type { InterruptedJob, InterruptedRun } from '../../core/jobs/attached.js'
import type { Connected, Job } from './internals.js'
import { endParking, NOTES, readField, SET_ASIDE } from './notes.js'
import { canMove } from './quarantine.js'
import { type FailedSet, type JobHead, type JobTexts, readHead, readTexts } from './stored-job.js'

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
  /** Its data, message or stack is not whole. */
  isClipped?: true
}

/** Small enough that no call holds Redis for long. */
const PAGE = 250
const FRESH_START = { resetAttemptsMade: true, resetAttemptsStarted: true }

export class QueueSets {
  private constructor(
    readonly address: QueueAddress,
    private readonly queue: Queue,
    private readonly redis: Redis,
  ) {}

  static async open(address: QueueAddress, connection: Redis): Promise<QueueSets> {
    const { Queue } = await import('./library.js')
    // Left to itself, a Queue would overwrite the app's own options in Redis.
    const options = { connection, prefix: address.prefix, skipMetasUpdate: true, skipVersionCheck: true }
    return new QueueSets(address, new Queue(address.name, options as never).on('error', ignore), connection)
  }

  /** Dead jobs newest first, and retries soonest first. */
  async *jobs(set: FailedSet): AsyncGenerator<JobHead> {
    for await (const job of this.#pages(set === 'dead' ? 'failed' : 'delayed')) {
      if (set === 'dead' || job.attempts > 0) yield job
    }
  }

  async find(set: FailedSet, id: string): Promise<JobHead | undefined> {
    const job = await this.head(id)
    const state = job && (await this.queue.getJobState(id))
    return (set === 'dead' ? state === 'failed' : state === 'delayed' && job?.attempts) ? job : undefined
  }

  head(id: string): Promise<JobHead | undefined> {
    return readHead(this.redis, this.queue.toKey(id), id).catch((error) => {
      // An id such as `wait` names one of the queue's own keys.
      if (!/WRONGTYPE/.test(textOf(error))) throw error
      return undefined
    })
  }

  texts({ id }: JobHead, mostBytes: number): Promise<JobTexts> {
    return readTexts(this.redis, this.queue.toKey(id), mostBytes)
  }

  async describe(job: JobHead, mostBytes: number): Promise<FailedJob> {
    const { id, name, attempts, failures, finishedOn } = job
    const { data, reason, stack, isClipped } = await this.texts(job, mostBytes)
    const lastFailedAt = finishedOn ?? failures?.lastAt ?? job.processedOn
    return {
      queue: this.address.name,
      id,
      name,
      data,
      error: { class: /^([\w$.]{1,200})(?: \[\w+\])?(?::|$)/m.exec(stack)?.[1] ?? 'Error', message: reason },
      retries: Math.max(0, attempts - 1),
      firstFailedAt: failures?.firstAt ?? (attempts <= 1 ? lastFailedAt : undefined),
      lastFailedAt,
      nextTryAt: finishedOn ? undefined : (lastFailedAt ?? job.createdAt) + job.delayMs,
      backtrace: stack
        .split('\n')
        .filter((line) => /^\s+at /.test(line))
        .map((line) => line.trim()),
      isClipped,
    }
  }

  async retry(head: JobHead): Promise<void> {
    const job = await this.#whole(head)
    return job.finishedOn ? job.retry('failed', FRESH_START) : job.promote()
  }

  async delete(head: JobHead): Promise<void> {
    return (await this.#whole(head)).remove()
  }

  /** Removing a child that was set aside as a delayed job would release its parent as after a success. So it is failed. */
  async deleteSetAside(head: JobHead): Promise<void> {
    const job = await this.#whole(head)
    if (job.finishedOn) return job.remove()
    await endParking(this.queue as unknown as Connected, job)
    await job.promote()
  }

  async isSetAside(job: JobHead): Promise<boolean> {
    if (job.finishedOn) return (await this.texts(job, SET_ASIDE.length)).reason.startsWith(SET_ASIDE)
    const notes = await readField(this.queue as unknown as Connected, job.id, NOTES)
    return notes?.parkedUntil !== undefined && (await this.queue.getJobState(job.id)) === 'delayed'
  }

  /** The job in the queue. `trimmed` if BullMQ has removed it, undefined if it is no longer set aside. */
  async findSetAside({ id, createdAt }: InterruptedJob): Promise<JobHead | 'trimmed' | undefined> {
    const job = await this.head(id)
    if (job?.createdAt !== createdAt) return 'trimmed'
    return (await this.isSetAside(job)) ? job : undefined
  }

  /** Of a job that still gets another run. */
  async interruptedRuns({ id }: JobHead): Promise<InterruptedRun[]> {
    return (await readField(this.queue as unknown as Connected, id, NOTES))?.runs ?? []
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
    const ids: string[] = []
    for (const state of ['waiting', 'prioritized', 'delayed'] as const) {
      for await (const { id, name } of this.#pages(state)) if (isMoved(name)) ids.push(id)
    }
    let moved = 0
    for (const id of ids) {
      const job = await this.queue.getJob(id)
      if (!job || !canMove(job.opts)) continue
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

  async #whole({ id, createdAt }: JobHead): Promise<Job> {
    const job = await this.queue.getJob(id)
    if (job?.timestamp !== createdAt) throw new Error('It has left its queue meanwhile.')
    return job
  }

  async *#pages(state: 'failed' | 'delayed' | 'waiting' | 'prioritized'): AsyncGenerator<JobHead> {
    const seen = new Set<string>()
    const total = await this.queue.getJobCountByTypes(state)
    for (let start = 0; start < total; start += PAGE) {
      const ids = await this.queue.getRanges([state], start, start + PAGE - 1, state !== 'failed')
      // The set shifts while we page.
      const heads = ids.filter((id) => !seen.has(id) && seen.add(id)).map((id) => this.head(id))
      for (const job of await Promise.all(heads)) if (job) yield job
    }
  }
}
