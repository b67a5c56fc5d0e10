// What fast-check chooses for one queue: its options, its jobs and theirs, and what their code does.
//
// A story has jobs that are added `before` the worker starts, `meanwhile` as one of them runs, `between` two processes,
// and `afterwards` when all is done. A queue runs one job at a time, or one batch, so the event finds both twins alike.
import fc from 'fast-check'
import { THROWN } from '../fixtures/twin/thrown.mjs'

const one = fc.constantFrom
const rarely = (arbitrary, oneIn = 4) =>
  fc.oneof({ withCrossShrink: true }, { arbitrary: one(undefined), weight: oneIn - 1 }, { arbitrary, weight: 1 })
/** A record with few of its keys. */
const some = (options, oneIn) =>
  fc
    .record(Object.fromEntries(Object.entries(options).map(([name, values]) => [name, rarely(values, oneIn)])))
    .map((chosen) => JSON.parse(JSON.stringify(chosen)))

const REMOVAL = one(true, false, 1, { count: 1 }, { age: 3600 })
const IN_REDIS = {
  priority: one(1, 2, 3),
  delay: one(30),
  attempts: one(2, 3),
  backoff: one(20, { type: 'fixed', delay: 20 }, { type: 'exponential', delay: 10 }),
  lifo: one(true),
  jobId: one('x', 'y'),
  removeOnComplete: REMOVAL,
  removeOnFail: fc.oneof(one(true), REMOVAL),
  stackTraceLimit: one(1),
}
const DECADE_HOURS = 24 * 3650
const LIMITER = one({ max: 1, duration: 50 })

/**
 * Each option of the type that `types` names is here, which a test checks. `shared` are those that only mean something
 * if all of a story's jobs have the same. `once` forbid a second run.
 */
export const OPTIONS = {
  BullMQ: {
    types: "import('bullmq').JobsOptions",
    job: {
      ...IN_REDIS,
      timestamp: one(1e12),
      keepLogs: one(1),
      sizeLimit: one(10_000),
      telemetry: one({ metadata: 'trace' }),
      parent: one('in a queue with no worker'),
      // As BullMQ 5 left it on a repeatable job. A scheduler's jobs get theirs from `repeat`.
      repeatJobKey: one('job::::200'),
      prevMillis: one(1e12),
    },
    shared: {
      deduplication: one(
        { id: 'same' },
        { id: 'same', ttl: 600_000 },
        { id: 'same', ttl: 600_000, extend: true, replace: true },
        { id: 'same', keepLastIfActive: true },
        { id: 'same', keepLastIfActive: true, replace: true },
      ),
    },
    child: {
      failParentOnFailure: one(true),
      continueParentOnFailure: one(true),
      ignoreDependencyOnFailure: one(true),
      removeDependencyOnFailure: one(true),
    },
    queue: { limiter: LIMITER, maxStalledCount: one(2), maxStartedAttempts: one(3), removeOnFail: one({ count: 0 }) },
    once: { queue: one({ maxStalledCount: 0 }, { maxStartedAttempts: 1 }) },
    story: { isShared: one(true) },
    repeat: one({ every: 200, limit: 2 }, { pattern: '* * * * * *', limit: 2 }),
    moves: ['to delayed', 'to wait for a child', 'behind a rate limit'],
  },
  Bull: {
    types: "import('bull').JobOptions",
    job: { ...IN_REDIS, timeout: one(600_000), preventParsingData: one(true) },
    shared: { debounce: one({ id: 'same' }, { id: 'same', ttl: 600_000 }) },
    queue: { limiter: LIMITER, maxStalledCount: one(2) },
    once: { queue: one({ maxStalledCount: 0 }) },
    story: { hasCallback: one(true) },
    repeat: one({ every: 200, limit: 2 }),
    moves: ['by discarding itself'],
  },
  'Bee-Queue': {
    types: `{ [Name in keyof Bee as Bee[Name] extends (...all: any[]) => Bee
      ? Exclude<Name, 'options' | 'progress' | keyof import('node:events').EventEmitter> : never]: 1 }
      type Bee = import('bee-queue').Job<1>`,
    job: {
      setId: one(['x'], ['y']),
      retries: one([1], [2]),
      backoff: one(['immediate'], ['fixed', 20], ['exponential', 10]),
      delayUntil: one(30),
      timeout: one([600_000]),
    },
    queue: { removeOnSuccess: one(true), removeOnFailure: one(true), storeJobs: one(false), sendEvents: one(false) },
    story: { hasCallback: one(true) },
  },
  'pg-boss': {
    types: "import('pg-boss').SendOptions",
    job: {
      id: one('00000000-0000-4000-8000-000000000001'),
      priority: one(1, 2, 3),
      startAfter: one(1),
      deadLetter: one('dead-letters'),
      expireInSeconds: one(600),
      expireInMinutes: one(10),
      expireInHours: one(1),
      retentionSeconds: one(600),
      retentionMinutes: one(10),
      retentionHours: one(1),
      retentionDays: one(1),
      retryLimit: one(1, 3),
      retryDelay: one(0),
      retryBackoff: one(false),
      db: one("the app's own"),
    },
    // Slots follow the wall clock, and both twins must fall into the same one.
    shared: {
      singletonKey: one('same'),
      singletonHours: one(DECADE_HOURS),
      singletonMinutes: one(DECADE_HOURS * 60),
      singletonSeconds: one(DECADE_HOURS * 3600),
      singletonNextSlot: one(true),
    },
    queue: { policy: one('short', 'singleton', 'stately') },
    queueOneIn: 2,
    once: { job: one({ retryLimit: 0 }) },
    story: { worker: one({ batchSize: 3 }, { includeMetadata: true }, { priority: false }) },
    moves: ['by cancelling itself'],
  },
  'Graphile Worker': {
    types: "import('graphile-worker').TaskSpec",
    job: {
      runAt: one(30),
      priority: one(1, 2, 3),
      jobKey: one('x', 'y'),
      jobKeyMode: one('replace', 'preserve_run_at', 'unsafe_dedupe'),
      flags: one(['slow']),
    },
    /** With no named queue, only one job is added while the first process lives. */
    always: { queueName: one('own', 'own', undefined), maxAttempts: one(2, 3) },
    jobOneIn: 2,
    once: { job: one({ maxAttempts: 1 }) },
  },
}
OPTIONS['BullMQ on Postgres'] = OPTIONS.BullMQ

const DELAYS = ['delay', 'delayUntil', 'startAfter', 'runAt']
const without = (object, names) => Object.fromEntries(Object.entries(object).filter(([name]) => !names.includes(name)))

/** A job that runs once makes a shutdown wait for it, and keeps Graphile's signal from all the others. */
export function storyOf(family, mayRunOnce) {
  const { job, jobOneIn, shared = {}, always = {}, child, queue = {}, queueOneIn, once, ...rest } = OPTIONS[family]
  const sharedOneIn = Math.max(3, Object.keys(shared).length)
  const does = fc.oneof(
    { withCrossShrink: true },
    { arbitrary: one(undefined), weight: 4 },
    { arbitrary: fc.record({ throws: one(...Object.keys(THROWN)), always: fc.boolean() }), weight: 4 },
    { arbitrary: one({ removes: true }, ...(rest.moves ?? []).map((moves) => ({ moves }))), weight: 2 },
  )
  const childOptions = child ? one({}, ...Object.keys(child).map((name) => ({ [name]: true }))) : one(undefined)
  const aJob = fc.record({ options: some(job, jobOneIn), does, asChild: rarely(childOptions, 6) })
  const jobs = (minLength, maxLength) => fc.array(aJob, { minLength, maxLength })
  return fc
    .record({
      meetsAbort: one('never asks', 'swallows', 'throws', 'ignores', 'swallows late', 'throws late'),
      queue: some(queue, queueOneIn),
      story: some(rest.story ?? {}),
      common: fc.tuple(some(shared, sharedOneIn), fc.record(always)).map(([a, b]) => ({ ...a, ...b })),
      once: mayRunOnce && once ? rarely(fc.record(once)) : one(undefined),
      repeat: rest.repeat ? rarely(rest.repeat, 16) : one(undefined),
      before: jobs(1, 3),
      meanwhile: jobs(0, 2),
      between: jobs(0, 1),
      afterwards: jobs(0, 1),
      reusesOptions: fc.boolean(),
    })
    .map((chosen) => JSON.parse(JSON.stringify(arrange(chosen))))
}

function arrange({ meetsAbort, queue, story, common, once, repeat, reusesOptions, ...times }) {
  const whole = { meetsAbort, queue: { ...queue, ...once?.queue }, ...story, runsOnce: once && true }
  if (repeat) return { ...whole, before: [{ label: 'tick', options: { repeat } }], times: repeat.limit }
  const isSerial = !('queueName' in common) || common.queueName !== undefined
  const first = times.before[0]
  // A job that always throws would use up the retries of whichever jobs share its batches.
  const isBatch = story.worker?.batchSize !== undefined
  const arranged = Object.entries(times).map(([time, jobs]) => {
    const most = isSerial ? jobs.length : time === 'meanwhile' ? 0 : 1
    const all = jobs.slice(0, most).map(({ options, does: wanted, asChild }, index) => {
      const does = isBatch && wanted?.always ? { ...wanted, always: false } : wanted
      // A later job with the first one's id or key is what meets its leftovers.
      const own = reusesOptions && time !== 'before' ? first.options : options
      // Which job runs first must not depend on how quickly the worker boots.
      const chosen = { ...(time === 'before' || isBatch ? without(own, DELAYS) : own), ...common, ...once?.job }
      const label = `${time} ${index + 1}`
      // BullMQ refuses deduplication in a child, and an id that another parent has.
      const parentless = without(chosen, ['parent'])
      if (chosen.deduplication || chosen.jobId) return { label, does, options: parentless }
      if (!asChild) return { label, does, options: chosen }
      return { label, does, isChild: true, options: { ...parentless, ...asChild } }
    })
    return [time, all]
  })
  return { ...whole, ...Object.fromEntries(arranged), isSerial: isSerial && !isBatch }
}
