// The same stories for each real queue library.
import { describe, expect } from 'vitest'
import { forEachLibrary } from './support/libraries.js'
import { BIN, BLOAT, LIMIT, test, until } from './support/world.js'

forEachLibrary((guarded, library) => {
  test('checks memory after a job, and drains before the restart', async ({ world }) => {
    const { queue, running, dyno } = await guarded(world, { ...LIMIT, JOBS_CHECK_INTERVAL: '1h' })
    const long = await running({ gate: 'long' })
    const large = await running(BLOAT)
    await world.saw({ event: 'restart' })
    const later = await queue.add({})
    expect(world.calls()).toEqual([])
    world.open('long')
    await dyno.exited
    expect((await world.saw({ app: 'finished', id: later })).pid).not.toBe(dyno.pid)
    for (const { id } of [long, large])
      expect([(await queue.look(id)).state, world.lines({ app: 'started', id }).length]).toEqual(['completed', 1])
    expect([dyno.exit, world.calls().length]).toEqual([0, 1])
  })

  test('takes no new job while quiet, busy or idle, and resumes', async ({ world }) => {
    const { queue, running, completes, dyno } = await guarded(world)
    const busy = await running({ gate: 'busy' })
    dyno.signal('SIGUSR1')
    await world.saw({ state: 'quiet' })
    const ids = [await queue.add({}), await queue.add({}), await queue.add({})]
    world.open('busy')
    await completes(busy.id)
    for (const id of ids) await until(async () => (await queue.look(id)).state === 'waiting')
    dyno.signal('SIGCONT')
    for (const id of ids) await completes(id)
    expect(world.lines().flatMap(({ app, state }) => (app === 'started' ? app : (state ?? [])))).toEqual([
      'started',
      'quiet',
      'working',
      'started',
      'started',
      'started',
    ])
  })

  test('on SIGTERM hands a job back with its attempts untouched', async ({ world }) => {
    const { queue, running, dyno } = await guarded(world, { JOBS_SHUTDOWN_TIMEOUT: '100ms' })
    const { id } = await running({ gate: 'never' })
    await world.heroku.scale('worker', 0)
    await dyno.exited
    expect([dyno.exit, await queue.look(id)]).toEqual([0, { state: 'waiting', attempts: 0 }])
    await world.heroku.scale('worker', 1)
    await world.saw({ app: 'started', id }, 2)
    expect((await queue.look(id)).attempts).toBe(0)
  })

  test('hands back a job whose child dies just before SIGTERM comes, with no attempt used', async ({ world }) => {
    const { queue, running, completes, dyno } = await guarded(world)
    const { id } = await running({ child: 'job', signalsParent: true })
    process.kill((await world.saw({ app: 'child' })).child, 'SIGTERM')
    await dyno.exited
    expect(world.lines({ event: 'hand-back' })).toMatchObject([{ error: expect.stringContaining('Command failed') }])
    await world.saw({ app: 'started', id }, 2)
    expect((await queue.look(id)).attempts).toBe(0)
    world.open('job')
    await completes(id)
  })

  test('cuts a job for memory once, and then lets it finish', async ({ world }) => {
    const { running, completes } = await guarded(world, { ...LIMIT, JOBS_GRACE_TIME: '0', JOBS_SHUTDOWN_TIMEOUT: '0' })
    const { id } = await running({ ...BLOAT, gate: 'long' })
    expect((await world.saw({ event: 'put-off' })).msg).toContain('may not be cut again')
    expect([world.lines({ app: 'started', id }).length, world.calls().length]).toEqual([2, 1])
    world.open('long')
    await completes(id)
    await until(() => world.calls().length === 2)
  })

  if (library === 'Bull 4' || library === 'Bee-Queue') {
    test('is idle once its library has timed out jobs that never end', async ({ world }) => {
      const { queue } = await guarded(world)
      for (let job = 0; job < 5; job++) await queue.add({ gate: 'never' }, { timeout: 300 })
      await world.saw({ app: 'started' }, 5)
      await world.ok('quiet worker.1 --timeout 20')
      expect((await world.cli('ps --json')).json).toMatchObject([{ state: 'quiet', busy: 0 }])
    })
  }

  if (!library.startsWith('BullMQ')) {
    test("lets its library's timeout stand after SIGTERM", async ({ world }) => {
      const { queue, running, dyno } = await guarded(world)
      const { id } = await running({ gate: 'never' }, { timeout: 2000 })
      await world.heroku.scale('worker', 0)
      await dyno.exited
      expect((await queue.look(id)).state).toBe('failed')
    })
  }

  if (library === 'pg-boss') {
    for (const [waiting, state] of [
      ['a new job', 'retry'],
      ['a new job and a retry', 'failed'],
    ]) {
      test(`leaves no job of a stately queue active, with ${waiting} waiting`, async ({ world }) => {
        const { queue, running, completes, dyno } = await guarded(world, {
          POLICY: 'stately',
          JOBS_SHUTDOWN_TIMEOUT: '100ms',
        })
        const { id } = await running({ gate: 'long' })
        dyno.signal('SIGUSR1')
        await world.saw({ state: 'quiet' })
        const retry = state === 'failed' ? [await queue.addAsRetry({})] : []
        const next = await queue.add({})
        await world.heroku.scale('worker', 0)
        await dyno.exited
        expect((await queue.look(id)).state).toBe(state)
        world.open('long')
        await world.heroku.scale('worker', 1)
        for (const one of [next, ...retry]) await completes(one)
      })
    }

    test('fails no job when it is guarded only after its first fetch', async ({ world }) => {
      const { queue, running, dyno } = await guarded(world, { GUARD_LATE: '1', JOBS_SHUTDOWN_TIMEOUT: '0' })
      const { id } = await running({ gate: 'never' })
      await world.saw({ event: 'boot' })
      await world.heroku.scale('worker', 0)
      await dyno.exited
      expect(await queue.look(id)).toEqual({ state: 'waiting', attempts: 0 })
    })
  }

  test('is found by heroku-jobs run', async ({ world }) => {
    const { running, completes } = await guarded(world, { ...LIMIT, NO_GUARD: '1' }, `node ${BIN} run`)
    await completes((await running(BLOAT)).id)
    await world.saw({ event: 'recycle' })
    expect(world.lines({ event: 'boot' })[0].msg).toMatch(/^Guarding (bullmq:work|bull:work|bee-queue:work|pg-boss) on/)
  })
})

test('the commands say what a library cannot do', async ({ world }) => {
  await world.start({ processes: { worker: 'node test/fixtures/conformance.mjs' }, config: { LIBRARY: 'Bull 4' } })
  world.heroku.config.QUEUE_URL = world.server.url
  await world.heroku.scale('worker', 1)
  await until(() => world.redis.exists(world.store.keys.queues))
  expect((await world.ok('ps')).stdout).toMatch(/Bull jobs get no abort signal/)
  expect((await world.ok('dead')).stderr).toMatch(/leaves out the queues of Bull/)
})

describe.concurrent('a queue with no adapter', () => {
  const plan = { processes: { worker: 'node test/fixtures/own-queue.mjs' } }

  test('is guarded by wrap', async ({ world }) => {
    await world.withWorkers(1, { ...LIMIT, BY: 'wrap' }, plan)
    await world.redis.rpush('list', JSON.stringify(BLOAT), '{}')
    expect((await world.saw({ app: 'finished', id: '{}' })).pid).toBe(world.heroku.boots[1].pid)
  })

  test("has a job cut for memory once, where the app's adapter gives its id", async ({ world }) => {
    await world.withWorkers(1, { ...LIMIT, JOBS_GRACE_TIME: '200ms', JOBS_SHUTDOWN_TIMEOUT: '0' }, plan)
    await world.redis.rpush('list', JSON.stringify({ ...BLOAT, gate: 'long' }))
    await world.saw({ event: 'put-off' })
    world.open('long')
    await world.saw({ app: 'finished' })
    expect(world.lines({ app: 'started' })).toHaveLength(2)
  })

  test("is guarded by the app's own adapter", async ({ world }) => {
    await world.withWorkers(1, { JOBS_SHUTDOWN_TIMEOUT: '0' }, plan)
    await world.redis.rpush('list', '{"gate":"never"}', '{}')
    await world.saw({ app: 'started' })
    await world.heroku.scale('worker', 0)
    await world.heroku.boots[0].exited
    expect(await world.redis.lrange('list', 0, -1)).toEqual(['{"gate":"never"}', '{}'])
  })
})
