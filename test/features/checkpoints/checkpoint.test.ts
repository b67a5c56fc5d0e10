// `checkpoint` on BullMQ. test/adapters/long-jobs.compat.test.ts has what each library must do.
import { checkpoint } from 'heroku-jobs'
import { describe, expect } from 'vitest'
import { cursorsOf, doItem, isStored, itemsOf, storedCursors } from '../../support/checkpoints.js'
import { BLOAT, LIMIT, test, until } from '../../support/world.js'

const QUICK = { WORKER_OPTIONS: '{"lockDuration":2000,"stalledInterval":500}' }

describe.concurrent('a job with a checkpoint', () => {
  test('goes through more deploys than its limits allow starts or interruptions, with no item twice', async ({
    world,
  }) => {
    await world.withWorkers(1, { JOBS_MAX_INTERRUPTIONS: '1', WORKER_OPTIONS: '{"maxStartedAttempts":1}' })
    const job = await world.running({ items: 3 })
    for (const item of [1, 2]) {
      await world.saw({ app: 'awaits', item })
      await world.heroku.setConfig({})
      await world.saw({ state: 'stopping', level: 'info' }, item)
      await doItem(world, item)
    }
    world.open('all')
    await until(() => job.isCompleted())
    await world.saw({ app: 'finished' })
    expect([itemsOf(world), cursorsOf(world)]).toEqual([
      [1, 2, 3],
      [null, 1, 2],
    ])
    expect(await world.queue.getJob(job.id)).toMatchObject({ data: { items: 3 }, attemptsStarted: 1, stacktrace: [] })
  })

  test('finishes in one run where the app catches each stop and goes on', async ({ world }) => {
    await world.withWorkers(1)
    const job = await world.running({ items: 4, catches: 'each' })
    await world.ok('quiet worker.1 --no-wait')
    world.open('all')
    await until(() => job.isCompleted())
    await world.saw({ app: 'finished' })
    expect([itemsOf(world), cursorsOf(world), world.lines({ app: 'caught' }).length]).toEqual([[1, 2, 3, 4], [null], 1])
  })

  test('crashes nothing where the app does not await save', async ({ world }) => {
    await world.withWorkers(1)
    const job = await world.running({ items: 3, catches: 'nothing' })
    await world.ok('quiet worker.1 --no-wait')
    await doItem(world, 1)
    await isStored(world, '1')
    await world.ok('resume worker.1')
    world.open('all')
    await until(() => job.isCompleted())
    expect(world.heroku.boots).toHaveLength(1)
  })

  test('is not set aside for kills while it makes progress, and is for an item that always kills', async ({
    world,
  }) => {
    await world.withWorkers(1, { ...QUICK, JOBS_MAX_INTERRUPTIONS: '2' }, { coolOffMs: 1 })
    await world.running({ items: 9, killsAt: 4 })
    for (const item of [1, 2]) {
      await doItem(world, item)
      await isStored(world, String(item))
      // The write and the note of it are two calls.
      await until(async () => !(await world.redis.hget('bull:work:1', 'heroku-jobs:v1:notes'))?.includes('killed'))
      world.heroku.dynos[0].signal('SIGKILL')
      await world.saw({ app: 'resumed', cursor: item })
    }
    expect(world.lines({ event: 'interrupted' })).toEqual([])
    world.open('all')
    await world.saw({ event: 'interrupted' })
  })

  test('writes once a second, however often it saves, and shows its cursor', async ({ world }) => {
    await world.withWorkers(1)
    const monitor = await world.redis.monitor()
    world.cleanUps.push(() => monitor.disconnect())
    const written = []
    monitor.on(
      'monitor',
      (time, [name, , field, json]) => name === 'HSET' && /cursor$/.test(field) && written.push({ time, json }),
    )
    for (let item = 1; item <= 200; item++) world.open(String(item))
    await world.running({ items: 201 })
    await until(() => written.at(-1)?.json === '200')
    expect(new Set(written.map(({ time }) => Math.round(time - written[0].time))).size).toBe(written.length)
    expect((await world.ok('ps')).stdout).toMatch(/job \(\d+ m?s, at 200\)/)
    expect((await world.ok('dump worker.1 --json')).json).toMatchObject([{ jobs: [{ cursor: 200 }] }])
  })

  test('works on while Redis refuses its cursor', async ({ world }) => {
    await world.withWorkers(1)
    await world.running({ items: 9 })
    await world.saw({ app: 'awaits' })
    await world.ok('quiet worker.1 --no-wait')
    await world.redis.config('SET', 'maxmemory', '1')
    await doItem(world, 1)
    await world.saw(/Could not store a cursor.*OOM/)
    await world.redis.config('SET', 'maxmemory', '0')
    await isStored(world, '1')
    world.open('2')
    await world.saw({ event: 'checkpoint' })
    expect([itemsOf(world), await storedCursors(world)]).toEqual([[1, 2], ['2']])
  })

  test('does not put off a restart for memory, however old it is', async ({ world }) => {
    const clock = { NODE_OPTIONS: '--require ./test/fixtures/clock.cjs' }
    await world.withWorkers(1, { ...LIMIT, ...clock })
    await world.running({ items: 9 })
    await world.saw({ app: 'awaits' })
    world.open('later')
    await until(async () => (await world.ok('dump worker.1 --json')).json[0].jobs[0].ageMs > 120_000)
    await doItem(world, 1)
    await world.work(BLOAT)
    await world.saw({ event: /^(restart|put-off)$/ })
    world.open('2')
    await world.saw({ event: 'checkpoint' })
    await world.saw({ app: 'resumed', cursor: 2 })
    expect([world.calls().length, world.lines({ event: 'put-off' })]).toEqual([1, []])
  })

  test('is not stopped for memory right after a slow start, as it is for an operator', async ({ world }) => {
    await world.withWorkers(1, { ...LIMIT, NODE_OPTIONS: '--require ./test/fixtures/clock.cjs' })
    await world.running({ items: 9 })
    await world.ok('quiet worker.1 --no-wait')
    world.open('1')
    await world.saw({ event: 'checkpoint' })
    await world.ok('resume worker.1')
    await world.saw({ app: 'awaits', item: 2 })
    world.open('later')
    await until(async () => (await world.ok('dump worker.1 --json')).json[0].jobs[0].ageMs > 120_000)
    await doItem(world, 2)
    await world.work(BLOAT)
    await world.saw({ event: 'restart' })
    await doItem(world, 3)
    await world.ok('quiet worker.1 --no-wait')
    world.open('4')
    await world.saw({ event: 'checkpoint' }, 2)
    expect([cursorsOf(world), await storedCursors(world)]).toEqual([[null, 1], ['4']])
  })

  test('retries from the last save after a failure while Redis does not answer', async ({ world }) => {
    await world.withWorkers(1)
    await world.running({ items: 4, failsAt: 4 }, { attempts: 2 })
    await world.saw({ app: 'awaits' })
    world.server.signal('SIGSTOP')
    await doItem(world, 1)
    await world.saw(/Cannot use Redis/)
    world.open('all')
    await world.saw({ app: 'finally' })
    world.server.signal('SIGCONT')
    await world.saw({ app: 'finished' })
    expect(cursorsOf(world)).toEqual([null, 3])
  })

  test('fails with the reason for a cursor that is too large, and in a sandbox', async ({ world, twin }) => {
    await Promise.all([world.withWorkers(1), twin.withWorkers(1, { SANDBOX: '1' })])
    const reasonIn = async (one, data) => {
      one.open('all')
      const { id } = await one.queue.add('job', { items: 2, ...data })
      return until(async () => (await one.queue.getJob(id)).failedReason)
    }
    expect(await reasonIn(world, { big: 'é'.repeat(9000) })).toMatch(/18\d+ bytes as JSON, and the most is 16 KB/)
    expect(await reasonIn(twin)).toMatch(/cannot work in a sandboxed processor/)
  })
})

describe("a test's stand-in for a job", () => {
  test('keeps a copy of its cursor in memory', async () => {
    const job = { id: '1', data: {} }
    const point = await checkpoint(job)
    expect(point.cursor).toBeUndefined()
    for (const cursor of [0, '', '7', null, false, [1, 'a'], { page: 2 }]) {
      await point.save(cursor)
      expect((await checkpoint(job)).cursor).toEqual(cursor)
    }
    const changing = { page: 3 }
    await point.save(changing)
    changing.page++
    expect([point.cursor, (await checkpoint({ ...job })).cursor]).toEqual([{ page: 3 }, undefined])
  })

  test('refuses what would not come back, and keeps the cursor before it', async () => {
    const point = await checkpoint({})
    await point.save(1)
    const circle = {}
    circle.self = circle
    for (const cursor of [
      undefined,
      Number.NaN,
      1 / 0,
      1n,
      () => {},
      Symbol(),
      new Map(),
      { seen: new Set([1]) },
      [Number.NaN],
      circle,
      Promise.resolve(1),
    ])
      await expect(point.save(cursor)).rejects.toThrow('a cursor is a JSON value')
    expect(point.cursor).toBe(1)
    for (const job of [undefined, '17', [{}, {}]]) await expect(checkpoint(job)).rejects.toThrow('takes the job')
  })
})
