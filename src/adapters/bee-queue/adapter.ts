// Bee-Queue 1 and 2. It can close but not pause, so a gate holds the fetch.

import { hasMethods } from '../../base/shapes.js'
import { ignore } from '../../base/time.js'
import type { Adapter } from '../../core/jobs/attached.js'
import { leftToLibrary } from '../../core/jobs/unseen.js'
import { addressesOfClient, type RoutedClient } from '../clients.js'
import { ENDED_AT } from '../depth/on-redis.js'
import { Gate, HeldResult, InFlight } from '../flow.js'
import { NO_KEY, stuckClientCheck } from '../stuck-client.js'
import { notUnderstood, UnguardedWorkers } from '../unseen.js'
import { WaitingJobs } from '../waiting.js'
import { type Claim, evaluate, type Job, OwnedJobs, type Queue } from './owned-jobs.js'
import { BeeRun } from './run.js'
import { tags } from './tags.js'

/** In the form that ioredis has, which the app may also have passed in. */
function routedClientOf({ client }: Queue): RoutedClient {
  const { connection_options: server, auth_pass: password, selected_db: db, options } = client
  return server ? { options: { host: server.host, port: server.port, db, password, tls: options?.tls } } : client
}

type Fetched = Job | null | undefined

const REPLACED = ['_getNextJob', '_runJob', '_finishJob']

const results = tags<HeldResult>()

const unguarded = new UnguardedWorkers<Queue>(
  '_getNextJob',
  ({ paused }) => paused,
  ({ name }) => `The Bee-Queue queue "${name}"`,
  ({ settings }) => settings.stallInterval / 2,
)

export const beeQueue: Adapter<Queue> = {
  name: 'bee-queue',
  attach(queue, jobs) {
    if (!hasMethods(queue, ...REPLACED, 'toKey') || !(queue.activeJobs instanceof Set))
      return leftToLibrary(notUnderstood('Bee-Queue', '1', '2.0'), { isClosed: () => queue.paused })
    unguarded.watchBeside(queue)
    const { _getNextJob: getNextJob, _runJob: runJob, _finishJob: finishJob } = queue
    const gate = new Gate()
    const inFlight = new InFlight()
    for (const earlier of queue.activeJobs) void inFlight.add(earlier)
    const fetches = new InFlight()
    const owned = new OwnedJobs(queue)
    const moveBack = (job: Job, claim?: Claim, trace?: string): Promise<boolean> =>
      inFlight.addPutBack(owned.moveToHead(job, claim, trace), fetches)

    const fetch = (): Promise<Fetched> =>
      gate.isShut ? gate.pass().then(fetch) : fetches.add(getNextJob.call(queue)).then(unlessQuiet)
    // A fetch that was blocked when we went quiet cannot be called off. A job that cannot go back is still active, so it runs here.
    const unlessQuiet = (job: Fetched): Fetched | Promise<Fetched> =>
      job && gate.isShut ? moveBack(job).then(fetch, () => job) : job
    const concurrency = (): number => queue.concurrency ?? 0
    const waiting = new WaitingJobs(jobs, { queue: queue.name, slots: concurrency, isClosing: () => queue.paused })
    queue._getNextJob = () => waiting.fetch(fetch)

    const shared = { queue, owned, moveBack, record }
    const follow = (job: Job): Promise<unknown> => {
      const { handler } = queue
      let endHandler: (value: undefined) => void = ignore
      let slot: Promise<unknown> | undefined
      const claim = owned.add(job)
      const held = new HeldResult(
        jobs,
        new BeeRun(shared, job, claim),
        (result) => {
          queue.handler = () =>
            new Promise((end, throwIt) => {
              endHandler = end
              const ended = handler.call(queue, job)
              // To Bee-Queue, a rejection with no reason is a success.
              ended.then(
                () => result.returned(),
                (error) => (error ? result.threw(error) : result.returned()),
              )
              ended.then(end, throwIt)
            })
          slot = runJob.call(queue, job)
          queue.handler = handler
        },
        (stands) => {
          owned.stopRenewing(claim)
          // The slot, and the app's own `close`, wait for the handler, which may never end.
          if (!stands) endHandler(undefined)
        },
      )
      results.set(job, held)
      return slot ?? held.stands
    }
    const followInTurn = (job: Job): Promise<unknown> => {
      let claim: Claim | undefined
      const turn = waiting.wait(queue.name, () => {
        claim = owned.add(job)
        return { putBack: () => moveBack(job, claim) }
      })
      if (!turn) return follow(job)
      const slot = turn.then((mayStart) => {
        if (claim) owned.stopRenewing(claim)
        return mayStart ? follow(job) : undefined
      })
      // The app's own `close` waits for these.
      queue.activeJobs.add(slot)
      return slot.finally(() => queue.activeJobs.delete(slot))
    }
    function record(error: unknown, data: unknown, job: Job, through = queue): Promise<unknown> {
      if (error && job.options.retries) job.options[ENDED_AT] = Date.now()
      return finishJob.call(through, error, data, job)
    }
    // Only a fetch from before we came gets past a shut gate.
    queue._runJob = (job) =>
      inFlight.add(gate.isShut ? moveBack(job).then(ignore, () => follow(job)) : followInTurn(job))
    queue._finishJob = (error, data, job) => {
      const held = results.get(job)
      results.set(job, undefined)
      // A run lasts until Bee-Queue has its result, which for a job with a timeout may be before the handler ends.
      if (error) held?.threw(error)
      if (!held || held.hasStood) return record(error, data, job)
      return held.stands.then((stands) => (stands ? record(error, data, job) : undefined))
    }
    const { name } = queue
    const prefix = queue.toKey('').slice(0, -`:${name}:`.length)
    return {
      queue: name,
      limits: ['Bee-Queue jobs have no names, no abort signal, and no interrupted, retry or dead set.'],
      concurrency,
      quiet: () => gate.shut(),
      resume: () => gate.open(),
      isSettling: () => inFlight.count > 0,
      isClosed: () => queue.paused && inFlight.count === 0,
      // It reports a timeout for a job that began before we came.
      close: (force) => queue.close(force ? 1 : 1000).catch(ignore),
      tracking: { hasWorker: () => queue.handler !== undefined, unseen: unguarded.unseen },
      closing: { staysOpenForApp: true },
      locks: { slackMs: () => unguarded.lockSlackBeside(queue) },
      depth: {
        prefix,
        async address() {
          await queue.ready()
          return { library: 'Bee-Queue', name, prefix, ...(await addressesOfClient(routedClientOf(queue))) }
        },
        async read() {
          const [{ depthOnRedis }] = await Promise.all([import('../depth/on-redis.js'), queue.ready()])
          const id = { library: beeQueue.name, name, prefix }
          return [await depthOnRedis((lua, ...all) => evaluate(queue.client, lua, 1, ...all), id)]
        },
      },
      health: () => ({
        stuckClient: stuckClientCheck(
          queue.name,
          async () => queue.client,
          (client) =>
            new Promise<void>((resolve, reject) =>
              client.del(queue.toKey(NO_KEY), (error) => (error ? reject(error) : resolve())),
            ),
        ),
      }),
    }
  },
}
