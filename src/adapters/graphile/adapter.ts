// Graphile Worker 0.16.2 to 0.18. Its runner shows only events, and those lead to its pool of workers.
import { ignore, uptimeMs } from '../../base/time.js'
import type { Adapter, Attached } from '../../core/jobs/attached.js'
import { addDatabase } from '../cursors/databases.js'
import { notUnderstood } from '../unseen.js'
import {
  isUnderstood,
  type Job,
  type Payload,
  type Pool,
  poolOf,
  queryThrough,
  type Runner,
  type Worker,
} from './internals.js'
import { GuardedPool } from './pool.js'

/** A runner that has just started has told of its pool by then. */
const FIRST_EVENT_MS = 3000
const NOT_UNDERSTOOD = notUnderstood('Graphile Worker', '0.16.2', '0.18')
const NO_EVENT = 'The Graphile Worker runner has sent no event yet. Call guard(runner) as soon as run() resolves.'

function introducePool(payload: Payload): void {
  const pool = poolOf(payload)
  if (pool?._withPgClient) addDatabase(pool, 'graphile', queryThrough(pool._withPgClient))
}

export const graphileWorker: Adapter<Runner> = {
  name: 'graphile-worker',
  subjectOf: ({ events }) => events,
  introduce({ events }) {
    if (!events.listeners('job:start').includes(introducePool)) events.on('job:start', introducePool)
  },
  attach(runner, jobs) {
    // Runners that are made from the same options share their events. One that is not understood has no value here.
    const pools = new Map<Pool, GuardedPool | undefined>()
    // A job that was let go can end after its pool has, and Graphile would still record its result.
    const seen = new WeakMap<Pool, GuardedPool | undefined>()
    const guarded = (): GuardedPool[] => [...pools.values()].flatMap((pool) => pool ?? [])
    const dueAt = uptimeMs() + FIRST_EVENT_MS
    let hasHadPool = false
    let isQuiet = false

    function find(payload: Payload): GuardedPool | undefined {
      const pool = poolOf(payload)
      if (pool && !seen.has(pool)) {
        seen.set(pool, undefined)
        introducePool(payload)
        const schema = payload.ctx?.escapedWorkerSchema
        pools.set(pool, isUnderstood(pool) ? new GuardedPool(pool, schema, jobs, () => isQuiet) : undefined)
        seen.set(pool, pools.get(pool))
        if (hasHadPool) jobs.onReopened(graphileWorker.name, attachment)
        hasHadPool = true
        const forget = (): boolean => pools.delete(pool)
        pool.promise?.then(forget, forget)
      }
      return pool && seen.get(pool)
    }
    function on(event: string, act: (pool: GuardedPool, payload: Required<Payload>) => void = ignore): void {
      // First, since a listener of the app's may throw.
      runner.events.prependListener(event, (payload: Required<Payload>) => {
        const pool = find(payload)
        if (pool) act(pool, payload)
      })
    }
    const start = (pool: GuardedPool, { worker, job }: { worker: Worker; job: Job }): void => {
      pool.noteFetched(worker)
      pool.runs.start(worker, job)
    }

    if (runner.created) find(runner.created)
    on('pool:create')
    on('pool:listen:success')
    on('worker:create', (pool, { worker }) => pool.adopt(worker))
    on('worker:getJob:start')
    on('worker:getJob:empty', (pool, { worker }) => pool.noteFetched(worker))
    on('job:start', start)
    // The app's listeners must not hear of a success that does not count.
    const emit = runner.events.emit.bind(runner.events)
    runner.events.emit = (event, ...all) =>
      (event !== 'job:success' || find(all[0])?.runs.end(all[0].job, undefined) !== false) && emit(event, ...all)
    on('job:error', (pool, { job, error }) => pool.runs.end(job, { error }))
    on('worker:fatalError', (pool, { worker, error }) => pool.runs.noteBroken(worker.getActiveJob(), error))
    on('localQueue:getJobs:complete', (pool, { localQueue }) => pool.noteLocalQueue(localQueue))
    on('localQueue:returnJobs', (pool, { jobs }) => pool.runs.expectUnlocked(jobs))

    const isOverdue = (): boolean => !hasHadPool && uptimeMs() > dueAt
    const attachment: Attached = {
      concurrency: () => guarded().reduce((sum, { pool }) => sum + pool._workers.length, 0),
      quiet() {
        isQuiet = true
        for (const pool of guarded()) pool.returnWaitingJobs()
      },
      resume() {
        isQuiet = false
        for (const pool of guarded()) pool.nudge()
      },
      isSettling: () => (!hasHadPool && !isOverdue()) || guarded().some((pool) => pool.isSettling),
      async close() {
        const all = guarded().map(({ pool }) => pool)
        // The runner stops with its pool, and would then tell the app's own call that it has stopped already.
        if (all.length > 0 && runner.stop) runner.stop = async () => runner.promise
        await Promise.all(all.map((pool) => (pool._active ? pool.gracefulShutdown() : pool.promise)))
      },
      tracking: {
        unseen() {
          if (isOverdue()) return NO_EVENT
          return [...pools.values()].some((pool) => !pool || pool.hasMissedFetch) ? NOT_UNDERSTOOD : undefined
        },
      },
      closing: { staysOpenForApp: true },
      depth: {
        address: async () => ({ library: 'Graphile Worker', name: 'jobs' }),
        queues: () => [...new Set(guarded().flatMap(({ tasks }) => tasks))].map((name) => ({ name })),
        read: async () => (await Promise.all(guarded().map((pool) => pool.depths()))).flat(),
      },
      isClosed: () => hasHadPool && pools.size === 0,
      limits: ['Graphile Worker has no interrupted, retry or dead set, and keeps a killed job locked for 4 hours.'],
    }
    return attachment
  },
}
