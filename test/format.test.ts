// The Redis format, as real workers write it. The snapshot may gain fields, and never lose or change one.
import { expect } from 'vitest'
import { listHistories, readTimeline } from '../src/features/leaks/redis.js'
import { toChunk } from '../src/features/leaks/windows.js'
import { test, until } from './support/world.js'

const shapeOf = (value) =>
  Array.isArray(value)
    ? value.slice(0, 1).map(shapeOf)
    : value && typeof value === 'object'
      ? Object.fromEntries(Object.entries(value).map(([name, one]) => [name, shapeOf(one)]))
      : typeof value

test('what is stored in Redis', async ({ world }) => {
  await world.withWorkers(1, { MAX_RSS: '500MB', SANDBOX: '1', JOBS_MAX_INTERRUPTIONS: '1' })
  const { redis, store } = world
  const [poison, failing] = [
    await world.queue.add('poison', { kill: true }),
    await world.queue.add('failing', { fail: 'no' }),
  ]
  await until(async () => (await world.queue.getFailedCount()) === 2)
  await world.running({ gate: 'never' })
  for (const command of ['memory', 'quarantine:add slow', 'quiet worker.1 --no-wait']) await world.ok(command)
  const [{ boot, id }] = await world.processes()
  const first = async (values) => shapeOf(JSON.parse((await values)[0]))
  const window = {
    ms: 1,
    heapBytes: 2048,
    bufferBytes: 1024,
    exact: true,
    finished: new Map([['a', 2]]),
    running: new Map([['a', -1]]),
  }
  expect({
    process: await first(redis.hvals(store.keys.processes)),
    order: await first(redis.hvals(store.keys.orders(boot))),
    life: await first(redis.hvals(store.keys.of('lives', 'worker.1'))),
    event: await first(redis.lrange(store.keys.events, 0, 0)),
    queue: await first(redis.zrange(store.keys.queues, 0, 0)),
    interrupted: await first(redis.hvals(store.keys.of('interrupted', 'jobs'))).then((shape) => ({
      ...shape,
      options: 'as BullMQ has them',
    })),
    quarantine: await first(redis.hvals(store.keys.of('quarantine'))),
    notes: await first(redis.hmget(world.queue.toKey(poison.id), 'heroku-jobs:v1:notes')),
    failures: await first(redis.hmget(world.queue.toKey(failing.id), 'heroku-jobs:v1:failures')),
    history: shapeOf((await listHistories(store))[0]),
    timeline: Object.keys(await readTimeline(store, id)),
    chunk: JSON.stringify(toChunk([window])),
  }).toMatchSnapshot()
})
