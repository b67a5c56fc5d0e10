import { describe, expect } from 'vitest'
import { test, until, WORKER } from '../../support/world.js'

describe.concurrent('a blocked event loop', () => {
  for (const loop of ['spin', 'spinInNode']) {
    test(`is named by the watchdog, which answers jobs:dump, in ${loop}`, async ({ world }) => {
      await world.withWorkers(1, { JOBS_WATCHDOG: '1' })
      await world.running({ gate: 'never' }, { name: 'bystander' })
      const job = await world.running({ [loop]: 'free' }, { name: 'stuck' })
      await world.saw(/blocked for .* by the job "stuck", at spin\w* \(.*jobs\.cjs:\d+\)/)
      const [dump] = (await world.cli('dump worker.1 --json')).json
      expect(dump.jobs.map(({ name }) => name)).toEqual(['bystander', 'stuck'])
      expect(dump.stack.join()).not.toMatch(/dist\/src/)
      expect(dump.stack.join()).toMatch(/spin\w* \(.*jobs\.cjs:\d+\)/)
      world.open('free')
      await until(() => job.isCompleted())
    })
  }

  test('gets its dyno restarted past the limit', async ({ world }) => {
    await world.withWorkers(1, { JOBS_WATCHDOG: '1', JOBS_WATCHDOG_LIMIT: '3' }, { killMs: 200 })
    await world.running({ spin: 'never' })
    await world.heroku.boots[0].exited
    expect(world.calls()).toEqual(['DELETE /apps/example/dynos/worker.1'])
    expect(await world.events('restart')).toMatchObject([{ cause: 'blocked' }])
  })

  for (const hasRedis of [true, false]) {
    test(`in two siblings brings one call, ${hasRedis ? 'with' : 'with no'} Redis of ours`, async ({ world }) => {
      const processes = { worker: `${WORKER} & QUEUE=other ${WORKER} & wait` }
      await world.start({ config: { JOBS_WATCHDOG: '1', JOBS_WATCHDOG_LIMIT: '3' }, processes, killMs: 200 })
      if (!hasRedis) {
        world.heroku.config.QUEUE_URL = world.server.url
        delete world.heroku.config.REDIS_URL
      }
      world.heroku.api.faults.push({ on: /^DELETE/, kind: 'lose reply', delayMs: 3000 })
      await world.heroku.scale('worker', 1)
      await world.saw({ app: 'ready' }, 2)
      await Promise.all([world.queue, world.queueNamed('other')].map((queue) => queue.add('job', { block: 'never' })))
      await world.saw({ event: 'restart', cause: 'blocked' }, 2)
      await world.heroku.boots[0].exited
      expect(world.calls()).toEqual(['DELETE /apps/example/dynos/worker.1'])
    })
  }
})
