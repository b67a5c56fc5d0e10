// Endings that the generated twins do not play.
import { readFileSync } from 'node:fs'
import Bee from 'bee-queue'
import { describe, expect } from 'vitest'
import { ROOT, test, until } from '../../support/world.js'

async function started(world, env) {
  await world.start()
  const worker = world.local(env)
  await world.saw({ app: 'ready' })
  return worker
}

/** An app with an adapter of its own, which has got SIGTERM under a job that never ends. */
async function ownAdapterStopping(world, CLEAN_UP) {
  await world.start()
  const env = { REDIS_URL: world.server.url, CLEAN_UP, JOBS_SHUTDOWN_TIMEOUT: '0' }
  const app = world.local(env, ['test/fixtures/own-queue.mjs'])
  await world.redis.rpush('list', '{"gate":"never"}')
  await world.saw({ app: 'started' })
  app.kill('SIGTERM')
  return app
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

test("docs/upgrading.md's script finds and removes only leftover hashes", async ({ world }) => {
  const { redis, queue } = await world.start()
  const [, script] = /LEFTOVERS='([^']+)'/.exec(readFileSync(`${ROOT}/docs/upgrading.md`, 'utf8'))
  await queue.add('job', {}, { jobId: 'live' })
  for (const id of ['live', 'gone']) await redis.hset(queue.toKey(id), 'heroku-jobs:v1:failures', '{}', 'ats', 1)
  const keys = await redis.keys('bull:*')
  for (const word of ['list', 'delete']) expect(await redis.eval(script, 0, word, ...keys)).toEqual(['bull:work:gone'])
  expect((await redis.keys('bull:*')).sort()).toEqual(keys.filter((key) => key !== 'bull:work:gone').sort())
})

describe.concurrent('a job that ignores the abort stays locked, and goes back just before the exit,', () => {
  for (const [FORM, exit] of [
    ['a hook', 0],
    ['a hook that closes the connection', 0],
    ['a handler that exits', 3],
    ['a handler that crashes', 1],
    ['close() and an exit', 3],
    ['close() and the signal again', 'SIGTERM'],
  ]) {
    test(`in an app with ${FORM}`, async ({ world }) => {
      await world.start()
      const app = world.local({ FORM, JOBS_SHUTDOWN_TIMEOUT: '0' }, ['test/fixtures/last-act.mjs'])
      const job = await world.running({ gate: 'never' })
      app.kill('SIGTERM')
      await world.saw({ app: 'started', name: 'clean-up' })
      const lock = world.queue.toKey(`${job.id}:lock`)
      await world.redis.persist(lock)
      await until(async () => (await world.redis.pttl(lock)) > 0, 'the lock is renewed')
      expect(await job.getState()).toBe('active')
      world.open('clean')
      const { code, signal } = await app.ended
      expect([code ?? signal, await job.getState(), await world.events('hand-back')]).toMatchObject([
        exit,
        'waiting',
        [{ handedBack: 1 }],
      ])
    })
  }

  test("with the app's own adapter, which is closed after that", async ({ world }) => {
    const app = await ownAdapterStopping(world, 'clean')
    await world.saw({ app: 'started', name: 'clean-up' })
    expect(await world.redis.llen('list')).toBe(0)
    world.open('clean')
    await app.ended
    expect([await world.redis.llen('list'), world.lines({ app: /./ }).slice(-3)]).toMatchObject([
      1,
      [{ app: 'finished', name: 'clean-up' }, { app: 'handed back' }, { app: 'closed', force: true }],
    ])
  })
})

async function closed(world, FORM, signal, env) {
  await world.start()
  const app = world.local({ FORM, JOBS_SHUTDOWN_TIMEOUT: '0', ...env }, ['test/fixtures/last-act.mjs'])
  const job = await world.running({ gate: 'job' })
  app.kill(signal)
  await world.saw({ app: 'started', name: 'clean-up' })
  return [app, job]
}

test("a second guard's exit hands back the job that the first still has", async ({ world }) => {
  const [app, job] = await closed(world, 'close() and a second guard', 'SIGWINCH')
  app.kill('SIGTERM')
  expect([(await app.ended).code, await job.getState(), world.lines(/own SIGTERM handler/)]).toEqual([0, 'waiting', []])
})

describe.concurrent('with signals off, SIGTERM is as with no guard for', () => {
  for (const [FORM, rivals] of [
    ['a handler that counts its rivals', [{ count: 0 }]],
    ['a handler that it has removed', []],
  ]) {
    test(`an app with ${FORM}`, async ({ world }) => {
      await world.start()
      const app = world.local({ FORM }, ['test/fixtures/last-act.mjs'])
      await world.work()
      app.kill('SIGTERM')
      if (rivals.length > 0) await world.saw({ app: 'rivals' }).then(() => app.kill('SIGTERM'))
      expect([(await app.ended).signal, world.lines({ app: 'rivals' })]).toMatchObject(['SIGTERM', rivals])
    })
  }
})

describe.concurrent('with signals off, an app that lives on after close()', () => {
  const DEADLINE = { JOBS_PLATFORM: 'railway', RAILWAY_DEPLOYMENT_DRAINING_SECONDS: '6' }

  for (const FORM of ['close() and no exit', 'a handler from before the guard, which calls close() late'])
    test(`is ended before the platform kills it, with its job handed back: ${FORM}`, async ({ world }) => {
      const [app, job] = await closed(world, FORM, 'SIGTERM', DEADLINE)
      expect([(await app.ended).code, await job.getState()]).toEqual([0, 'waiting'])
    })

  test('counts its timeout from the signal, though it has called close() later', async ({ world }) => {
    await world.start()
    const env = {
      ...DEADLINE,
      RAILWAY_DEPLOYMENT_DRAINING_SECONDS: '12',
      FORM: 'a slow handler, which exits after close()',
    }
    const app = world.local(env, ['test/fixtures/last-act.mjs'])
    const job = await world.running({ gate: 'never' })
    app.kill('SIGTERM')
    expect([(await app.ended).signal, await job.getState()]).toEqual([null, 'waiting'])
  })

  test('keeps its job past that time if no SIGTERM has come', async ({ world }) => {
    const [app, job] = await closed(world, 'close() at another signal', 'SIGWINCH', DEADLINE)
    await world.saw({ app: /has outlived/ })
    expect([app.exitCode, await world.redis.exists(world.queue.toKey(`${job.id}:lock`))]).toEqual([null, 1])
    world.open('job')
    await until(() => job.isWaiting())
  })
})

test("an onShutdown that closes the connection of the app's own adapter is told of the fix", async ({ world }) => {
  const app = await ownAdapterStopping(world, 'quit')
  expect([(await app.ended).code, world.lines({ level: /error|warn/ })]).toMatchObject([
    0,
    [
      { msg: expect.stringMatching(/^Could not hand back .* leave that to the adapter's close\(\)/) },
      { msg: expect.stringContaining('1 job or request could not be handed back') },
    ],
  ])
})

test('a Bee-Queue job that a hasty stall check has given to another guarded worker stays there', async ({ world }) => {
  await world.start()
  const env = { LIBRARY: 'Bee-Queue', QUEUE_URL: world.server.url, CONCURRENCY: '1', JOBS_SHUTDOWN_TIMEOUT: '0' }
  const start = () => world.local(env, ['test/fixtures/conformance.mjs'])
  const queue = new Bee('work', { redis: { url: world.server.url }, isWorker: false, getEvents: false })
  world.cleanUps.push(() => queue.close())
  const { id } = await queue.createJob({ gate: 'never' }).save()
  const owner = () => world.redis.get(queue.toKey(`heroku-jobs:v1:owner:${id}`))
  const first = start()
  const firstOwner = await until(owner)
  start()
  await world.redis.rpoplpush(queue.toKey('active'), queue.toKey('waiting'))
  await until(async () => (await owner()) !== firstOwner)
  first.kill('SIGTERM')
  await first.ended
  expect(await queue.checkHealth()).toMatchObject({ active: 1, waiting: 0 })
})
