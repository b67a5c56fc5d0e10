import { FlowProducer, Worker } from 'bullmq'
import { describe, expect } from 'vitest'
import { addInterrupted, listInterrupted } from '../../../src/features/recovery/interrupted.js'
import { test, until, WORKER } from '../../support/world.js'

/** BullMQ's lock and stall check, sped up from 30 s each. */
const QUICK = { lockDuration: 2000, stalledInterval: 250 }

async function crashProne(world, config = {}, options = {}) {
  await world.start({ coolOffMs: 1, config: { WORKER_OPTIONS: JSON.stringify({ ...QUICK, ...options }), ...config } })
  return () => world.heroku.scale('worker', 1)
}

const runsOf = (world, job) => world.lines({ app: 'started', id: job.id }).length

describe.concurrent('an interrupted job', () => {
  test('that kills its process runs exactly 3 times, and its 24 bystanders all finish', async ({ world }) => {
    const boot = await crashProne(world, {}, { concurrency: 25 })
    const healthy = await world.queue.addBulk(Array(24).fill({ name: 'healthy', data: { gate: 'go' } }))
    const poison = await world.queue.add(
      'poison',
      { kill: true, gate: 'kill', n: 7 },
      { removeOnFail: true, priority: 0 },
    )
    await boot()
    for (const round of [1, 2]) {
      await world.saw({ app: 'started' }, 25 * round)
      world.heroku.dynos[0].signal('SIGKILL')
    }
    for (const gate of ['go', 'kill']) world.open(gate)
    await world.saw({ app: 'interrupted' })
    await until(async () => (await world.queue.getCompletedCount()) === 24)
    expect([runsOf(world, poison), healthy.map((job) => runsOf(world, job))]).toEqual([3, Array(24).fill(3)])

    const { json } = await world.cli('interrupted --json')
    expect(json).toMatchObject([{ queue: 'work', id: poison.id, name: 'poison', data: { n: 7 } }])
    expect(json[0].runs).toMatchObject([
      { ended: 'killed' },
      { ended: 'killed', dyno: 'worker.1' },
      { ended: 'killed', alone: true },
    ])
    expect((await world.cli('dead --json')).json).toEqual([])
  })

  test('is retried with its data, options and prefix, even after BullMQ has trimmed it', async ({ world }) => {
    const boot = await crashProne(
      world,
      { JOBS_MAX_INTERRUPTIONS: '5;poison=1' },
      { prefix: '{my:app}', concurrency: 1 },
    )
    const queue = world.queueNamed('work', { prefix: '{my:app}' })
    const options = { priority: 3, attempts: 4 }
    const jobs = await queue.addBulk(
      ['kept', 'trimmed', 'deleted'].map((jobId) => ({
        name: 'poison',
        data: { kill: true },
        opts: { ...options, jobId },
      })),
    )
    await boot()
    await until(async () => (await queue.getFailedCount()) === 3)
    expect(jobs.map((job) => runsOf(world, job))).toEqual([1, 1, 1])
    await jobs[1].remove()
    world.open('cured')
    expect(await world.cli('interrupted:delete deleted')).toMatchObject({ code: 0, stderr: '' })
    expect((await world.cli('interrupted:retry --all --json')).json).toMatchObject([
      { outcome: 'retried' },
      { outcome: 'retried' },
    ])
    await until(async () => (await queue.getCompletedCount()) === 2)
    for (const id of ['kept', 'trimmed'])
      expect(await queue.getJob(id)).toMatchObject({ data: { kill: true }, opts: options, attemptsMade: 1 })
    expect([await queue.getJob('deleted'), (await world.cli('interrupted --json')).json]).toEqual([undefined, []])
  })

  async function flowWith(world, opts) {
    const boot = await crashProne(world, { JOBS_MAX_INTERRUPTIONS: '1' })
    const { job: parent, children } = await new FlowProducer({ connection: world.redis }).add({
      name: 'parent',
      queueName: 'work',
      data: {},
      children: [{ name: 'child', queueName: 'work', data: { kill: true }, opts }],
    })
    return { boot, parent, child: children[0].job }
  }

  for (const [option, state] of [
    ['failParentOnFailure', 'failed'],
    ['continueParentOnFailure', 'completed'],
    ['ignoreDependencyOnFailure', 'completed'],
    ['removeDependencyOnFailure', 'completed'],
    ['removeOnFail', 'completed'],
  ]) {
    test(`in a flow with ${option} leaves its parent ${state}, also once it is deleted`, async ({ world }) => {
      const { boot, parent, child } = await flowWith(world, { [option]: true })
      await boot()
      await until(async () => (await parent.getState()) === state)
      await world.ok(['interrupted:delete', child.id])
      expect([await parent.getState(), await child.getState()]).toEqual([state, 'unknown'])
    })
  }

  test('in a flow with no such option leaves its parent waiting, and the flow ends after a retry', async ({
    world,
  }) => {
    const { boot, parent, child } = await flowWith(world, {})
    await boot()
    await until(() => child.isFailed())
    expect(await parent.getState()).toBe('waiting-children')
    world.open('cured')
    await world.ok(['interrupted:retry', child.id])
    await until(() => parent.isCompleted())
  })

  for (const [act, state] of [
    ['retry', 'completed'],
    ['delete', 'failed'],
  ]) {
    test(`that is stored as a delayed child is listed, and a ${act} leaves its parent ${state}`, async ({ world }) => {
      const { boot, parent, child } = await flowWith(world, { failParentOnFailure: true })
      const worker = new Worker('work', null, { connection: { url: world.server.url } })
      const parkedUntil = Date.now() + 90 * 86_400_000
      await (await worker.getNextJob('token')).moveToDelayed(parkedUntil, 'token')
      await worker.close()
      const notes = JSON.stringify({ runs: [], stalls: 0, wasSetAside: true, parkedUntil })
      await world.redis.hset(world.queue.toKey(child.id), 'heroku-jobs:v1:notes', notes)
      const queue = { library: 'bullmq', name: 'work', prefix: 'bull' }
      await addInterrupted(world.store, { queue, id: child.id, name: 'child', createdAt: child.timestamp, runs: [] })
      world.open('cured')
      await boot()
      await world.registered(1)
      await world.ok([`interrupted:${act}`, child.id])
      await until(async () => (await parent.getState()) === state)
    })
  }

  test('with an id of its own and removeOnFail does not block that id', async ({ world }) => {
    const boot = await crashProne(world, { JOBS_MAX_INTERRUPTIONS: '1' })
    const options = { jobId: 'sync', removeOnFail: true }
    await world.queue.add('poison', { kill: true }, options)
    await boot()
    await world.saw({ app: 'interrupted' })
    await until(async () => !(await world.queue.getJob('sync')))
    await world.queue.add('healthy', {}, options)
    await world.saw({ app: 'finished', name: 'healthy' })
    expect((await world.cli('interrupted --json')).json).toMatchObject([{ id: 'sync', data: { kill: true } }])
  })

  test("of a job scheduler is set aside, and the scheduler's next job stays", async ({ world }) => {
    const boot = await crashProne(world, { JOBS_MAX_INTERRUPTIONS: '1' })
    await world.queue.upsertJobScheduler('daily', { every: 86_400_000 }, { name: 'report', data: { kill: true } })
    await boot()
    await until(async () => (await world.queue.getFailedCount()) === 1)
    world.open('cured')
    await world.ok('interrupted:retry --all')
    await world.saw({ app: 'finished', name: 'report' })
    expect([await world.queue.getJobSchedulersCount(), await world.queue.getDelayedCount()]).toEqual([1, 1])
  })

  test('whose sandbox dies uses no attempt, and is set aside after 3 runs', async ({ world }) => {
    await world.withWorkers(1, { SANDBOX: '1' })
    const job = await world.queue.add('poison', { kill: true })
    await until(() => job.isFailed())
    expect((await world.cli('interrupted --json')).json[0].runs.map(({ ended }) => ended)).toEqual([
      'crashed',
      'crashed',
      'crashed',
    ])
    expect([runsOf(world, job), world.heroku.boots.length]).toEqual([3, 1])
  })

  test('whose sandbox aborts, as it does out of memory, uses no attempt', async ({ world }) => {
    await world.withWorkers(
      1,
      { SANDBOX: '1', JOBS_MAX_INTERRUPTIONS: '2' },
      { processes: { worker: `ulimit -c 0; ${WORKER}` } },
    )
    const job = await world.queue.add('poison', { abort: true })
    await until(() => job.isFailed())
    expect((await world.cli('interrupted --json')).json[0].runs).toMatchObject([
      { ended: 'crashed' },
      { ended: 'crashed' },
    ])
  })

  test('keeps the error of each run that failed in a shutdown', async ({ world }) => {
    await world.withWorkers(1, { JOBS_MAX_INTERRUPTIONS: '2' })
    const job = await world.queue.add('convert', { child: 'never' })
    for (const run of [1, 2]) {
      await world.saw({ app: 'child' }, run)
      await world.heroku.restart(world.heroku.dynos[0])
    }
    await until(() => job.isFailed())
    expect((await world.cli('interrupted')).stdout).toMatch(
      /Run 1: handed back.*Command failed[\s\S]*Run 2: .*Command failed/,
    )
    expect((await world.queue.getJob(job.id)).failedReason).toContain('Command failed')
  })

  for (const [how, ends] of [
    ['fails', { fail: 'no' }],
    ['postpones itself', { postpones: true }],
  ]) {
    test(`starts its count again after a run that ${how}, with no write after its lock`, async ({ world }) => {
      await world.withWorkers(1, { JOBS_SHUTDOWN_TIMEOUT: '0', JOBS_MAX_INTERRUPTIONS: '2' })
      const job = await world.queue.add('flaky', { gate: 'first', ...ends }, { attempts: 2, backoff: 3_600_000 })
      const interrupt = async (run) => {
        await world.saw({ app: 'started', id: job.id }, run)
        await world.heroku.restart(world.heroku.dynos[0])
        await world.saw({ app: 'started', id: job.id }, run + 1)
      }
      await interrupt(1)
      const notes = () => world.redis.hget(world.queue.toKey(job.id), 'heroku-jobs:v1:notes')
      const underLock = await notes()
      world.open('first')
      await until(() => job.isDelayed())
      await world.work()
      expect(await notes()).toBe(underLock)
      await job.updateData({ gate: 'second' })
      await job.promote()
      await interrupt(3)
      world.open('second')
      await until(() => job.isCompleted())
      expect(world.lines({ event: 'interrupted' })).toEqual([])
    })
  }

  for (const signal of ['SIGTERM', 'SIGKILL']) {
    test(`starts its count again when it is retried as a dead job, and then meets ${signal}`, async ({ world }) => {
      await (await crashProne(world, { JOBS_SHUTDOWN_TIMEOUT: '0' }))()
      const job = await world.queue.add('flaky', { gate: 'first', fail: 'no' })
      const interrupt = async (run, how) => {
        await world.saw({ app: 'started', id: job.id }, run)
        world.heroku.dynos[0].signal(how)
        await until(async () => runsOf(world, job) > run || job.isFailed())
      }
      for (const run of [1, 2]) await interrupt(run, 'SIGTERM')
      world.open('first')
      await until(() => job.isFailed())
      await job.updateData({ gate: 'second' })
      await world.ok(['dead:retry', job.id])
      await interrupt(4, signal)
      const { runs } = JSON.parse(await world.redis.hget(world.queue.toKey(job.id), 'heroku-jobs:v1:notes'))
      expect([runsOf(world, job), runs.length]).toEqual([5, 1])
    })
  }

  test('counts hand-backs too', async ({ world }) => {
    await world.withWorkers(1, { JOBS_SHUTDOWN_TIMEOUT: '0', JOBS_MAX_INTERRUPTIONS: '2' })
    const job = await world.queue.add('long', { gate: 'never', abortable: true })
    for (const run of [1, 2]) {
      await world.saw({ app: 'started', id: job.id }, run)
      await world.heroku.restart(world.heroku.dynos[0])
    }
    await until(() => job.isFailed())
    expect((await world.cli('interrupted')).stdout).toMatch(/Run 1: handed back on worker\.1[\s\S]*Run 2: handed back/)
  })

  test('is never set aside with -1', async ({ world }) => {
    const boot = await crashProne(world, { JOBS_MAX_INTERRUPTIONS: '-1' })
    const job = await world.queue.add('poison', { kill: true })
    await boot()
    await world.saw({ app: 'started', id: job.id }, 4)
    world.open('cured')
    await until(() => job.isCompleted())
    expect((await world.queue.getJob(job.id)).attemptsMade).toBe(1)
  })
})

describe.concurrent('what BullMQ decides stands', () => {
  /** Plays a story to a guarded worker and to one with the guard turned off. */
  const both = (worlds, story) =>
    Promise.all(worlds.map((one, isBare) => story(one, isBare ? { JOBS_DISABLED: '1' } : {})))

  for (const exit of [10, 1, 0]) {
    test(`for a sandbox that exits ${exit}`, async ({ world, twin }) => {
      const [guarded, bare] = await both([world, twin], async (one, config) => {
        await (await crashProne(one, { ...config, SANDBOX: '1' }))()
        const job = await one.queue.add('slow', { exit })
        await until(() => job.isFailed())
        return [runsOf(one, job), (await one.queue.getJob(job.id)).failedReason]
      })
      expect([guarded, bare]).toEqual([bare, [1, expect.stringContaining(`exit code: ${exit}`)]])
    })
  }

  test('for a job that blocks the event loop past its lock, which is listed with the fix', async ({ world, twin }) => {
    const [guarded, bare] = await both([world, twin], async (one, config) => {
      await crashProne(one, config, { lockDuration: 500, concurrency: 1 })
      await one.heroku.scale('worker', 4)
      const job = await one.queue.add('blocking', { block: 'free' })
      await until(() => job.isFailed())
      one.open('free')
      await one.saw({ app: 'finished' }, runsOf(one, job))
      return runsOf(one, job)
    })
    expect([guarded, bare]).toEqual([2, 2])
    await world.saw({ event: 'lost-lock' }, 2)
    await expect
      .poll(async () => (await world.cli('interrupted')).stdout)
      .toMatch(/Run 1: lost lock[\s\S]*Run 2: lost lock[\s\S]*Fix: .*lockDuration/)
    await expect
      .poll(async () => (await world.queue.getFailed())[0]?.failedReason)
      .toMatch(/stalled, having lost its lock/)
    expect((await world.redis.hkeys(world.queue.toKey('1'))).join()).not.toContain('lost-lock')
  })

  test('for a job whose failure BullMQ cannot record, in processes that have ended since', async ({ world }) => {
    await world.start()
    const job = await world.queue.add('job', { throwsNothing: true })
    const start = () => world.local({ WORKER_OPTIONS: JSON.stringify({ ...QUICK, lockDuration: 600_000 }) })
    const failures = () => world.redis.hget(world.queue.toKey(job.id), 'heroku-jobs:v1:failures')
    for (const run of [1, 2]) {
      const [earlier, worker] = [await failures(), start()]
      await world.saw({ app: 'started', id: job.id }, run)
      await until(async () => (await failures()) !== earlier)
      worker.kill('SIGTERM')
      await worker.ended
      await world.redis.del(world.queue.toKey(`${job.id}:lock`))
    }
    start()
    await until(async () => runsOf(world, job) > 2 || job.isFailed())
    expect(runsOf(world, job)).toBe(2)
  })

  test("for a lost lock that is stored in the job's hash", async ({ world }) => {
    const boot = await crashProne(world)
    const job = await world.queue.add('blocking', {})
    const lost = [0, 1].map((stall) => [`heroku-jobs:v1:lost-lock:${stall}`, '{"dyno":"worker.7"}'])
    await world.redis.hset(world.queue.toKey(job.id), 'stc', 2, ...lost.flat())
    await boot()
    await until(() => job.isFailed())
    expect((await world.cli('interrupted')).stdout).toMatch(/Run 2: lost lock on worker\.7/)
  })
})

test('the interrupted set keeps the newest 10,000 jobs, for 90 days', async ({ world }) => {
  const { store, redis } = await world.start()
  const add = (id) => addInterrupted(store, { queue: { name: 'work' }, id })
  await add('old')
  await redis.zincrby(
    store.keys.of('interrupted'),
    -91 * 86_400_000,
    (await redis.zrange(store.keys.of('interrupted'), 0, 0))[0],
  )
  expect(await listInterrupted(store)).toEqual([])
  for (let n = 100; n < 201; n++) await Promise.all(Array.from({ length: 100 }, (_, m) => add(`${n}-${m}`)))
  const ids = (await listInterrupted(store)).map(({ id }) => id)
  expect([
    ids.length,
    await redis.hlen(store.keys.of('interrupted', 'jobs')),
    ids.some((id) => /^(old|100-)/.test(id)),
  ]).toEqual([10_000, 10_000, false])
})
