// A queue's size and latency, read from what the real libraries store. Jobs are dated hours back, so no timing matters.
import BeeQueue from 'bee-queue'
import Bull from 'bull'
import * as bullmq6 from 'bullmq'
import * as bullmq5 from 'bullmq5'
import { describe, expect } from 'vitest'
import { depthOnRedis } from '../../src/adapters/depth/on-redis.js'
import { test, until } from '../support/world.js'

const HOUR = 3_600_000
const ago = (hours) => Date.now() - hours * HOUR

async function read({ redis }, library, prefix, name = 'q') {
  const depth = await depthOnRedis((lua, ...all) => redis.eval(lua, 1, ...all), { library, prefix, name }, true)
  return { ...depth, hours: Math.round(depth.latencyMs / HOUR) }
}

function bullmq({ Queue, Worker, FlowProducer }) {
  return async (world) => {
    const connection = { url: world.server.url }
    const closing = (made) => world.cleanUps.push(() => made.close()) && made
    const queue = closing(new Queue('q', { connection }))
    const worker = closing(new Worker('q', null, { connection }))
    return {
      queue,
      flows: () => closing(new FlowProducer({ connection })),
      add: (jobs) => queue.addBulk(jobs.map(({ name = 'job', ...opts }) => ({ name, data: {}, opts }))),
      take: () => worker.getNextJob('token', { block: false }),
      depth: () => read(world, 'bullmq', 'bull'),
    }
  }
}

async function bull(world) {
  const queue = new Bull('q', world.server.url)
  world.cleanUps.push(() => queue.close(true))
  return {
    queue,
    add: (jobs) => queue.addBulk(jobs.map(({ name = 'job', ...opts }) => ({ name, data: {}, opts }))),
    depth: () => read(world, 'bull', 'bull'),
  }
}

const many = (count, each) => Array.from({ length: count }, (_, index) => each(index))

for (const [title, open] of Object.entries({ 'BullMQ 6': bullmq(bullmq6), 'BullMQ 5': bullmq(bullmq5), Bull: bull }))
  describe.concurrent(title, () => {
    test('has the latency of its oldest ready job, wherever that stands', async ({ world }) => {
      const { queue, add, depth } = await open(await world.start())
      expect(await depth()).toMatchObject({ waiting: 0, latencyMs: 0, isPaused: false })
      await add([{ timestamp: ago(90), delay: 100 * HOUR }])
      expect(await depth()).toMatchObject({ waiting: 0, latencyMs: 0, delayed: 1 })
      await add([{ timestamp: ago(50), delay: 49 * HOUR }])
      expect(await depth()).toMatchObject({ waiting: 1, hours: 1, delayed: 1 })
      await add([{ timestamp: ago(2), lifo: true }, ...many(300, () => ({ lifo: true }))])
      expect(await depth()).toMatchObject({ waiting: 302, hours: 2 })
      await add([{ timestamp: ago(3), priority: 20 }, ...many(400, (index) => ({ priority: 1 + (index % 40) }))])
      expect(await depth()).toMatchObject({ waiting: 703, hours: 3, isLowerBound: undefined })
      await queue.pause()
      expect(await depth()).toMatchObject({ waiting: 703, hours: 3, isPaused: true })
      await add(many(400, (index) => ({ priority: 100 + index })))
      expect(await depth()).toMatchObject({ waiting: 1103, isLowerBound: true })
    })

    test('counts its new jobs, and its jobs by name', async ({ world }) => {
      const { add, depth } = await open(await world.start())
      await add(many(500, (index) => ({ name: index % 5 ? 'mail' : 'report', timestamp: ago(index < 200 ? 1 : 0) })))
      const { newlyWaiting, waitingByName } = await depth()
      expect([newlyWaiting.long, Object.fromEntries(waitingByName)]).toEqual([300, { mail: 400, report: 100 }])
    })
  })

for (const [title, open] of Object.entries({ 'BullMQ 6': bullmq(bullmq6), 'BullMQ 5': bullmq(bullmq5) }))
  describe.concurrent(`in ${title}, an old job counts from when it became ready again`, () => {
    const fresh = { waiting: 1, hours: 0 }

    test('after a retry, a backoff, a retry by hand or a return to its queue', async ({ world }) => {
      const { add, take, depth } = await open(await world.start())
      await add([{ timestamp: ago(5), attempts: 3 }])
      expect(await depth()).toMatchObject({ waiting: 1, hours: 5 })
      /** As if it had run for two hours. */
      const run = async () => {
        const job = await until(take)
        await world.redis.hset(`bull:q:${job.id}`, 'processedOn', ago(2))
        return job
      }
      await (await run()).moveToFailed(new Error('no'), 'token')
      expect(await depth()).toMatchObject(fresh)
      await (await run()).moveToWait('token')
      expect(await depth()).toMatchObject(fresh)
      await (await run()).moveToDelayed(Date.now() + 1, 'token')
      await until(async () => (await depth()).waiting === 1)
      expect(await depth()).toMatchObject(fresh)
      const job = await run()
      await job.moveToFailed(Object.assign(new Error('no'), { name: 'UnrecoverableError' }), 'token')
      await job.retry('failed', { resetAttemptsMade: true, resetAttemptsStarted: true })
      expect(await depth()).toMatchObject({ ...fresh, isLowerBound: undefined })
      await world.redis.del('bull:q:events')
      expect(await depth()).toMatchObject(fresh)
    })

    test('and a retry is not counted as a new job', async ({ world }) => {
      const { add, take, depth } = await open(await world.start())
      await add([{ attempts: 2 }, {}])
      await (await take()).moveToFailed(new Error('no'), 'token')
      expect(await depth()).toMatchObject({ waiting: 2, newlyWaiting: { long: 1 } })
    })

    test('after its delay was changed, or its children have finished', async ({ world }) => {
      const { add, take, depth, flows } = await open(await world.start())
      const [delayed] = await add([{ timestamp: ago(5), delay: HOUR }])
      await delayed.changeDelay(HOUR)
      await delayed.promote()
      expect(await depth()).toMatchObject(fresh)
      await delayed.remove()
      const job = { name: 'job', queueName: 'q', opts: { timestamp: ago(5) } }
      await flows().add({ ...job, children: [job] })
      await (await take()).moveToCompleted('done', 'token', false)
      expect(await depth()).toMatchObject(fresh)
    })

    test('and such jobs at the head do not hide an older one behind them', async ({ world }) => {
      const { add, take, depth } = await open(await world.start())
      await add([...many(30, () => ({ timestamp: ago(9) })), ...many(2000, () => ({ timestamp: ago(4) }))])
      for (const job of await Promise.all(many(30, take))) await job.moveToWait('token')
      expect(await depth()).toMatchObject({ waiting: 2030, hours: 4 })
    })
  })

test.concurrent('Bee-Queue has the latency of its oldest ready job, whatever its data holds', async ({ world }) => {
  await world.start()
  const queue = new BeeQueue('q', {
    redis: { url: world.server.url },
    prefix: 'a:b',
    isWorker: false,
    getEvents: false,
  })
  world.cleanUps.push(() => queue.close())
  const create = (hours, data = {}) => {
    const job = queue.createJob(data)
    job.options.timestamp = ago(hours)
    return job
  }
  await create(9).delayUntil(ago(-1)).save()
  await create(2, { options: { timestamp: 1 }, text: '"options":{'.repeat(1000) }).save()
  await create(0).save()
  expect(await read(world, 'bee-queue', 'a:b')).toMatchObject({
    waiting: 2,
    hours: 2,
    delayed: 1,
    newlyWaiting: { long: 1 },
  })
})
