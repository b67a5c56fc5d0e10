// `jobs:queues`, the doctor's view of queues, and backlog notices.
import { Worker } from 'bullmq'
import { describe, expect } from 'vitest'
import { startDashboard } from '../../support/browser.js'
import { forEachLibrary, PINNED } from '../../support/libraries.js'
import { receiver } from '../../support/receiver.js'
import { test, until, WORKER } from '../../support/world.js'

const HOUR = 3_600_000
const TWO_QUEUES = { processes: { worker: 'node test/fixtures/monitored.mjs' } }
const jobs = (count, data, { name = 'job', ...opts } = {}) => Array(count).fill({ name, data, opts })
const rowWhere = (world, holds, words = 'queues --json') => until(async () => (await world.ok(words)).json.find(holds))
const doctorOn = async (world, check) => (await world.cli('doctor --json')).json.filter((one) => one.check === check)

describe.concurrent('jobs:queues', () => {
  test('shows a full queue that falls behind beside an idle one, as do jobs:ps and the doctor', async ({ world }) => {
    await world.withWorkers(1, {}, TWO_QUEUES)
    const mail = world.queueNamed('mail')
    await mail.addBulk([...jobs(3, {}, { name: 'send' }), ...jobs(1, { fail: 'no' }, { name: 'send' })])
    await until(async () => (await mail.getJobCountByTypes('completed', 'failed')) === 4)
    await mail.addBulk(jobs(5, { gate: 'slow' }))
    await mail.addBulk(jobs(1750, {}, { name: '\u001b[2Jreport', timestamp: Date.now() - HOUR }))
    await mail.addBulk(jobs(100, {}, { name: 'send' }))
    await rowWhere(world, ({ state }) => state === 'falling behind')

    expect((await world.ok('queues')).stdout).toMatch(
      /^Queue +Waiting +Latency +Busy +Added\/min +Finished\/min +Failed +State\nimages +0 +0 s +0\/7 .* keeping up\nmail +1,850 +6\d min +5\/5 .* falling behind\n$/,
    )
    expect((await world.ok('queues mail')).stdout).toMatch(
      /Job +Waiting +Finished\/min +Failed +Median +p95\n\\u001b\[2Jreport +1,7\d\d +0 +- +- +-\nsend +\d+ +[\d.]+ +25% +[\d.]+ m?s +[\d.]+ m?s\n$/,
    )
    expect((await world.ok('ps')).stdout).toMatch(/5\/12[\s\S]*Every slot is busy for "mail" \(5\/5\)/)
    expect(await doctorOn(world, 'queues')).toMatchObject([
      {
        status: 'warning',
        detail: expect.stringMatching(/^"mail" is falling behind.*5 of 5 slots busy\. 1,850 jobs wait/),
      },
    ])
    expect(await world.cli('queues male')).toMatchObject({ code: 1, stderr: expect.stringContaining('images, mail') })
  })

  test('says that a queue is catching up, is paused, has quiet workers, has none, or has one with no guard', async ({
    world,
  }) => {
    await world.withWorkers(1)
    await world.queue.addBulk(jobs(3000, { ms: 200 }, { timestamp: Date.now() - HOUR }))
    expect((await rowWhere(world, ({ state }) => state === 'catching up')).timeToEmptyMs).toBeGreaterThan(0)
    const state = async () => (await world.ok('queues --json')).json[0].state
    await world.queue.pause()
    expect(await state()).toBe('paused')
    await world.queue.resume()
    await world.ok('quiet worker.1')
    expect(await state()).toBe('workers quiet')
    await world.heroku.scale('worker', 0)
    expect(await rowWhere(world, (row) => row.state === 'no worker')).toMatchObject({
      waiting: await world.queue.getWaitingCount(),
      busy: 0,
      slots: 0,
    })
    expect(await doctorOn(world, 'queues')).toMatchObject([{ detail: expect.stringMatching(/^"work" has no worker/) }])

    const unguarded = new Worker('work', () => new Promise(() => {}), { connection: { url: world.server.url } })
    world.cleanUps.push(() => unguarded.close(true))
    expect(await rowWhere(world, ({ busy }) => busy === 1)).toMatchObject({
      state: 'behind',
      slots: null,
      finishedPerMinute: null,
    })
  })

  test('shows the backlog of a queue whose name is also in use in another database', async ({ world }) => {
    await world.withWorkers(1, {}, { processes: { worker: WORKER, other: `env QUEUE_URL=$REDIS_URL/6 ${WORKER}` } })
    await world.queue.addBulk(jobs(25, { gate: 'never' }, { timestamp: Date.now() - HOUR }))
    await world.heroku.scale('other', 1)
    await until(async () => (await world.redis.zcard(world.store.keys.queues)) === 2)
    await world.saw({ app: 'started' }, 5)
    expect((await world.ok('queues --json')).json).toMatchObject([
      { waiting: 20, notes: [expect.stringContaining('2 Redis databases')] },
    ])
  })

  test('asks a worker for a queue that it cannot log in to, and shows the other queues all the same', async ({
    world,
  }) => {
    const other = await world.secondRedis(() => ['--requirepass', 'hunter2'])
    const hidden = `env QUEUE=hidden QUEUE_URL=${other.url.replace('//', '//:hunter2@')} ${WORKER}`
    await world.withWorkers(1, {}, { processes: { worker: WORKER, hidden } })
    await world.heroku.scale('hidden', 1)
    await world.queue.add('job', { fail: 'no' })
    await world.saw({ app: 'exhausted' })
    await until(async () => (await world.redis.zcard(world.store.keys.queues)) === 2)
    expect((await world.ok('queues hidden --json')).json).toMatchObject([{ waiting: 0, state: 'keeping up' }])
    const fault = expect.stringMatching(/Cannot log in to the Redis of the queue "hidden.*URL/)
    const { url } = await startDashboard(world)
    expect((await (await fetch(`${url}jobs`)).json()).dead).toMatchObject({ total: 1, faults: [fault] })
    expect((await world.ok('quarantine --json')).json).toMatchObject({
      queues: [{ source: 'work' }],
      warnings: [fault],
    })
  })

  test('reads a queue in another Redis, and says when it cannot', async ({ world }) => {
    const other = await world.secondRedis()
    await world.withWorkers(1, { QUEUE_URL: other.url })
    await rowWhere(world, ({ waiting }) => waiting === 0)
    await other.down()
    expect(await world.ok('queues --json')).toMatchObject({
      json: [{ state: 'unknown', waiting: null, latencyMs: null, notes: [expect.stringContaining('Cannot reach')] }],
    })
  })
})

const ON_POSTGRES = { title: 'BullMQ on Postgres', family: 'BullMQ on Postgres' }

forEachLibrary([...PINNED, ON_POSTGRES], (guarded, { family }) => {
  test('has its queue in jobs:queues, with workers and with none', async ({ world }) => {
    const { queue, running, completes } = await guarded(world, { WITH_REDIS: true, JOBS_SHUTDOWN_TIMEOUT: '100ms' })
    await completes(await queue.add({}))
    for (let slot = 0; slot < 2; slot++) await running({ gate: 'never' })
    for (let job = 0; job < 3; job++) await queue.add({ gate: 'never' })
    const row = await rowWhere(world, ({ waiting }) => waiting === 3, 'queues work --json')
    expect(row).toMatchObject({ queue: 'work', busy: 2, slots: 2, workers: ['worker.1'], notes: [] })
    expect([row.latencyMs > 0, row.names.map(({ finished, medianMs }) => [finished, typeof medianMs])]).toEqual([
      true,
      [[1, 'number']],
    ])

    await world.heroku.scale('worker', 0)
    const isOnPostgres = /Postgres|pg-boss|Graphile/.test(family)
    expect(await rowWhere(world, ({ state }) => state === 'no worker')).toMatchObject({
      queue: 'work',
      waiting: isOnPostgres ? null : 5,
    })
  })
})

forEachLibrary(
  PINNED.filter(({ family }) => ['Bull', 'Bee-Queue'].includes(family)),
  (guarded, { family }) => {
    test('counts a retry from the end of the run that failed', async ({ world }) => {
      const { queue, running } = await guarded(world, { CONCURRENCY: '1' })
      const hours = async () => Math.round((await rowWhere(world, ({ waiting }) => waiting === 1)).latencyMs / HOUR)
      await running({ gate: 'first' })
      const id = await queue.add({ gate: 'job', fail: 'no' }, { attempts: 2, timestamp: Date.now() - 5 * HOUR })
      expect(await hours()).toBe(5)
      world.open('first')
      await world.saw({ app: 'started', id })
      await queue.add({ gate: 'never' })
      // As if it had run for two hours.
      if (family === 'Bull') await world.redis.hset(`bull:work:${id}`, 'processedOn', Date.now() - 2 * HOUR)
      world.open('job')
      await world.saw({ app: 'started' }, 3)
      expect(await hours()).toBe(0)
    })
  },
)

describe.concurrent('JOBS_MAX_LATENCY', () => {
  const late = { timestamp: Date.now() - HOUR }

  test('makes a fleet send one notice for a backlog and one for its end, each time, by queue', async ({ world }) => {
    const { bodies, config } = await receiver(world)
    await world.withWorkers(2, { ...config, JOBS_MAX_LATENCY: '2h;mail=2s' }, TWO_QUEUES)
    const [mail, images] = [world.queueNamed('mail'), world.queueNamed('images')]
    await images.pause()
    await images.add('job', {}, late)
    for (const round of [1, 2]) {
      await mail.pause()
      await mail.add('job', { card: '4242' }, late)
      await until(() => bodies.length === 2 * round - 1)
      await mail.resume()
      await until(() => bodies.length === 2 * round)
    }
    const backlog = {
      kind: 'backlog',
      queue: 'mail',
      waiting: 1,
      limitMs: 2000,
      recovered: false,
      text: expect.stringMatching(/"mail" has a backlog.* It is paused/),
    }
    const recovery = { kind: 'backlog', recovered: true, text: expect.stringContaining('"mail" has recovered') }
    expect(bodies).toMatchObject([backlog, recovery, backlog, recovery])
    expect(await world.events('backlog')).toHaveLength(4)
  })

  test('covers a queue whose own workers are all down', async ({ world }) => {
    const processes = { worker: WORKER, other: `env QUEUE=other ${WORKER}` }
    await world.withWorkers(1, { JOBS_MAX_LATENCY: '2s' }, { processes })
    await until(() => world.redis.exists(world.store.keys.queues))
    await Promise.all([world.heroku.scale('worker', 0), world.heroku.scale('other', 1), world.heroku.boots[0].exited])
    await world.queue.add('job', {}, late)
    expect(await world.saw({ event: 'backlog' })).toMatchObject({ dyno: 'other.1', queue: 'work' })
  })

  test('works in a process that has no Redis of ours', async ({ world }) => {
    const { bodies, config } = await receiver(world)
    await world.start()
    await world.queue.pause()
    await world.queue.add('job', {}, late)
    world.local({ ...config, JOBS_MAX_LATENCY: '1s', REDIS_URL: '', QUEUE_URL: world.server.url })
    await until(() => bodies[0])
    await world.queue.resume()
    await until(() => bodies[1])
    expect(bodies.map(({ recovered }) => recovered)).toEqual([false, true])
  })
})
