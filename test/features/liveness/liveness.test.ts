import { describe, expect } from 'vitest'
import { BIN, test, until } from '../../support/world.js'

const SERVER = { JOBS_LIVENESS_PORT: '0', JOBS_LIVENESS_HOST: '127.0.0.1', JOBS_LIVENESS_TTL: '1500ms', HOOKS: 'check' }

async function served(world, env = {}, words) {
  await world.start()
  const worker = world.local({ ...SERVER, ...env }, words)
  const { port } = await world.saw({ event: 'liveness' })
  await world.saw({ app: 'ready' })
  const get = async (path) => {
    const response = await fetch(`http://127.0.0.1:${port}${path}`)
    return `${response.status} ${await response.text()}`
  }
  return {
    worker,
    get,
    becomes: (path, pattern) => until(async () => pattern.test(await get(path)), `${path} answers ${pattern}`),
  }
}

describe.concurrent('liveness', () => {
  test('is proved by probes when there are no jobs, and probe queues are removed, after a crash too', async ({
    world,
  }) => {
    const { get, worker, becomes } = await served(world, { JOBS_PROBE_PREFIX: 'alive', JOBS_LIVENESS_PATH: '/health' })
    await world.redis.multi().zadd('bull:alive', 1, 'bull:alive-crashed-1:').set('bull:alive-crashed-1:id', 1).exec()
    await world.saw({ app: 'proof', by: 'probe' }, 4)
    await becomes('/health', /^200 Alive!$/)
    await becomes('/ready', /^200 Ready!$/)
    expect(await get('/')).toBe('404 Not found')
    await world.work()
    await world.saw({ app: 'proof', by: 'job' })
    worker.kill('SIGTERM')
    await worker.ended
    expect(await world.redis.keys('*alive*')).toEqual([])
  })

  test('holds for a process that is quiet or full, though a quiet one is not ready', async ({ world }) => {
    const { get, worker } = await served(world, { WORKER_OPTIONS: '{"concurrency":1}', JOBS_LIVENESS_TTL: '50ms' })
    await world.running({ gate: 'job' })
    await world.queue.add('waiting', {})
    await world.ok('ps')
    expect(await get('/')).toBe('200 Alive!')
    worker.kill('SIGUSR1')
    await world.saw({ state: 'quiet' })
    world.open('job')
    await world.ok('ps')
    expect([await get('/'), await get('/ready')]).toEqual(['200 Alive!', '503 Not ready: quiet'])
  })

  for (const [act, reason] of [
    ['close worker', /^500 .*worker has stopped/],
    ['toggle pause', /^500 .*stopped fetching, with 1 job waiting/],
  ]) {
    test(`fails after the app's "${act}"`, async ({ world }) => {
      const { worker, becomes } = await served(world, { ON_WINCH: act, KEEP_ALIVE: '1' })
      worker.kill('SIGWINCH')
      await world.saw({ app: 'did' })
      await world.queue.add('job', {})
      expect(await becomes('/', reason)).toBe(true)
    })
  }

  test('has one port for all children of a manager, and fails for a blocked one', async ({ world }) => {
    const { get, becomes } = await served(world, { JOBS_LIVENESS_TTL: '10m' }, [
      BIN,
      'run',
      '-n',
      '2',
      'test/fixtures/worker.mjs',
    ])
    await until(
      async () =>
        (await get('/metrics')).match(/^heroku_jobs_memory_bytes\{dyno="box",pid="\d+"\} \d+$/gm)?.length === 2,
    )
    expect((await get('/metrics')).match(/^# TYPE heroku_jobs_busy gauge$/gm)).toHaveLength(1)
    await world.running({ spin: 'free' })
    await becomes('/', /^500 Not alive: process \d: its event loop is blocked/)
    world.open('free')
    await becomes('/', /^200/)
  })

  test('on Heroku starts the usual restart, but not while Redis is out', async ({ world }) => {
    await world.withWorkers(1, { ...SERVER, JOBS_LIVENESS_RESTART: 'on' })
    const { port } = await world.saw({ event: 'liveness' })
    await world.server.down()
    world.open('sick')
    await world.saw(/Cannot use Redis/)
    expect(await (await fetch(`http://127.0.0.1:${port}/`)).text()).toMatch(/app's own check failed/)
    // A command that takes a while, during which several checks fail.
    await world.cli('doctor')
    expect(world.calls()).toEqual([])
    await world.server.up()
    await world.heroku.boots[0].exited
    expect(world.lines({ event: 'restart' })[0]).toMatchObject({ cause: 'liveness' })
  })
})
