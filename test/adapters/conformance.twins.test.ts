// The conformance suite on the versions that package.json pins, and queues with no adapter.
import { describe, expect } from 'vitest'
import { conformance } from '../support/conformance.js'
import { forEachLibrary, PINNED } from '../support/libraries.js'
import { BLOAT, LIMIT, test, until } from '../support/world.js'

forEachLibrary(PINNED, conformance)

test('the commands say what a library cannot do', async ({ world }) => {
  await world.start({ processes: { worker: 'node test/fixtures/conformance.mjs' }, config: { LIBRARY: 'Bull' } })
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
