// The same stories for each real queue library. pg-boss runs on a real Postgres, with no Redis at all.
import { afterAll, beforeAll, describe, expect } from 'vitest'
import { LIBRARIES } from './fixtures/libraries.mjs'
import { programs } from './support/optional.js'
import { startPostgres } from './support/postgres.js'
import { BIN, BLOAT, LIMIT, test, until } from './support/world.js'

let postgres
let schemas = 0
beforeAll(async () => {
  if (programs.Postgres) postgres = await startPostgres()
})
afterAll(() => postgres?.close())

for (const [LIBRARY, library] of Object.entries(LIBRARIES)) {
  const isPostgres = LIBRARY === 'pg-boss'

  async function guarded(world, config = {}, command = 'node') {
    await world.start({
      processes: { worker: `${command} test/fixtures/conformance.mjs` },
      config: { LIBRARY, ...config },
    })
    const [QUEUE_URL, SCHEMA] = [isPostgres ? postgres.url : world.server.url, `jobs_${schemas++}`]
    Object.assign(world.heroku.config, { QUEUE_URL, SCHEMA })
    if (isPostgres) delete world.heroku.config.REDIS_URL
    const queue = await library.open(QUEUE_URL, SCHEMA)
    world.cleanUps.push(queue.close)
    await world.heroku.scale('worker', 1)
    const running = async (data) => world.saw({ app: 'started', id: await queue.add(data) })
    const completes = (id) => until(async () => (await queue.look(id)).state === 'completed')
    return { queue, running, completes, dyno: world.heroku.dynos[0] }
  }

  describe.concurrent.skipIf(isPostgres && !programs.Postgres)(LIBRARY, () => {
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

    if (isPostgres) {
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
      expect(world.lines({ event: 'boot' })[0].msg).toMatch(
        /^Guarding (bullmq:work|bull:work|bee-queue:work|pg-boss) on/,
      )
    })
  })
}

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

  test("is guarded by the app's own adapter", async ({ world }) => {
    await world.withWorkers(1, { JOBS_SHUTDOWN_TIMEOUT: '0' }, plan)
    await world.redis.rpush('list', '{"gate":"never"}', '{}')
    await world.saw({ app: 'started' })
    await world.heroku.scale('worker', 0)
    await world.heroku.boots[0].exited
    expect(await world.redis.lrange('list', 0, -1)).toEqual(['{"gate":"never"}', '{}'])
  })
})
