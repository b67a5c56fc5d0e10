// Bull 3.7 to 4. Its own local pause drops the blocking connection, which can strand a job, so a gate holds the fetch.

import { hasMethods } from '../../base/shapes.js'
import { ignore, until } from '../../base/time.js'
import type { Adapter } from '../../core/jobs/attached.js'
import { leftToLibrary } from '../../core/jobs/unseen.js'
import { addressesOfClient } from '../clients.js'
import { Gate, InFlight } from '../flow.js'
import { NO_KEY, stuckClientCheck } from '../stuck-client.js'
import { notUnderstood, slackOf, UnguardedWorkers } from '../unseen.js'
import { type Keeper, WaitingJobs } from '../waiting.js'
import { type Job, jobNameOf, type Queue } from './internals.js'
import { BullRun, HAS_SUCCESSOR, moveToHead, renewLock } from './run.js'

const DROP_MS = 600
const REPLACED = ['getNextJob', 'moveToActive', 'nextJobFromJobData', 'processJob']

const unguarded = new UnguardedWorkers<Queue>(
  'nextJobFromJobData',
  ({ closing }) => closing !== undefined,
  ({ name }) => `The Bull queue "${name}"`,
  ({ settings }) => slackOf(settings),
)

const sandboxes = (): typeof import('../sandboxes.js') => require('../sandboxes.js')

export const bull: Adapter<Queue> = {
  name: 'bull',
  attach(queue, jobs) {
    if (!hasMethods(queue, ...REPLACED, 'toKey') || !queue.token || !queue.handlers || !queue.processing)
      return leftToLibrary(notUnderstood('Bull', '3.7', '4.16'), { isClosed: () => queue.closing !== undefined })
    unguarded.watchBeside(queue)
    const { getNextJob, moveToActive, nextJobFromJobData, nextRepeatableJob, processJob, close } = queue
    const gate = new Gate()
    /** A closing queue's gate is open, and a blocked fetch may still bring it a job. */
    let isQuiet = false
    const inFlight = new InFlight()
    // These began before we came, and pass us by.
    for (const earlier of Object.values(queue.processing)) void inFlight.add(earlier)

    const fetches = new InFlight()
    const moveWhenSafe = async (job: Job, trace?: string): Promise<void> => {
      // Bull 3 takes half a second to drop a blocked fetch, which could take the job along.
      if (queue.closing) await until(() => fetches.count === 0, { timeoutMs: DROP_MS })
      await moveToHead(queue, job, trace)
    }

    const concurrency = (): number => Object.keys(queue.processing).length
    const waiting = new WaitingJobs(jobs, {
      queue: queue.name,
      slots: concurrency,
      isClosing: () => Boolean(queue.closing || queue.paused),
    })
    const fetch: Queue['getNextJob'] = () =>
      gate.isShut ? gate.pass().then(() => undefined) : fetches.add(getNextJob.call(queue))
    queue.getNextJob = () => waiting.fetch(fetch)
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
    const moveBack = (job: Job, trace?: string): Promise<void> => inFlight.addPutBack(moveWhenSafe(job, trace), fetches)
    const shared = { queue, jobs, processJob, moveBack, starting: undefined as BullRun | undefined }
    // Bull gives the handler's promise only to this event, which it emits before `processJob` returns.
    const { emit } = queue
    queue.emit = (event, ...all) => {
      if (event === 'active') shared.starting?.follow(all[1])
      return emit.call(queue, event, ...all)
    }
    const start = async (job: Job, notFetch?: boolean): Promise<unknown> => processJob.call(queue, job, notFetch)
    const run = (job: Job, notFetch?: boolean): Promise<unknown> =>
      queue.handlers[job.name] || queue.handlers['*'] ? new BullRun(shared, job).run(notFetch) : start(job, notFetch)
    // Bull starts the job's timeout, and the renewal of its lock, with its handler.
    const keeperOf = (job: Job): Keeper => ({
      putBack: () => moveBack(job),
      isBetterKept: Boolean(queue.limiter),
      lock: { renew: () => renewLock(queue, job), everyMs: slackOf(queue.settings) / 4 },
    })
    const runInTurn = (job: Job, notFetch?: boolean): Promise<unknown> =>
      waiting
        .wait(jobNameOf(job.name, queue.name), () => keeperOf(job))
        ?.then((mayStart) => (mayStart ? run(job, notFetch) : undefined)) ?? run(job, notFetch)
    queue.processJob = (job, notFetch) => {
      if (!job) return processJob.call(queue, job)
      // It is made by the first processor that is a file, and queues may share it.
      if (queue.childPool)
        sandboxes().followSandboxes(queue.childPool, jobs, ({ name, queue: { name: own } = queue }) => ({
          name: jobNameOf(name, own),
          queue: own,
        }))
      return inFlight.add(isQuiet ? moveBack(job).then(ignore, () => run(job, notFetch)) : runInTurn(job, notFetch))
    }
    // Closing waits for every fetch, and so for those at the gate.
    queue.close = (doNotWait) => {
      const closed = close.call(queue, doNotWait)
      gate.open()
      return closed
    }

    const { name, keyPrefix: prefix } = queue
    return {
      queue: name,
      limits: ['Bull jobs get no abort signal, and no interrupted, retry or dead set.'],
      concurrency,
      quiet() {
        isQuiet = true
        if (!queue.closing) gate.shut()
      },
      resume() {
        isQuiet = false
        gate.open()
      },
      isSettling: () => inFlight.count > 0,
      isClosed: () => queue.closing !== undefined && inFlight.count + fetches.count === 0,
      close: (force) => queue.close(force),
      tracking: { hasWorker: () => Object.keys(queue.handlers).length > 0, unseen: unguarded.unseen },
      closing: {
        staysOpenForApp: true,
        killSandboxes() {
          for (const child of Object.values(queue.childPool?.retained ?? {})) child.kill('SIGKILL')
        },
      },
      locks: { slackMs: () => unguarded.lockSlackBeside(queue) },
      depth: {
        prefix,
        address: async () => ({
          library: 'Bull',
          name,
          prefix,
          ...(queue.clientInitialized && (await addressesOfClient(queue.client))),
        }),
        isPaused: () => Boolean(queue.paused),
        async read() {
          const { depthOnRedis } = await import('../depth/on-redis.js')
          const id = { library: bull.name, name, prefix }
          return queue.clientInitialized
            ? [await depthOnRedis((lua, ...all) => queue.client.eval(lua, 1, ...all), id)]
            : []
        },
      },
      health: () => ({
        stuckClient: stuckClientCheck(
          queue.name,
          async () => queue.client,
          (client) => client.del(queue.toKey(NO_KEY)),
        ),
      }),
    }
  },
}
