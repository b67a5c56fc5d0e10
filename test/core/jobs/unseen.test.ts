// A process whose jobs we cannot see is never called idle or quiet.
import { describe, expect } from 'vitest'
import { freePort } from '../../../simulator/ports.js'
import { BIN, BLOAT, LIMIT, test, until } from '../../support/world.js'

const boot = (world, config, command = 'node') =>
  world.withWorkers(1, config, { killMs: 200, processes: { worker: `${command} test/fixtures/unseen.mjs` } })
const REFUSED = { code: 1, json: [{ outcome: 'no guard' }] }

describe.concurrent('a process with jobs that cannot be seen', () => {
  test('is treated as having no guard, and says what to add', async ({ world }) => {
    await boot(world, { HOW: 'its own loop' })
    const fix = /Add guard\(worker\), .*wrap\(\)/
    expect((await world.saw({ event: 'unseen' })).msg).toMatch(fix)
    for (const command of ['quiet', 'stop', 'restart'])
      expect(await world.cli(`${command} worker.1 --json`)).toMatchObject(REFUSED)
    world.heroku.dynos[0].signal('SIGUSR1')
    await world.saw(/may go on starting/)
    expect(await world.processes()).toMatchObject([{ state: 'working', idle: false }])
    const [ps, doctor, dump] = await Promise.all(['ps', 'doctor', 'dump worker.1'].map((words) => world.cli(words)))
    for (const { stdout } of [ps, doctor, dump]) expect(stdout).toMatch(fix)
    expect([/worker\.1 +\d+ +no guard/.test(ps.stdout), /No job is running/.test(dump.stdout)]).toEqual([true, false])
    expect([world.lines({ state: 'quiet' }), world.calls(/^(DELETE|POST)/)]).toEqual([[], []])

    expect((await world.cli('stop worker.1 --force --json')).json).toMatchObject([{ outcome: 'stopped' }])
  })

  test('ends its job in its own shutdown when it is recycled, though its health check is all that we find', async ({
    world,
  }) => {
    await boot(world, { ...LIMIT, HOW: 'a health check', NO_GUARD: '1' }, `node ${BIN} run`)
    expect(await world.cli('quiet worker.1 --json')).toMatchObject(REFUSED)
    await world.saw({ event: 'unseen' })
    await world.redis.rpush('list', JSON.stringify({ ...BLOAT, gate: 'job' }))
    expect((await world.saw({ event: 'recycle' })).msg).toMatch(/own SIGTERM handler/)
    const { pid } = await world.saw({ app: 'closing' })
    world.open('job')
    await world.saw({ app: 'closed', pid })
    expect(world.lines({ app: 'finished' })).toMatchObject([{ pid }])
  })

  test('is not hidden by a health check off Heroku, where its process type is known', async ({ world }) => {
    await world.start()
    const env = { HOW: 'a health check', NO_GUARD: '1', PORT: String(await freePort()), JOBS_PROCESS_TYPE: 'jobs' }
    world.local(env, [BIN, 'run', 'test/fixtures/unseen.mjs'])
    await world.registered(1)
    expect(await world.cli('quiet box --json')).toMatchObject(REFUSED)
  })

  test('does not hold up the restart of a sibling', async ({ world }) => {
    const processes = { worker: 'node test/fixtures/unseen.mjs & node test/fixtures/worker.mjs & wait' }
    await world.withWorkers(1, { ...LIMIT, HOW: 'its own loop' }, { processes, each: 2 })
    await world.work(BLOAT)
    await until(() => world.calls().length === 1)
    expect(world.lines({ event: 'grace-over' })).toEqual([])
  })

  test('is not quiet while wrapped jobs go on starting', async ({ world }) => {
    await boot(world, { HOW: 'a wrap that never asks' })
    await world.redis.rpush('list', ...Array(2000).fill('{"ms":20}'))
    const { code, stdout } = await world.cli('quiet worker.1')
    expect([code, stdout]).toEqual([1, expect.stringMatching(/mayTakeJob\(\)/)])
  })

  for (const [HOW, fix] of [
    ['a second worker', /worker for "work" is not guarded/],
    ['a worker with no processor', /no processor/],
    ['a method that is gone', /left to it.*BullMQ 5 or later/],
    ['a method that cannot be replaced', /bullmq could not be guarded .*processJob/],
    ['a method that is no longer called', /left to it/],
  ]) {
    test(`is told by ${HOW}`, async ({ world }) => {
      await boot(world, { HOW })
      await world.queue.add('job', { gate: 'job' })
      expect((await world.saw({ event: 'unseen' })).msg).toMatch(fix)
      await until(async () => (await world.processes())[0].unseen)
      expect(await world.cli('quiet worker.1 --json')).toMatchObject(REFUSED)
      world.open('job')
      if (HOW.startsWith('a method')) expect((await world.saw({ app: 'guarded' })).stalls).toBe(1)
    })
  }
})

test.concurrent('a server that is closed in a slow shutdown is not said to be missing', async ({ world }) => {
  await world.start()
  // The clock is set past the time in which a worker may still come.
  const script = `const { uptime } = process
    process.on('SIGTERM', () => (process.uptime = () => uptime() + 60))
    const onShutdown = () => require('node:timers/promises').setTimeout(1500)
    require('heroku-jobs').guard(require('node:http').createServer().listen(0, '127.0.0.1'), { onShutdown })`
  const server = world.local({}, ['-e', script])
  await world.registered(1)
  server.kill()
  await server.ended
  expect(world.lines({ event: 'unseen' })).toEqual([])
})

test('an adapter whose quiet fails is not called quiet', async ({ world }) => {
  await world.withWorkers(1, { QUIET_FAILS: '1' }, { processes: { worker: 'node test/fixtures/own-queue.mjs' } })
  expect((await world.cli('quiet worker.1 --json')).json).toMatchObject([
    { ok: false, detail: expect.stringContaining('In list, quiet() failed: no connection') },
  ])
})
