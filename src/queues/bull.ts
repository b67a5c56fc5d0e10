// Bull 4. Its own local pause drops the blocking connection, which can strand a job, so a gate holds the fetch.
import type { EventEmitter } from 'node:events'
import { messageOf } from '../base/text.js'
import { ignore } from '../base/time.js'
import { type GuardedJob, hasMethods, type JobRunner, type QueueAdapter } from './adapter.js'
import { Gate, InFlight } from './gate.js'
import { traceOf, wasCutForMemory } from './traces.js'

/** Bull schedules a repeatable job's successor at each fetch, so a second fetch would run past the limit. */
const HAS_SUCCESSOR = 'heroku-jobs:v1:has-successor'
const RECORDERS = ['moveToCompleted', 'moveToFailed'] as const

interface Job extends Partial<Record<(typeof RECORDERS)[number], (...all: unknown[]) => unknown>> {
  id: string | number
  name: string
  opts: {
    attempts: number
    timeout?: number
    priority?: number
    repeat?: object
    backoff?: { type: string; options?: unknown }
  }
  attemptsMade: number
  stacktrace: string[]
  _discarded?: boolean
}

interface Transaction {
  retryJob(keysAndArguments: unknown[]): Transaction
  hset(key: string, field: string, value: string | number): Transaction
  exec(): Promise<[Error | null, number][]>
}

interface Queue extends EventEmitter {
  name: string
  token: string
  closing?: Promise<void>
  handlers: Record<string, unknown>
  settings: { backoffStrategies?: Record<string, (...all: unknown[]) => unknown> }
  processing: object
  childPool?: { retained: Record<string, { kill(signal: string): void }> }
  client: { get(key: string): Promise<string | null>; multi(): Transaction }
  toKey(name: string): string
  getNextJob(): Promise<Job | undefined>
  moveToActive(id?: string): Promise<Job | undefined>
  nextJobFromJobData(fields: Record<string, string> | null, id: string): unknown
  nextRepeatableJob(): Promise<unknown>
  processJob(job: Job | undefined, notFetch?: boolean): Promise<unknown>
  close(doNotWait: boolean): Promise<void>
}

export const bull: QueueAdapter<Queue> = {
  name: 'bull',
  matches: (target) => hasMethods(target, 'processJob', 'setHandler', 'getNextJob'),
  attach(queue, jobs) {
    const { getNextJob, moveToActive, nextJobFromJobData, nextRepeatableJob, processJob, close } = queue
    const gate = new Gate()
    const inFlight = new InFlight()

    queue.getNextJob = () => (gate.isShut ? gate.pass().then(() => undefined) : getNextJob.call(queue))
    queue.moveToActive = (id) => inFlight.add(moveToActive.call(queue, id))
    queue.nextJobFromJobData = (fields, id) => {
      if (!fields?.[HAS_SUCCESSOR]) return nextJobFromJobData.call(queue, fields, id)
      queue.nextRepeatableJob = async () => {}
      try {
        return nextJobFromJobData.call(queue, fields, id)
      } finally {
        queue.nextRepeatableJob = nextRepeatableJob
      }
    }
    queue.processJob = (job, notFetch) => {
      if (!job) return processJob.call(queue, job)
      const work = async (): Promise<unknown> => processJob.call(queue, job, notFetch)
      const start = (): Promise<unknown> =>
        queue.handlers[job.name] || queue.handlers['*'] ? follow(queue, job, { jobs, inFlight }, work) : work()
      return inFlight.add(gate.isShut ? inFlight.addPutBack(moveToHead(queue, job)).then(ignore, start) : start())
    }
    // Closing waits for every fetch, and so for those at the gate.
    queue.close = (doNotWait) => {
      const closed = close.call(queue, doNotWait)
      gate.open()
      return closed
    }

    // A sandbox would finish its job first, which by now may be running elsewhere.
    const endSandboxes = (force: boolean): void => {
      if (force) for (const child of Object.values(queue.childPool?.retained ?? {})) child.kill('SIGKILL')
    }

    return {
      queue: queue.name,
      concurrency: () => Object.keys(queue.processing).length,
      quiet: () => void (queue.closing || gate.shut()),
      resume: () => gate.open(),
      isSettling: () => inFlight.count > 0,
      isClosed: () => queue.closing !== undefined && inFlight.count === 0,
      close(force) {
        endSandboxes(force)
        return queue.close(force)
      },
      leaveOpen: endSandboxes,
      address: async () => ({ library: 'Bull', name: queue.name }),
      limits: ['Bull jobs get no abort signal, and no interrupted, retry or dead set.'],
    }
  },
}

/**
 * A run lasts until Bull has its result, which for a job with a timeout may be before the handler ends. Bull records
 * that result only when the guard lets it, and never after a hand-back.
 */
function follow(
  queue: Queue,
  job: Job,
  { jobs, inFlight }: { jobs: JobRunner; inFlight: InFlight },
  processJob: () => Promise<unknown>,
): Promise<unknown> {
  return new Promise((freeSlot, fail) => {
    const guarded: GuardedJob = {
      name: job.name === '__default__' ? queue.name : job.name,
      id: String(job.id),
      queue: queue.name,
      mustFinish: wasCutForMemory(job.stacktrace),
      isFinal: (error) =>
        job._discarded === true || messageOf(error) === `Promise timed out after ${job.opts.timeout} milliseconds`,
      async interrupt(why) {
        if (why.hasFailed && (await backsOffForGood(queue, job, why.error))) return false
        await inFlight.addPutBack(moveToHead(queue, job, traceOf(why)))
        freeSlot(undefined)
        return true
      },
    }
    const work = (): Promise<unknown> =>
      new Promise((resolve, reject) => {
        const onActive = (_job: Job, result: Promise<unknown>): void => {
          result.then(holdResult, holdResult)
          result.then(resolve, reject)
        }
        queue.prependListener('active', onActive)
        processJob().then(freeSlot, fail).then(resolve)
        queue.off('active', onActive)
      })
    const holdResult = (): void => {
      for (const name of RECORDERS) job[name] = (...all) => released.then(() => job[name]?.(...all))
    }
    const release = (): void => {
      for (const name of RECORDERS) delete job[name]
    }
    const released = jobs.run(guarded, work).then(release, release)
  })
}

async function backsOffForGood({ settings }: Queue, { opts, attemptsMade }: Job, error: unknown): Promise<boolean> {
  const strategy = attemptsMade + 1 < opts.attempts && opts.backoff && settings.backoffStrategies?.[opts.backoff.type]
  return strategy ? (await strategy(attemptsMade + 1, error, opts.backoff?.options)) === -1 : false
}

async function moveToHead(queue: Queue, { id, opts, stacktrace }: Job, trace?: string): Promise<void> {
  const key = queue.toKey(String(id))
  // With no lock the job may be gone, and a write would leave a stray key.
  const writes = trace || opts.priority || opts.repeat
  if (writes && (await queue.client.get(`${key}:lock`)) !== queue.token) throw new Error('it has lost its lock')
  const keys = ['active', 'wait', String(id), 'meta-paused', 'paused', 'stalled', 'priority']
  const steps = queue.client.multi()
  // Bull would put it behind the jobs of its own priority.
  if (opts.priority) steps.hset(key, 'priority', opts.priority - 0.5)
  // This script moves a locked job and leaves its attempts alone.
  steps.retryJob([...keys.map((name) => queue.toKey(name)), 'RPUSH', id, queue.token])
  if (opts.priority) steps.hset(key, 'priority', opts.priority)
  if (opts.repeat) steps.hset(key, HAS_SUCCESSOR, 1)
  if (trace) steps.hset(key, 'stacktrace', JSON.stringify([...stacktrace, trace]))
  for (const [error, code] of await steps.exec())
    if (error || code < 0) throw error ?? new Error(`Bull would not move it (code ${code})`)
}
