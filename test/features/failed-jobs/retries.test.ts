import { Queue, Worker } from 'bullmq'
import { describe, expect } from 'vitest'
import { jobPages } from '../../../src/features/failed-jobs/dashboard.js'
import { addInterrupted } from '../../../src/features/recovery/interrupted.js'
import { retries } from '../../../src/index.js'
import { test, until } from '../../support/world.js'

describe.concurrent('retries and the dead set', () => {
  test('a job goes from the retry set to the dead set, and is retried from there with all workers down', async ({
    world,
  }) => {
    await world.withWorkers(1)
    const queue = world.queueNamed('work', { defaultJobOptions: retries() })
    await queue.add('later', {}, { delay: 3_600_000 })
    const job = await queue.add('mail', { fail: 'no \x1b[2Jroute' }, retries(1))
    await until(() => job.isDelayed())
    const [waiting, ...others] = (await world.cli('retries --json --backtrace')).json
    expect([waiting, others]).toMatchObject([
      {
        queue: 'work',
        id: job.id,
        name: 'mail',
        retries: 0,
        error: { class: 'TypeError', message: 'no \x1b[2Jroute' },
      },
      [],
    ])
    expect(waiting.backtrace[0]).toMatch(/jobs\.cjs/)
    // The preset's first wait, which is stored and not measured.
    expect((waiting.nextTryAt - waiting.lastFailedAt) / 1000).toSatisfy((seconds) => seconds >= 15 && seconds <= 25)

    await world.ok(['retries:retry', job.id])
    expect(await world.saw({ app: 'exhausted' })).toMatchObject({ id: job.id, attempts: 2 })
    await world.heroku.scale('worker', 0)
    await world.heroku.boots[0].exited
    const [dead] = (await world.cli('dead --json')).json
    expect(dead).toMatchObject({ retries: 1, firstFailedAt: waiting.firstFailedAt })
    expect(dead.lastFailedAt).toBeGreaterThan(dead.firstFailedAt)
    expect((await world.cli('dead')).stdout).toContain('TypeError: no \\u001b[2Jroute')
    await world.ok('dead:retry --all')
    expect([await job.getState(), (await queue.getJob(job.id)).attemptsMade]).toEqual(['waiting', 0])
  })

  const { backoff } = retries()
  const STORED = { attempts: 1, backoff, removeOnFail: { age: 183 * 86_400, count: 10_000 } }

  for (const [which, options] of [
    ['retries()', retries(false)],
    ['the options that retries() once stored', STORED],
  ]) {
    test(`a job with ${which} removes only such dead jobs, past their age or count`, async ({ world }) => {
      await world.withWorkers(1)
      const { queue, redis } = world
      const [failed, index] = ['failed', 'heroku-jobs:v1:dead'].map((name) => queue.toKey(name))
      async function die(jobId, opts) {
        const job = await queue.add('job', { fail: 'no' }, { ...opts, jobId })
        await until(async () => (await job.isFailed()) && (!opts || redis.zscore(index, jobId)))
      }
      await die('plain')
      for (const id of ['old', 'young']) await die(id, options)
      for (const key of [failed, index]) await redis.zadd(key, 'XX', 1, 'plain', 2, 'old')
      await die('next', options)
      expect([await redis.zrange(failed, 0, -1), await queue.getJob('old')]).toEqual([
        ['plain', 'young', 'next'],
        undefined,
      ])

      const at = await redis.zscore(failed, 'next')
      const more = Array.from({ length: 9998 }, (_, n) => [at, `more-${n}`]).flat()
      for (const key of [failed, index]) await redis.zadd(key, ...more)
      await die('last', options)
      expect([await redis.zcard(failed), await redis.zrange(failed, 0, 0), await queue.getJob('young')]).toEqual([
        10_001,
        ['plain'],
        undefined,
      ])
    })
  }

  test('many dead jobs are paged, filtered, and deleted only once confirmed', async ({ world }) => {
    await world.withWorkers(1)
    await until(() => world.redis.exists(world.store.keys.queues))
    await world.heroku.scale('worker', 0)
    await world.heroku.boots[0].exited
    await world.queue.addBulk(
      Array.from({ length: 600 }, (_, index) => ({ name: index % 3 ? 'common' : 'rare', data: {} })),
    )
    const failing = new Worker('work', () => Promise.reject(new Error('no')), {
      connection: { url: world.server.url },
      concurrency: 50,
    })
    await until(async () => (await world.queue.getFailedCount()) === 600)
    await failing.close()

    expect(new Set((await world.cli('dead --json')).json.map(({ id }) => id)).size).toBe(600)
    expect(await world.cli('dead:delete --all --name rare')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/200 jobs[\s\S]*--confirm example/),
    })
    expect((await world.cli('dead:delete 1 wait --confirm example')).code).toBe(1)
    expect((await world.cli('dead:delete')).code).toBe(2)
    expect((await world.cli('dead --queue nowhere')).stderr).toMatch(/There are: work/)
    expect(await world.queue.getFailedCount()).toBe(600)
    expect((await world.cli('dead:delete --all --name rare --confirm example')).stdout).toBe('Deleted 200 jobs.\n')
    expect(await world.queue.getFailedCount()).toBe(400)
    expect(await world.redis.info('commandstats')).not.toMatch(/cmdstat_(keys|scan):/)
  })

  test('a queue in another Redis is found through the config vars', async ({ world }) => {
    const url = `${(await world.secondRedis(() => ['--requirepass', 'hunter2'])).url.replace('//', '//:hunter2@')}/2`
    await world.withWorkers(1, { QUEUE_URL: url })
    const queue = new Queue('work', { connection: { url } })
    world.cleanUps.push(() => queue.close())
    await queue.add('mail', { fail: 'no' })
    await world.saw({ app: 'exhausted' })
    expect((await world.cli('dead --json')).json).toMatchObject([{ name: 'mail' }])
    expect((await world.redis.zrange(world.store.keys.queues, 0, -1)).join()).not.toContain('hunter2')
  })
})

test('a list clips between two characters', async ({ world }) => {
  await world.withWorkers(1)
  for (const start of ['', 'a', 'ab']) await world.queue.add('large', { fail: start + '漢'.repeat(1_000_000) })
  await until(async () => (await world.queue.getFailedCount()) === 3)
  const queue = { library: 'bullmq', name: 'work', prefix: 'bull' }
  for (const start of ['', 'a', 'ab']) {
    const job = { queue, id: `copy ${start}`, name: 'copy', data: start + '漢'.repeat(600_000), opts: {} }
    await addInterrupted(world.store, { ...job, createdAt: 1, setAsideAt: Date.now(), runs: [] })
  }
  for (const set of ['dead', 'interrupted']) {
    const { stdout } = await world.ok(`${set} --json`)
    expect([set, stdout.includes('漢…'), stdout.includes('\ufffd')]).toEqual([set, true, false])
  }
})

test('lists read large jobs clipped, and one can be printed, retried and deleted whole', async ({ world }) => {
  await world.withWorkers(1)
  const large = `é","\\n${'x'.repeat(1_500_000)}end`
  await world.queue.addBulk(Array(4).fill({ name: 'large', data: { fail: large }, opts: { attempts: 2 } }))
  await until(async () => (await world.queue.getFailedCount()) === 4)
  await world.heroku.scale('worker', 0)
  const queue = { library: 'bullmq', name: 'work', prefix: 'bull' }
  const data = { large, createdAt: 1 }
  await addInterrupted(world.store, {
    queue,
    id: 'a',
    name: 'copy',
    data,
    options: { priority: 3 },
    createdAt: 2,
    runs: [],
  })

  const sent = async () => Number(/total_net_output_bytes:(\d+)/.exec(await world.redis.info('stats'))[1])
  const before = await sent()
  const [dead, interrupted] = await Promise.all(['dead --backtrace', 'interrupted'].map((words) => world.ok(words)))
  const pages = await jobPages({ store: world.store, variables: {}, say() {} }, { dead: 0, retries: 0, interrupted: 0 })
  expect((await sent()) - before).toBeLessThan(large.length)
  expect(dead.stdout).toMatch(/TypeError: é.*\n +at perform /)
  expect(dead.stderr).toContain('heroku jobs:dead --queue work')
  expect(interrupted.stdout).toContain('Data: {"large":"é')
  expect([pages.dead.jobs.length, pages.interrupted.jobs]).toMatchObject([4, [{ name: 'copy', isClipped: true }]])
  expect((await world.ok('dead --json')).json.map(({ isClipped }) => isClipped)).toEqual(Array(4).fill(true))

  for (const words of ['dead 2 --json', 'dead --limit 1 --json']) {
    const [job] = (await world.ok(words)).json
    expect([job.data.fail === large, job.error.message === large, job.isClipped]).toEqual([true, true, undefined])
  }
  expect((await world.ok('interrupted a')).stdout).toContain('xxend"')
  expect(await world.cli('dead wait')).toMatchObject({ code: 1, stderr: expect.stringContaining('no job "wait"') })
  for (const words of ['dead:retry 1', 'dead:delete 2', 'interrupted:retry a']) await world.ok(words)
  const jobs = await world.queue.getJobs(['waiting', 'prioritized'])
  expect(jobs.map(({ data, opts }) => [(data.fail ?? data.large) === large, opts.priority])).toEqual([
    [true, undefined],
    [true, 3],
  ])
})
