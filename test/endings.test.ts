// Endings that the generated twins do not play.
import { describe, expect } from 'vitest'
import { test, until } from './support/world.js'

async function started(world, env) {
  await world.start()
  const worker = world.local(env)
  await world.saw({ app: 'ready' })
  return worker
}

describe.concurrent('after our abort', () => {
  for (const SANDBOX of ['', '1']) {
    test(`a job that returns is handed back${SANDBOX && ', also from a sandbox'}`, async ({ world }) => {
      const worker = await started(world, { JOBS_SHUTDOWN_TIMEOUT: '100ms', SANDBOX })
      const { id } = await world.running({ gate: 'never', returnsOnAbort: true })
      worker.kill('SIGTERM')
      await worker.ended
      expect([await world.queue.getJobState(id), (await world.queue.getJob(id)).attemptsMade]).toEqual(['waiting', 0])
    })
  }
})

describe.concurrent('a job that is gone', () => {
  const options = { jobId: 'invoice', attempts: 2, removeOnFail: true }

  test('gets no note when Redis pauses as it fails for the last time', async ({ world }) => {
    await started(world)
    await world.queue.add('job', { gate: 'first', fail: 'no' }, { ...options, backoff: 3_600_000 })
    world.open('first')
    await until(() => world.queue.getDelayedCount())
    const job = await world.queue.getJob('invoice')
    await job.updateData({ gate: 'second', fail: 'no' })
    await job.promote()
    await world.saw({ app: 'started' }, 2)
    await world.redis.call('CLIENT', 'PAUSE', 2500)
    world.open('second')
    await world.saw({ app: 'exhausted' })
    await world.work()
    expect(await world.redis.keys('bull:work:invoice*')).toEqual([])
  })

  for (const [how, remove] of [
    ['a flush', (world) => world.redis.flushall()],
    ['obliterate', (world) => world.queue.obliterate({ force: true })],
  ]) {
    test(`gets no note after ${how} under it`, async ({ world }) => {
      await started(world, { WORKER_OPTIONS: '{"concurrency":1}' })
      await world.running({ gate: 'job', fail: 'no' }, options)
      await remove(world)
      world.open('job')
      await world.work()
      expect(await world.redis.keys('bull:work:invoice*')).toEqual([])
    })
  }
})
