// A run lasts until Bull has its result, which for a job with a timeout may be before the handler ends.
import { textOf } from '../../base/text.js'
import { ignore } from '../../base/time.js'
import type { Checkpoints, Job as GuardedJob, Interruption, Jobs, QueueEndings } from '../../core/jobs/job.js'
import { whileOpen } from '../clients.js'
import { HeldResult } from '../flow.js'
import { traceOf, wasInterruptedForMemory } from '../traces.js'
import { type Job, jobNameOf, type Queue } from './internals.js'

const RECORDERS = ['moveToCompleted', 'moveToFailed'] as const

interface BullShared {
  queue: Queue
  jobs: Jobs
  /** Bull's own. */
  processJob: Queue['processJob']
  /** Rejects unless the job was ours. */
  moveBack(job: Job, trace?: string): Promise<void>
  /** Set while Bull calls its handler. */
  starting: BullRun | undefined
}

/** It is each of its own capabilities, so that a job costs one small object. */
export class BullRun implements GuardedJob, QueueEndings, Checkpoints {
  readonly name: string
  readonly addedAt: number | undefined
  readonly hasAttemptsLeft: boolean
  readonly whereErrorIs = "The error is in the job's stacktrace."
  #held: HeldResult | undefined
  /** What we hold back. A checkpoint puts its own in front of Bull's. */
  #recorders: Pick<Job, (typeof RECORDERS)[number]> | undefined

  constructor(
    private readonly shared: BullShared,
    private readonly job: Job,
  ) {
    this.name = jobNameOf(job.name, shared.queue.name)
    this.addedAt = job.attemptsMade > 0 ? undefined : job.timestamp + (job.opts.delay ?? 0)
    this.hasAttemptsLeft = job.attemptsMade + 1 < job.opts.attempts
  }

  /** Resolves when the job's slot is free, with what `processJob` gives. */
  run(notFetch?: boolean): Promise<unknown> {
    const { shared, job } = this
    return new Promise((freeSlot) => {
      const start = (held: HeldResult): void => {
        const onRecorded = (next: unknown): void => {
          freeSlot(next)
          held.returned()
        }
        this.#held = held
        shared.starting = this
        let recorded: Promise<unknown>
        try {
          recorded = shared.processJob.call(shared.queue, job, notFetch)
        } catch (error) {
          recorded = Promise.reject(error)
        }
        shared.starting = undefined
        recorded.then(onRecorded, () => onRecorded(recorded))
      }
      new HeldResult(shared.jobs, this, start, (stands) => stands || freeSlot(undefined))
    })
  }

  /** We hear of the handler's result before Bull does. A success that stands at once is not held at all. */
  follow(result: Promise<unknown>): void {
    const held = this.#held as HeldResult
    result.then(
      () => {
        held.returned()
        if (!held.hasStood) this.#holdRecorders(held)
      },
      (error) => {
        this.#holdRecorders(held)
        held.threw(error)
      },
    )
  }

  get id(): string {
    return String(this.job.id)
  }

  get queue(): string {
    return this.shared.queue.name
  }

  get runsOnce(): boolean {
    return this.shared.queue.settings.maxStalledCount === 0
  }

  get mustFinish(): boolean {
    return wasInterruptedForMemory(this.job.stacktrace)
  }

  meaningOf(error: unknown): 'refused a retry' | undefined {
    const { _discarded, opts } = this.job
    const hasTimedOut = textOf(error) === `Promise timed out after ${opts.timeout} milliseconds`
    return _discarded || hasTimedOut ? 'refused a retry' : undefined
  }

  get checkpoints(): Checkpoints {
    return this
  }

  isFor(given: object): boolean {
    return given === this.job
  }

  get endings(): QueueEndings {
    return this
  }

  async handBack(why: Interruption): Promise<boolean> {
    if (why.hasFailed && (await backsOffForGood(this.shared.queue, this.job, why.error))) return false
    await this.shared.moveBack(this.job, traceOf(why))
    return true
  }

  async fail(error: Error): Promise<void> {
    const { job, shared } = this
    await withLock(shared.queue, job, async () => (this.#recorders ?? job).moveToFailed?.call(job, error))
    shared.queue.emit('failed', job, error, 'active')
  }

  renew(): Promise<unknown> {
    return renewLock(this.shared.queue, this.job)
  }

  #holdRecorders(held: HeldResult): void {
    const { job, shared } = this
    const recorders = { moveToCompleted: job.moveToCompleted, moveToFailed: job.moveToFailed }
    this.#recorders = recorders
    for (const name of RECORDERS)
      job[name] = async (...all) => {
        if (!(await held.stands)) return new Promise(ignore)
        for (const one of RECORDERS) delete job[one]
        if (name === 'moveToFailed' && this.hasAttemptsLeft) noteFailure(shared.queue, job).catch(ignore)
        return recorders[name]?.apply(job, all)
      }
  }
}

async function backsOffForGood({ settings }: Queue, { opts, attemptsMade }: Job, error: unknown): Promise<boolean> {
  const strategy = attemptsMade + 1 < opts.attempts && opts.backoff && settings.backoffStrategies?.[opts.backoff.type]
  return strategy ? (await strategy(attemptsMade + 1, error, opts.backoff?.options)) === -1 : false
}

// What we write to a running job of Bull's. It has no public way to put one back, and its script for a retry has had
// four shapes. Its keys have had one.

/** Bull schedules a repeatable job's successor at each fetch, so a second fetch would run past the limit. */
export const HAS_SUCCESSOR = 'heroku-jobs:v1:has-successor'

const UNLESS_OURS = `
if redis.call('GET', KEYS[2]) ~= ARGV[1] or redis.call('EXISTS', KEYS[1]) == 0 then return 0 end`

/** Jobs leave from the right of the list, where those with a priority stand in order. */
const MOVE_TO_HEAD = `${UNLESS_OURS}
local job, lock, active, stalled, isPaused, wait, paused, priorities = unpack(KEYS)
local id, priority = ARGV[2], tonumber(ARGV[3])
if redis.call('LREM', active, -1, id) == 0 then return 0 end
redis.call('DEL', lock)
redis.call('SREM', stalled, id)
if #ARGV > 3 then redis.call('HSET', job, unpack(ARGV, 4)) end
local list = redis.call('EXISTS', isPaused) == 1 and paused or wait
local ahead = 0
if priority > 0 then
  ahead = redis.call('ZCOUNT', priorities, 0, '(' .. priority)
  redis.call('ZADD', priorities, priority, id)
end
local last = ahead > 0 and redis.call('LINDEX', list, -ahead)
if last then redis.call('LINSERT', list, 'BEFORE', last, id) else redis.call('RPUSH', list, id) end
return 1`

const SETS = ['active', 'stalled', 'meta-paused', 'wait', 'paused', 'priority']

const NOTE_FAILURE = `${UNLESS_OURS}
return redis.call('HSET', KEYS[1], 'heroku-jobs:v1:failures', ARGV[2])`

const RENEW = `${UNLESS_OURS}
return redis.call('PEXPIRE', KEYS[2], ARGV[2])`

/** Rejects unless the job is back in its queue, ahead of the others of its priority. */
export async function moveToHead(queue: Queue, job: Job, trace?: string): Promise<void> {
  const { id, opts, stacktrace } = job
  const fields = [
    ...(opts.repeat ? [HAS_SUCCESSOR, 1] : []),
    ...(trace ? ['stacktrace', JSON.stringify([...stacktrace, trace])] : []),
  ]
  if ((await whileOurs(queue, job, MOVE_TO_HEAD, SETS, id, opts.priority || 0, ...fields)) !== 1)
    throw new Error('it has lost its lock')
}

/** Bull does not store when a run failed, and a retry's latency counts from then. */
function noteFailure(queue: Queue, job: Job): Promise<unknown> {
  return whileOurs(queue, job, NOTE_FAILURE, [], JSON.stringify({ lastAt: Date.now() }))
}

export function renewLock(queue: Queue, job: Job): Promise<unknown> {
  return whileOurs(queue, job, RENEW, [], queue.settings.lockDuration)
}

/** For a call of Bull's own, which writes to the job before it looks at the lock. */
function withLock(queue: Queue, job: Job, act: () => Promise<unknown>): Promise<unknown> {
  return whileOpen(queue.client, async () => {
    if ((await renewLock(queue, job)) !== 1) throw new Error('it has lost its lock')
    return act()
  })
}

function whileOurs(
  queue: Queue,
  { id }: Job,
  lua: string,
  names: string[],
  ...values: (string | number)[]
): Promise<unknown> {
  const { client, token } = queue
  const keys = [String(id), `${id}:lock`, ...names].map((name) => queue.toKey(name))
  return whileOpen(client, () => client.eval(lua, keys.length, ...keys, token, ...values))
}
