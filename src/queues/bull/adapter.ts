// Bull 3.7 to 4. Its own local pause drops the blocking connection, which can strand a job, so a gate holds the fetch.

import type { EventEmitter } from 'node:events'
import { messageOf } from '../../base/text.js'
import { ignore, until } from '../../base/time.js'
import type { GuardForAdapters } from '../adapter.js'
import { type GuardedJob, hasMethods, type JobRunner, type QueueAdapter } from '../adapter.js'
import { Gate, InFlight } from '../gate.js'
import { placeOf } from '../route.js'
import { followSandboxes, type Pool } from '../sandboxes.js'
import { NO_KEY, stuckClientCheck } from '../stuck-client.js'
import { traceOf, wasInterruptedForMemory } from '../traces.js'
import { leftToLibrary, notUnderstood, slackOf, UnguardedWorkers } from '../unseen.js'
import { HAS_SUCCESSOR, type Keyed, moveToHead } from './move-to-head.js'

const DROP_MS = 600
const REPLACED = ['getNextJob', 'moveToActive', 'nextJobFromJobData', 'processJob']
const RECORDERS = ['moveToCompleted', 'moveToFailed'] as const

const NOTE_FAILURE = `
if redis.call('GET', KEYS[2]) ~= ARGV[1] or redis.call('EXISTS', KEYS[1]) == 0 then return 0 end
return redis.call('HSET', KEYS[1], 'heroku-jobs:v1:failures', ARGV[2])`

type Recorders = Partial<Record<(typeof RECORDERS)[number], (...all: unknown[]) => Promise<unknown>>>

interface Job extends Recorders {
  id: string | number
  name: string
  timestamp: number
  opts: {
    attempts: number
    delay?: number
    timeout?: number
    priority?: number
    repeat?: object
    backoff?: { type: string; options?: unknown }
  }
  attemptsMade: number
  stacktrace: string[]
  _discarded?: boolean
}

interface Queue extends EventEmitter, Keyed {
  name: string
  keyPrefix: string
  /** Reading `client` would connect. */
  clientInitialized?: boolean
  /** Set while the app has paused it locally. */
  paused?: unknown
  closing?: Promise<void>
  handlers: Record<string, unknown>
  settings: {
    lockDuration: number
    lockRenewTime?: number
    maxStalledCount?: number
    backoffStrategies?: Record<string, (...all: unknown[]) => unknown>
  }
  /** For each slot, its fetch and the job that this brings. */
  processing: Record<number, Promise<unknown>>
  childPool?: Pool & { retained: Record<string, { kill(signal: string): void }> }
  getNextJob(): Promise<Job | undefined>
  moveToActive(id?: string): Promise<Job | undefined>
  nextJobFromJobData(fields: Record<string, string> | null, id: string): unknown
  nextRepeatableJob(): Promise<unknown>
  processJob(job: Job | undefined, notFetch?: boolean): Promise<unknown>
  close(doNotWait: boolean): Promise<void>
}

const unguarded = new UnguardedWorkers<Queue>(
  'nextJobFromJobData',
  ({ closing }) => closing !== undefined,
  ({ name }) => `The Bull queue "${name}"`,
  ({ settings }) => slackOf(settings),
)

const nameOf = (name: string, queue: string): string => (name === '__default__' ? queue : name)

export const bull: QueueAdapter<Queue> = {
  name: 'bull',
  matches: (target) => hasMethods(target, 'process', 'add', 'getJob', 'isReady', 'clean'),
  attach(queue, jobs) {
    if (!hasMethods(queue, ...REPLACED, 'toKey') || !queue.token || !queue.handlers || !queue.processing)
      return leftToLibrary(notUnderstood('Bull', '3.7', '4.16'), { isClosed: () => queue.closing !== undefined })
    unguarded.watchBeside(queue)
    const { getNextJob, moveToActive, nextJobFromJobData, nextRepeatableJob, processJob, close } = queue
    const gate = new Gate()
    const inFlight = new InFlight()
    // These began before we came, and pass us by.
    for (const earlier of Object.values(queue.processing)) void inFlight.add(earlier)

    const fetches = new InFlight()
    const moveWhenSafe = async (job: Job, trace?: string): Promise<void> => {
      // Bull 3 takes half a second to drop a blocked fetch, which could take the job along.
      if (queue.closing) await until(() => fetches.count === 0, { timeoutMs: DROP_MS })
      await moveToHead(queue, job, trace)
    }

    queue.getNextJob = () => (gate.isShut ? gate.pass().then(() => undefined) : fetches.add(getNextJob.call(queue)))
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
      // It is made by the first processor that is a file, and queues may share it.
      if (queue.childPool)
        followSandboxes(queue.childPool, jobs as GuardForAdapters, ({ name, queue: { name: own } = queue }) => ({
          name: nameOf(name, own),
          queue: own,
        }))
      const work = async (): Promise<unknown> => processJob.call(queue, job, notFetch)
      const start = (): Promise<unknown> =>
        queue.handlers[job.name] || queue.handlers['*']
          ? follow(queue, job, jobs, (trace) => inFlight.addPutBack(moveWhenSafe(job, trace)), work)
          : work()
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

    const { name, keyPrefix: prefix } = queue
    return {
      queue: name,
      prefix,
      hasWorker: () => Object.keys(queue.handlers).length > 0,
      unseen: unguarded.unseen,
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
      stuckClient: stuckClientCheck(
        queue.name,
        async () => queue.client,
        (client) => client.del(queue.toKey(NO_KEY)),
      ),
      lockSlackMs: () => unguarded.lockSlackBeside(queue),
      address: async () => ({
        library: 'Bull',
        name,
        prefix,
        ...(queue.clientInitialized && (await placeOf(queue.client))),
      }),
      isPaused: () => Boolean(queue.paused),
      async depths() {
        const { depthOnRedis } = await import('../depth/on-redis.js')
        const id = { library: bull.name, name, prefix }
        return queue.clientInitialized
          ? [await depthOnRedis((lua, ...all) => queue.client.eval(lua, 1, ...all), id)]
          : []
      },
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
  jobs: JobRunner,
  handBack: (trace?: string) => Promise<void>,
  processJob: () => Promise<unknown>,
): Promise<unknown> {
  return new Promise((freeSlot, fail) => {
    /** What we hold back. A checkpoint puts its own in front of Bull's. */
    const recorders: Recorders = {}
    let isOverruled = false
    const guarded: GuardedJob = {
      name: nameOf(job.name, queue.name),
      id: String(job.id),
      queue: queue.name,
      addedAt: job.attemptsMade > 0 ? undefined : job.timestamp + (job.opts.delay ?? 0),
      hasAttemptsLeft: job.attemptsMade + 1 < job.opts.attempts,
      mustFinish: wasInterruptedForMemory(job.stacktrace),
      runsOnce: queue.settings.maxStalledCount === 0,
      abandon: async () => freeSlot(undefined),
      isFinal: (error) =>
        job._discarded === true || messageOf(error) === `Promise timed out after ${job.opts.timeout} milliseconds`,
      isFor: (given) => given === job,
      async fail(error) {
        isOverruled = true
        await Promise.resolve((recorders.moveToFailed ?? job.moveToFailed)?.call(job, error)).finally(() =>
          freeSlot(undefined),
        )
        queue.emit('failed', job, error, 'active')
      },
      async interrupt(why) {
        if (why.isLost) {
          freeSlot(undefined)
          return true
        }
        if (why.hasFailed && (await backsOffForGood(queue, job, why.error))) return false
        await handBack(traceOf(why))
        freeSlot(undefined)
        return true
      },
    }
    const work = (): Promise<unknown> =>
      new Promise((resolve, reject) => {
        const onActive = (_job: Job, result: Promise<unknown>): void => {
          result.then(holdResult, holdResult)
          result.then(resolve, reject)
          if (guarded.hasAttemptsLeft) result.then(ignore, () => noteFailure(queue, job)).catch(ignore)
        }
        queue.prependListener('active', onActive)
        processJob().then(freeSlot, fail).then(resolve)
        queue.off('active', onActive)
      })
    const holdResult = (): void => {
      for (const name of RECORDERS) {
        recorders[name] = job[name]
        job[name] = (...all) => released.then(() => recorders[name]?.apply(job, all))
      }
    }
    const release = (): Promise<void> | undefined => {
      if (isOverruled) return new Promise(ignore)
      for (const name of RECORDERS) delete job[name]
      return undefined
    }
    const released = jobs.run(guarded, work).then(release, release)
  })
}

/** Bull does not store when a run failed, and a retry's latency counts from then. */
function noteFailure(queue: Queue, { id }: Job): Promise<unknown> {
  const key = queue.toKey(String(id))
  return queue.client.eval(NOTE_FAILURE, 2, key, `${key}:lock`, queue.token, JSON.stringify({ lastAt: Date.now() }))
}

async function backsOffForGood({ settings }: Queue, { opts, attemptsMade }: Job, error: unknown): Promise<boolean> {
  const strategy = attemptsMade + 1 < opts.attempts && opts.backoff && settings.backoffStrategies?.[opts.backoff.type]
  return strategy ? (await strategy(attemptsMade + 1, error, opts.backoff?.options)) === -1 : false
}
