// A job that has been killed twice gets its last try alone. That must not keep other jobs from running.
import { describe, expect } from 'vitest'
import { planLastTry } from '../../../src/features/recovery/last-tries.js'
import { test, until } from '../../support/world.js'

const NOTES = 'heroku-jobs:v1:notes'

/** Has the worker take a job as it would after two kills. */
async function addKilledTwice(world, data, notes = {}) {
  const job = await world.queue.add('suspect', data, { delay: 3_600_000 })
  const runs = [0, 1].map((stall) => ({ ended: 'killed', at: Date.now(), stall }))
  await world.redis.hset(world.queue.toKey(job.id), { stc: 2, [NOTES]: JSON.stringify({ runs, stalls: 2, ...notes }) })
  await job.promote()
  return job
}

async function othersRun(world) {
  const before = await world.queue.getCompletedCount()
  await world.queue.addBulk(Array(20).fill({ name: 'short', data: {} }))
  await until(async () => (await world.queue.getCompletedCount()) === before + 20)
}

describe.concurrent('other jobs run', () => {
  test('while a last try waits for a long job, and it then runs alone', async ({ world }) => {
    await world.withWorkers(1)
    await world.running({ gate: 'long' })
    const job = await addKilledTwice(world, {})
    await until(() => job.isDelayed())
    await othersRun(world)
    expect(world.lines({ app: 'started', id: job.id })).toEqual([])
    world.open('long')
    await until(() => job.isCompleted())
    expect(world.lines({ event: 'last-try' }).at(-1)).toMatchObject({ isAlone: true })
  })

  test('while a last try hangs, after a stop that shows', async ({ world }) => {
    await world.withWorkers(1)
    const job = await addKilledTwice(world, { gate: 'never' })
    await world.saw({ app: 'started', id: job.id })
    const [{ json }, { stdout }] = await Promise.all([world.ok('ps --json'), world.ok('ps')])
    expect(json).toMatchObject([{ state: 'isolating', holds: [{ reason: 'isolating', job: 'suspect' }] }])
    expect(stdout).toContain('so that "suspect" can have its last try alone')
    const second = await addKilledTwice(world, {})
    await othersRun(world)
    await until(() => second.isDelayed())
    expect((await world.ok('ps --json')).json).toMatchObject([{ state: 'working', busy: 1 }])
  })
})

test.concurrent('a job that has waited long gets its last try beside others, and a kill then sets it aside', async ({
  world,
}) => {
  await world.withWorkers(1, { WORKER_OPTIONS: '{"lockDuration":2000,"stalledInterval":250}' }, { coolOffMs: 1 })
  const long = await world.running({ gate: 'long' })
  const job = await addKilledTwice(world, { kill: true }, { waitsSince: Date.now() - 3_600_000 })
  expect(await world.saw({ event: 'last-try' })).toMatchObject({ isAlone: false })
  await world.saw({ event: 'interrupted' })
  world.open('long')
  await until(() => long.isCompleted())
  expect(world.lines({ app: 'started', id: job.id })).toHaveLength(1)
})

const MINUTE = 60_000
test.for([
  [{}, 'alone'],
  [{ oldestJobMs: 4000 }, 'alone'],
  [{ oldestJobMs: 6000 }, 'later'],
  [{ mayStop: false }, 'later'],
  [{ oldestJobMs: 6000, waitedMs: 11 * MINUTE }, 'in company'],
  [{ waitedMs: 11 * MINUTE }, 'alone'],
  [{ oldestJobMs: MINUTE, otherTryMs: MINUTE, waitedMs: 11 * MINUTE }, 'later'],
  [{ oldestJobMs: 11 * MINUTE, otherTryMs: 11 * MINUTE, waitedMs: 11 * MINUTE }, 'in company'],
])('with %o a last try is %s', ([situation, plan]) => {
  expect(planLastTry({ waitedMs: 0, oldestJobMs: 0, mayStop: true, ...situation })).toBe(plan)
})
