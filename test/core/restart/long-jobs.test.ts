// A job that outlasts the default grace time. The workers' clocks are put forward, in place of a wait of two minutes.
import { describe, expect } from 'vitest'
import { newOrder, sendOrder } from '../../../src/core/fleet/orders.js'
import { BIN, BLOAT, LIMIT, ROOT, test, until, WORKER } from '../../support/world.js'

const CONFIG = {
  ...LIMIT,
  CONCURRENCY: '2',
  NODE_OPTIONS: `--require ${ROOT}/test/fixtures/clock.cjs`,
  JOBS_SHUTDOWN_TIMEOUT: '0',
}
const MANAGED = { processes: { worker: `node ${BIN} run test/fixtures/unguarded.cjs` } }

async function outlastGrace(world, data = BLOAT, options = {}) {
  const job = await world.running({ ...data, gate: 'long' }, { name: 'export', ...options })
  await world.saw({ event: /^(restart|recycle)$/ })
  world.open('later')
  return job
}

async function finishes(world, job, runs) {
  world.open('long')
  await until(() => job.isCompleted())
  expect(world.lines({ app: 'started', id: job.id })).toHaveLength(runs)
}

describe.concurrent('with room under the quota, a long job', () => {
  test('goes on, while its dyno works and gives up its turn, and the restart follows it', async ({ world }) => {
    await world.withWorkers(2, { ...CONFIG, QUEUE: 'own' }, { quotaMb: 512 })
    const [first, second] = ['worker.1', 'worker.2'].map((name) => ({ queue: world.queueNamed(name) }))
    const job = await outlastGrace(world, BLOAT, first)
    expect((await world.saw({ event: 'put-off' })).msg).toMatch(/still has free memory.* waits for "export" \(1, /)
    await world.work({}, first)
    await world.work(BLOAT, second)
    await until(() => world.calls().length > 0)
    expect(world.calls()).toEqual(['DELETE /apps/example/dynos/worker.2'])
    world.open('long')
    await until(() => world.calls().includes('DELETE /apps/example/dynos/worker.1'))
    expect([await job.getState(), world.lines({ app: 'started', name: 'export' }).length]).toEqual(['completed', 1])
  })

  test('of a sibling goes on too', async ({ world }) => {
    const processes = { worker: `QUEUE=other ${WORKER} & ${WORKER} & wait; wait` }
    await world.withWorkers(1, CONFIG, { processes, each: 2 })
    const other = { queue: world.queueNamed('other') }
    const job = await world.running({ gate: 'long' }, { name: 'export', jobId: 'long', ...other })
    await world.work(BLOAT)
    await world.inState('worker.1', 'draining')
    world.open('later')
    expect((await world.saw({ event: 'put-off' })).msg).toContain('"export"')
    await world.work({}, other)
    expect(world.calls()).toEqual([])
    await finishes(world, job, 1)
    await until(() => world.calls().length === 1)
  })

  test('under the manager ends in the old child, while the new one works', async ({ world }) => {
    await world.withWorkers(1, CONFIG, MANAGED)
    const job = await outlastGrace(world)
    await world.saw({ event: 'put-off' })
    expect((await world.work()).line.pid).not.toBe(job.line.pid)
    await finishes(world, job, 1)
    await until(async () => (await world.processes()).every(({ pid }) => pid !== job.line.pid))
  })

  test('under a manager with no room for a second child goes on, and the recycle follows it', async ({ world }) => {
    await world.withWorkers(1, CONFIG, { ...MANAGED, quotaMb: 512 })
    const job = await outlastGrace(world, { leakMb: 300 })
    await world.saw({ event: 'put-off' })
    expect((await world.work()).line.pid).toBe(job.line.pid)
    await finishes(world, job, 1)
    await world.saw({ event: 'recycle' }, 2)
  })

  test('goes on past JOBS_LOG_THRESHOLD, but not past an R14', async ({ world }) => {
    await world.withWorkers(1, { ...CONFIG, MAX_RSS: '0' })
    const [{ boot, id }] = await world.processes()
    const order = (text, bytes) =>
      sendOrder(world.store, boot, newOrder('restart', [id], { cause: { kind: 'log', text, bytes } }), 600_000)
    await world.running({ gate: 'long' })
    await order('is over the threshold', 600 * 2 ** 20)
    await world.saw({ event: 'restart' })
    world.open('later')
    await world.saw({ event: 'put-off' })
    // Heroku repeats it for as long as it holds.
    await until(() => order('is over its quota (R14)').then(() => world.lines({ event: 'restart' }).length > 1))
    expect(world.lines({ event: 'restart' })[1].msg).toContain('R14')
  })

  test('is cut after all when the dyno then comes close to its quota', async ({ world }) => {
    await world.withWorkers(1, CONFIG, { quotaMb: 512 })
    await outlastGrace(world)
    await world.saw({ event: 'put-off' })
    await world.work({ leakMb: 300 })
    await world.saw({ event: 'restart' }, 2)
    world.open('later still')
    await world.saw({ event: 'hand-back' })
  })
})

describe.concurrent('a long job is cut, but only once,', () => {
  for (const [when, data, config, plan] of [
    ['close to the quota', { leakMb: 450 }, {}, { quotaMb: 512 }],
    ['with a number for the grace time', BLOAT, { JOBS_GRACE_TIME: '120' }],
    ['under the manager', BLOAT, { JOBS_GRACE_TIME: '120' }, MANAGED],
  ]) {
    test(when, async ({ world }) => {
      await world.withWorkers(1, { ...CONFIG, ...config }, plan)
      const job = await outlastGrace(world, data)
      await world.saw({ event: 'grace-over' })
      expect((await world.saw({ event: 'put-off' })).msg).toContain('has been interrupted before')
      await finishes(world, job, 2)
    })
  }

  test('where no quota is known', async ({ world }) => {
    await world.start()
    const first = world.local(CONFIG)
    const job = await outlastGrace(world)
    expect((await first.ended).code).toBe(75)
    world.local(CONFIG)
    await world.saw({ event: 'put-off' })
    await finishes(world, job, 2)
  })
})

test('a job that its queue would not start again is never cut', async ({ world }) => {
  await world.withWorkers(1, { ...CONFIG, JOBS_GRACE_TIME: '0', WORKER_OPTIONS: '{"maxStartedAttempts":1}' })
  const job = await world.running({ ...BLOAT, gate: 'long' })
  await world.saw({ event: 'put-off' })
  await finishes(world, job, 1)
})
