// Bee-Queue 1 and 2. It can close but not pause, so a gate holds the fetch.

import { messageOf } from '../base/text.js'
import { cancel, every, ignore } from '../base/time.js'
import { type GuardedJob, hasMethods, type QueueAdapter } from './adapter.js'
import { ENDED_AT } from './depth/samples.js'
import { Gate, InFlight } from './gate.js'
import { placeOf, type RoutedClient } from './route.js'
import { NO_KEY, stuckClientCheck } from './stuck-client.js'
import { traceOf, wasInterruptedForMemory } from './traces.js'
import { leftToLibrary, notUnderstood, UnguardedWorkers } from './unseen.js'

interface Job {
  id: string
  options: { stacktraces: unknown[]; timestamp: number; delay?: number; retries?: number; [ENDED_AT]?: number }
  toData(): string
}

interface Queue {
  name: string
  /** Bee-Queue's word for closed. */
  paused: boolean
  concurrency?: number
  activeJobs: Set<Promise<unknown>>
  handler(job: Job): Promise<unknown>
  settings: { stallInterval: number }
  client: RoutedClient & {
    /** These three are node_redis's. */
    connection_options?: { host?: string; port?: number }
    auth_pass?: string
    selected_db?: number
    eval(all: unknown[], done: (error: Error | null, result: unknown) => void): void
    del(key: string, done: (error: Error | null) => void): void
  }
  ready(): Promise<unknown>
  toKey(name: string): string
  _getNextJob(): Promise<Job | null>
  _runJob(job: Job): Promise<unknown>
  _finishJob(error: unknown, data: unknown, job: Job): Promise<unknown>
  _preventStall(id: string): Promise<unknown>
  close(timeoutMs: number): Promise<void>
}

const MOVE_TO_HEAD = `
if redis.call('LREM', KEYS[1], 0, ARGV[1]) == 0 then return 0 end
redis.call('SREM', KEYS[2], ARGV[1])
if ARGV[2] ~= '' then redis.call('HSET', KEYS[4], ARGV[1], ARGV[2]) end
return redis.call('RPUSH', KEYS[3], ARGV[1])`

/** False if the job is no longer active. */
async function moveToHead(queue: Queue, job: Job, trace?: string): Promise<boolean> {
  if (trace) job.options.stacktraces.unshift(trace)
  const keys = ['active', 'stalling', 'waiting', 'jobs'].map((name) => queue.toKey(name))
  return (await evaluate(queue, MOVE_TO_HEAD, keys.length, ...keys, job.id, trace ? job.toData() : '')) !== 0
}

function evaluate({ client }: Queue, ...all: unknown[]): Promise<unknown> {
  return new Promise((resolve, reject) =>
    client.eval(all, (error, result) => (error ? reject(error) : resolve(result))),
  )
}

/** In the form that ioredis has, which the app may also have passed in. */
function routedClientOf({ client }: Queue): RoutedClient {
  const { connection_options: server, auth_pass: password, selected_db: db, options } = client
  return server ? { options: { host: server.host, port: server.port, db, password, tls: options?.tls } } : client
}

const REPLACED = ['_getNextJob', '_runJob', '_finishJob', '_preventStall']

const unguarded = new UnguardedWorkers<Queue>(
  '_getNextJob',
  ({ paused }) => paused,
  ({ name }) => `The Bee-Queue queue "${name}"`,
  ({ settings }) => settings.stallInterval / 2,
)

export const beeQueue: QueueAdapter<Queue> = {
  name: 'bee-queue',
  matches: (target) => hasMethods(target, 'process', 'createJob', 'checkStalledJobs'),
  attach(queue, jobs) {
    if (!hasMethods(queue, ...REPLACED, 'toKey') || !(queue.activeJobs instanceof Set))
      return leftToLibrary(notUnderstood('Bee-Queue', '1', '2.0'), { isClosed: () => queue.paused })
    unguarded.watchBeside(queue)
    const { _getNextJob: getNextJob, _runJob: runJob, _finishJob: finishJob } = queue
    const gate = new Gate()
    const inFlight = new InFlight()
    for (const earlier of queue.activeJobs) void inFlight.add(earlier)
    /** Ends a job's run. False if the job was handed back, so that no result may be recorded. */
    const endings = new WeakMap<Job, (error: unknown) => Promise<boolean>>()

    queue._getNextJob = async () => {
      for (;;) {
        await gate.pass()
        const job = await getNextJob.call(queue)
        // A fetch that was blocked when we went quiet cannot be called off.
        if (!job || !gate.isShut) return job
        try {
          await inFlight.addPutBack(moveToHead(queue, job))
        } catch {
          // It is still active, so it runs here.
          return job
        }
      }
    }
    // A run lasts until Bee-Queue has its result, which for a job with a timeout may be before the handler ends.
    const follow = (job: Job): Promise<unknown> =>
      new Promise((freeSlot, fail) => {
        let isBack = false
        let endHandler: () => void = ignore
        const guarded: GuardedJob = {
          name: queue.name,
          id: job.id,
          queue: queue.name,
          addedAt:
            job.options.stacktraces.length > 0 ? undefined : Math.max(job.options.timestamp, job.options.delay ?? 0),
          hasAttemptsLeft: Boolean(job.options.retries),
          mustFinish: wasInterruptedForMemory(job.options.stacktraces),
          isFinal: (error) => messageOf(error).startsWith(`Job ${job.id} timed out (`),
          handedBackError: () => new Error('handed back'),
          isFor: (given) => given === job,
          async fail(error) {
            isBack = true
            await finishJob.call(queue, error, undefined, job).then(freeSlot, fail)
          },
          async interrupt(why) {
            isBack = why.isLost || (await inFlight.addPutBack(moveToHead(queue, job, traceOf(why))))
            if (isBack) endHandler()
            return isBack
          },
        }
        const work = (): Promise<void> =>
          new Promise((resolve, reject) => {
            endings.set(job, async (error) => {
              error ? reject(error) : resolve()
              // Bee-Queue has stopped doing this for the job.
              const timer = every(queue.settings.stallInterval / 2, () => queue._preventStall(job.id).catch(ignore))
              await released.catch(ignore)
              cancel(timer)
              return !isBack
            })
            // The app's own `close` waits for the handler, which may never end for a job that has been handed back.
            const { handler } = queue
            queue.handler = () =>
              new Promise((end, throwIt) => {
                endHandler = () => end(undefined)
                handler.call(queue, job).then(end, throwIt)
              })
            runJob.call(queue, job).then(freeSlot, fail).then(resolve)
            queue.handler = handler
          })
        const released: Promise<void> = jobs.run(guarded, work)
        released.catch(ignore)
      })
    // Only a fetch from before we came gets past a shut gate.
    const putBack = (job: Job): Promise<unknown> =>
      inFlight.addPutBack(moveToHead(queue, job)).then(ignore, () => follow(job))
    queue._runJob = (job) => inFlight.add(gate.isShut ? putBack(job) : follow(job))
    queue._finishJob = async (error, data, job) => {
      if ((await endings.get(job)?.(error)) === false) return undefined
      if (error && job.options.retries) job.options[ENDED_AT] = Date.now()
      return finishJob.call(queue, error, data, job)
    }

    const { name } = queue
    const prefix = queue.toKey('').slice(0, -`:${name}:`.length)
    return {
      queue: name,
      prefix,
      hasWorker: () => queue.handler !== undefined,
      unseen: unguarded.unseen,
      concurrency: () => queue.concurrency ?? 0,
      quiet: () => gate.shut(),
      resume: () => gate.open(),
      isSettling: () => inFlight.count > 0,
      isClosed: () => queue.paused && inFlight.count === 0,
      // It reports a timeout for a job that we could not hand back.
      close: (force) => queue.close(force ? 1 : 1000).catch(() => {}),
      leaveOpen: ignore,
      stuckClient: stuckClientCheck(
        queue.name,
        async () => queue.client,
        (client) =>
          new Promise<void>((resolve, reject) =>
            client.del(queue.toKey(NO_KEY), (error) => (error ? reject(error) : resolve())),
          ),
      ),
      lockSlackMs: () => unguarded.lockSlackBeside(queue),
      async address() {
        await queue.ready()
        return { library: 'Bee-Queue', name, prefix, ...(await placeOf(routedClientOf(queue))) }
      },
      async depths() {
        const [{ depthOnRedis }] = await Promise.all([import('./depth/on-redis.js'), queue.ready()])
        const id = { library: beeQueue.name, name, prefix }
        return [await depthOnRedis((lua, ...all) => evaluate(queue, lua, 1, ...all), id)]
      },
      limits: ['Bee-Queue jobs have no names, no abort signal, and no interrupted, retry or dead set.'],
    }
  },
}
