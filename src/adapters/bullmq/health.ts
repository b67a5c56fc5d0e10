// Can this worker still take a job?
import { count } from '../../base/text.js'
import { ignore, steadyNow, TIMED_OUT, within } from '../../base/time.js'
import type { HealthChecks } from '../../core/jobs/attached.js'
import { NO_KEY, stuckClientCheck } from '../stuck-client.js'
import { baseClassOf, clientOf, unguarded, type Worker } from './internals.js'

const PROBE_TIMEOUT_MS = 5000
/** A probe queue older than this was left by a crash. */
const ABANDONED_MS = 60_000
/** BullMQ looks at the queue at least this often while it is blocked or rate limited. */
const LONGEST_BLOCK_MS = 45_000

interface Fetches {
  /** Grows with each job that starts, and each fetch that Redis answers. */
  activity(): number
  /** It has no reason to fetch. */
  isFull(): boolean
  shouldRun(): boolean
}

export function healthOf(worker: Worker, isOnRedis: boolean, { activity, isFull, shouldRun }: Fetches): HealthChecks {
  const isStuck = stuckCheck(worker, activity, isFull)
  return {
    probe: isOnRedis ? (prefix, instance) => probe(worker, prefix, instance) : undefined,
    stuckClient: stuckClientCheck(
      worker.name,
      () => clientOf(worker),
      (client) => client.del(worker.toKey(NO_KEY)),
    ),
    async diagnose(patienceMs) {
      const hasEnded = shouldRun() && !worker.paused && !worker.isRunning()
      return hasEnded ? `the worker for "${worker.name}" has stopped` : isStuck(patienceMs)
    },
  }
}

/** Sends one job through a queue of this instance alone. The queue exists only while it does so. */
async function probe(worker: Worker, prefix: string, instance: string): Promise<void> {
  // Redis Cluster and Dragonfly need a hash tag, to keep a queue's keys together. The worker's leads to its own node.
  const tag = /\{[^}]+\}/.exec(worker.name)?.[0] ?? ''
  const name = `${prefix}-${instance}${tag}`.replaceAll(':', '-')
  const options = { connection: worker.opts.connection, prefix: worker.opts.prefix, autorun: false }
  const prober = new (baseClassOf<WorkerClass>(worker, 'callProcessJob'))(name, null, options)
  unguarded.ignore(prober)
  prober.on('error', ignore)
  try {
    if ((await within(PROBE_TIMEOUT_MS, roundTrip(prober, prefix))) === TIMED_OUT)
      throw new Error('Redis did not answer')
  } finally {
    prober.close(true).catch(ignore)
  }
}

type WorkerClass = new (name: string, processor: null, options: object) => Worker

async function roundTrip(prober: Worker, prefix: string): Promise<void> {
  const client = await clientOf(prober)
  const base = prober.toKey('')
  const index = `${prober.opts.prefix ?? 'bull'}:${prefix}`
  const remove = async (queue: string): Promise<void> => {
    const types = [...Object.keys(prober.keys).filter(Boolean), 'probe', 'probe:lock']
    // One by one, since an abandoned queue may have no tag.
    await Promise.all(types.map((type) => client?.del(queue + type)))
    await client?.zrem?.(index, queue)
  }
  for (const abandoned of (await client?.zrangebyscore?.(index, 0, Date.now() - ABANDONED_MS)) ?? [])
    await remove(abandoned)
  await remove(base)
  await client?.zadd?.(index, Date.now(), base)
  try {
    await prober.Job.create(prober, 'probe', {}, { jobId: 'probe', removeOnComplete: true })
    const job = await prober.getNextJob('probe', { block: false })
    if (!job) throw new Error('the probe job did not come back')
    await job.moveToCompleted(null, 'probe', false)
  } finally {
    await remove(base)
  }
}

/** Notices a worker that has free slots and waiting jobs, but no longer fetches. */
function stuckCheck(
  worker: Worker,
  activity: () => number,
  isFull: () => boolean,
): (patienceMs: number) => Promise<string | undefined> {
  let seen = { activity: -1, at: 0 }
  return async (patienceMs) => {
    if (activity() !== seen.activity || isFull()) seen = { activity: activity(), at: steadyNow() }
    const isBlocked = !worker.paused && (worker.waiting !== null || worker.limitUntil > 0)
    const allowedMs = isBlocked
      ? Math.max(patienceMs, LONGEST_BLOCK_MS + (worker.opts.drainDelay ?? 0) * 1000)
      : patienceMs
    if (steadyNow() - seen.at < allowedMs) return undefined
    const client = await clientOf(worker)
    if (!client) return undefined
    const waiting = (await client.llen(worker.toKey('wait'))) + (await client.zcard(worker.toKey('prioritized')))
    return waiting > 0
      ? `the worker for "${worker.name}" has stopped fetching, with ${count(waiting, 'job')} waiting`
      : undefined
  }
}
