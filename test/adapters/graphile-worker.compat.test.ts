// What Graphile Worker has and the others do not: signal handlers of its own, named queues, and batching.
import { expect } from 'vitest'
import { forEachLibrary } from '../support/libraries.js'
import { RELEASES } from '../support/library-releases.mjs'
import { BIN, test, until } from '../support/world.js'

const BATCHING = JSON.stringify({ localQueue: { size: 10 }, completeJobBatchDelay: 300, failJobBatchDelay: 300 })
const VERSIONS = ['0.16.6', '0.17.3', '0.18.0']

forEachLibrary(
  RELEASES.filter(({ version }) => VERSIONS.includes(version)),
  (guarded, { version }) => {
    const setUps = [
      ['guard', {}],
      ['heroku-jobs run', { NO_GUARD: '1' }, `${BIN} run`],
      ...(version === '0.16.6' ? [] : [['batching', { WORKER_OPTIONS: BATCHING }]]),
    ]
    for (const [name, config, words] of setUps) {
      test(`records a job that finishes after SIGTERM, with ${name}`, async ({ world }) => {
        const { queue, running, dyno } = await guarded(world, config, words)
        const { id } = await running({ gate: 'job' }, { queueName: 'serial' })
        await world.heroku.scale('worker', 0)
        await world.saw({ state: 'stopping' })
        world.open('job')
        await dyno.exited
        expect([dyno.exit, (await queue.look(id)).state, await queue.lockedQueues()]).toEqual([0, 'completed', 0])
      })
    }

    test('unlocks a cut job and its named queue, also when that is its first and only one', async ({ world }) => {
      const { queue } = await guarded(world, { CONCURRENCY: '1', JOBS_SHUTDOWN_TIMEOUT: '100ms', LATE_EVENTS: '1' })
      const id = await queue.add({ gate: 'never' }, { queueName: 'serial', maxAttempts: 2 })
      // The second boot finds the job in the fetch that it sends before the guard has found its pool.
      for (const boot of [0, 1]) {
        await world.heroku.scale('worker', 1)
        await world.saw({ app: 'started', id }, boot + 1)
        await world.heroku.scale('worker', 0)
        await world.heroku.boots[boot].exited
        expect([await queue.look(id), await queue.lockedQueues()]).toEqual([{ state: 'waiting', attempts: 0 }, 0])
      }
    })

    test('ends jobs that hold all of its connections', async ({ world }) => {
      const config = { CONCURRENCY: '3', JOBS_SHUTDOWN_TIMEOUT: '100ms', NO_SIGNALS: '1' }
      const { queue, running, dyno } = await guarded(world, config)
      const ids = []
      for (const maxAttempts of [1, 2, 2])
        ids.push((await running({ gate: 'connect', thenHoldsConnection: true }, { maxAttempts })).id)
      world.open('connect')
      await world.saw({ app: 'holds a connection' }, 3)
      await world.heroku.scale('worker', 0)
      await dyno.exited
      const states = await Promise.all(ids.map(async (id) => (await queue.look(id)).state))
      expect([states, world.lines(/Warning/)]).toEqual([['failed', 'waiting', 'waiting'], []])
    })

    test('fails a job with one attempt at the end of a shutdown, and unlocks its named queue', async ({ world }) => {
      const { queue, running, dyno } = await guarded(world, { JOBS_SHUTDOWN_TIMEOUT: '100ms' })
      const { id } = await running({ gate: 'never' }, { queueName: 'serial', maxAttempts: 1 })
      await world.heroku.scale('worker', 0)
      await dyno.exited
      expect([await queue.look(id), await queue.lockedQueues()]).toEqual([{ state: 'failed', attempts: 1 }, 0])
    })

    if (version === '0.16.6') return
    test('holds no job in its local queue while quiet, and undoes a batched failure in a shutdown', async ({
      world,
    }) => {
      const { queue, dyno } = await guarded(world, { WORKER_OPTIONS: BATCHING, CONCURRENCY: '1' })
      const first = await queue.add({ gate: 'job', fail: 'cut off' })
      await world.saw({ app: 'started', id: first })
      const next = await queue.add({})
      await until(async () => (await queue.look(next)).state === 'active')
      dyno.signal('SIGUSR1')
      await until(async () => (await queue.look(next)).state === 'waiting')
      await world.heroku.scale('worker', 0)
      await world.saw({ state: 'stopping' })
      world.open('job')
      await dyno.exited
      expect([await queue.look(first), await queue.look(next)]).toEqual(
        Array(2).fill({ state: 'waiting', attempts: 0 }),
      )
    })
  },
)
