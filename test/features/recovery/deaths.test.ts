// A killed process's jobs. Locks last an hour here, so a job that runs again was returned by us.
import { describe, expect } from 'vitest'
import { startMovableAddress } from '../../../simulator/proxies.js'
import { isRunning } from '../../../src/machine/processes.js'
import { BIN, test, until, WORKER } from '../../support/world.js'

const LOCKS = { WORKER_OPTIONS: '{"lockDuration":3600000,"stalledInterval":3600000}' }
/** As on Heroku, where no dyno sees another's processes. */
const APART = { processes: { worker: `env HOSTNAME=$HEROKU_DYNO_ID ${WORKER}` }, killMs: 3_600_000 }
const MANAGED = { processes: { worker: `node ${BIN} run test/fixtures/worker.mjs` } }
const PERSISTENT = () => ['--appendonly', 'yes', '--appendfsync', 'always']

const noted = (world) => until(async () => (await world.redis.keys('*:lives:*')).length > 0)

async function runningJob(world, config, plan, data = { gate: 'job' }) {
  await world.withWorkers(1, { ...LOCKS, ...config }, plan)
  await noted(world)
  return world.running(data, { name: 'export' })
}

/** Waits until the replacement has looked for the dead this many more times. */
async function looks(world, times) {
  const monitor = await world.redis.monitor()
  let seen = 0
  monitor.on('monitor', (_, [name, key]) => name === 'HVALS' && key.includes(':lives:') && seen++)
  await until(() => seen >= times).finally(() => monitor.disconnect())
}

async function endsInOneRun(world, job) {
  expect(await world.events('death')).toEqual([])
  world.open('job')
  await until(() => job.isCompleted())
  expect(world.lines({ app: 'started', id: job.id })).toHaveLength(1)
}

describe.concurrent('a killed job runs again at once', () => {
  for (const [where, plan] of [
    ['in the next boot', APART],
    ['in a Fir dyno of another name', { ...APART, generation: 'fir' }],
    ["in the manager's next child", MANAGED],
  ]) {
    test(`${where}, as a stall, and the death is recorded`, async ({ world }) => {
      const job = await runningJob(world, {}, plan)
      await world.heroku.scale('worker', 2)
      await world.registered(2)
      world.heroku.dynos[0].signal('SIGUSR1')
      await world.inState(job.line.dyno, 'quiet')
      const bystander = await world.running({ gate: 'job' })
      await world.redis.del('bull:work:events')
      process.kill(job.line.pid, 'SIGKILL')
      await world.saw({ app: 'started', id: job.id }, 2)
      const [death, ...more] = await until(() => world.events('death').then((all) => all.length > 0 && all))
      expect([death, more]).toMatchObject([
        { dyno: job.line.dyno, pid: job.line.pid, bytes: expect.any(Number), jobs: [{ name: 'export', id: job.id }] },
        [],
      ])
      expect(death.message).toMatch(/it used \d+ MB. Returned 1 job at once: "export" \(1\)/)
      expect(await world.queue.getJob(job.id)).toMatchObject({ stalledCounter: 1, attemptsMade: 0 })
      expect((await world.redis.xrange('bull:work:events', '-', '+')).map(([, fields]) => fields.join())).toContain(
        'event,stalled,jobId,1',
      )
      expect(world.lines({ app: 'started', id: bystander.id })).toHaveLength(1)
    })
  }

  test('where its lock ran out before the replacement came', async ({ world }) => {
    const job = await runningJob(world, {}, APART)
    await until(async () => (await world.redis.hvals(world.store.keys.of('lives', 'worker.1')))[0].includes('export'))
    world.heroku.dynos[0].signal('SIGSTOP')
    await world.redis.del(`bull:work:${job.id}:lock`)
    world.heroku.dynos[0].signal('SIGKILL')
    await world.saw({ app: 'started', id: job.id }, 2)
    expect((await world.saw({ event: 'death' })).returned).toBe(1)
  })

  test('only once its sandbox has ended too, under the manager', async ({ world }) => {
    const job = await runningJob(world, { SANDBOX: '1' }, MANAGED)
    process.kill((await world.processes())[0].pid, 'SIGKILL')
    await world.saw({ app: 'started', id: job.id }, 2)
    expect(isRunning(job.line.pid)).toBe(false)
  })
})

describe.concurrent('a job whose run may be alive is left alone', () => {
  test('in an old boot that overlaps its replacement, which is no death', async ({ world }) => {
    const job = await runningJob(world, {}, APART)
    await world.heroku.restart(world.heroku.dynos[0])
    await world.work()
    await endsInOneRun(world, job)
    await world.heroku.boots[0].exited
    await until(async () => (await world.redis.hlen(world.store.keys.of('lives', 'worker.1'))) === 1)
  })

  for (const [what, plan, data, cutsConnections] of [
    ['a stopped process', APART, { gate: 'job' }],
    ['a blocked loop', APART, { block: 'job' }],
    ['a stopped process on the same machine, whose connections are cut', { killMs: 3_600_000 }, { gate: 'job' }, true],
  ]) {
    test(`in ${what}`, async ({ world }) => {
      const job = await runningJob(world, {}, plan, data)
      const [old] = world.heroku.dynos
      if (data.gate) old.signal('SIGSTOP')
      if (cutsConnections)
        await world.redis.client('KILL', 'TYPE', 'pubsub').then(() => world.redis.client('KILL', 'TYPE', 'normal'))
      await Promise.all([looks(world, 1), world.heroku.restart(old)])
      await world.work({ ms: 2000 })
      old.signal('SIGCONT')
      await endsInOneRun(world, job)
    })
  }

  test('in a blocked loop that cannot reconnect after a Redis restart', async ({ world }) => {
    await world.start({ ...APART, config: LOCKS }, PERSISTENT)
    // Redis numbers its connections anew, and the worker's number is not to be met again.
    for (let n = 0; n < 50; n++) await world.redis.duplicate().quit()
    await world.heroku.scale('worker', 1)
    await noted(world)
    const job = await world.running({ block: 'job' })
    await world.server.down().then(() => world.server.up())
    await Promise.all([looks(world, 6), world.heroku.restart(world.heroku.dynos[0])])
    await endsInOneRun(world, job)
  })

  for (const [when, restart] of [
    ['a restart, where only our own connection is cut', (heroku) => heroku.restart(heroku.dynos[0])],
    ['a deploy, where all are', (heroku) => heroku.deploy()],
  ]) {
    test(`in an old boot that cannot say it is stopping, in ${when}`, async ({ world }) => {
      await world.start({ ...APART, config: LOCKS })
      const address = await startMovableAddress(world.server.port)
      const name = when.includes('deploy') ? 'REDIS_URL' : 'JOBS_REDIS_URL'
      world.heroku.config[name] = `redis://127.0.0.1:${address.port}`
      await world.heroku.scale('worker', 1)
      await until(async () =>
        (await world.redis.hvals(world.store.keys.of('lives', 'worker.1')))[0]?.includes('clientId'),
      )
      const job = await world.running({ gate: 'job' })
      address.close()
      world.heroku.config[name] = world.server.url
      await Promise.all([looks(world, 6), restart(world.heroku)])
      expect([await world.events('death'), await job.getState(), world.lines({ app: 'started' }).length]).toEqual([
        [],
        'active',
        1,
      ])
    })
  }

  for (const [what, config, data] of [
    ['a sandbox', { SANDBOX: '1' }, { block: 'job' }],
    ['a program with an environment of its own', {}, { helper: { env: {} }, gate: 'job' }],
    ['a detached program with an environment of its own', {}, { helper: { how: 'deaf' }, gate: 'job' }],
  ]) {
    test(`in ${what} that has outlived its parent, though the death is recorded`, async ({ world }) => {
      await world.start()
      const first = world.local({ ...LOCKS, ...config })
      await noted(world)
      const job = await world.running(data)
      const left = data.helper ? (await world.saw({ app: 'helper' })).helper : job.line.pid
      world.cleanUps.push(() => process.kill(left, 'SIGKILL'))
      // Nothing else ties such a one to its parent.
      if (data.helper?.how)
        await until(async () => (await world.redis.hvals(world.store.keys.of('lives', 'box')))[0].includes(`[${left},`))
      first.kill('SIGKILL')
      world.local({ ...LOCKS, ...config })
      expect((await world.saw({ event: 'death' })).returned).toBe(0)
      expect([await job.getState(), world.lines({ app: 'started' }).length]).toEqual(['active', 1])
    })
  }
})

test('a process that shut down while Redis was out is not said to have died', async ({ world }) => {
  await world.start({}, PERSISTENT)
  await world.heroku.scale('worker', 1)
  await noted(world)
  await world.server.down()
  await world.heroku.scale('worker', 0)
  await world.heroku.boots[0].exited
  await world.server.up()
  await world.heroku.scale('worker', 1)
  expect(await world.saw({ event: /^(death|unheard)$/ })).toMatchObject({ event: 'unheard', level: 'warn' })
})

describe.concurrent('a process whose heap runs out is not said to be killed', () => {
  for (const [where, plan, signs] of [
    ['in the next boot', APART, /its heap held \d+ MB, and V8's limit is/],
    ["in the manager's next child", MANAGED, /it aborted/],
  ])
    test(where, async ({ world }) => {
      await runningJob(world, { NODE_OPTIONS: '--max-old-space-size=96' }, plan, { fillsHeap: true })
      const death = await until(async () => (await world.events('death'))[0])
      expect(death).toMatchObject({ cause: 'heap', message: expect.stringMatching(/JavaScript heap out of memory/) })
      expect(death.message).toMatch(signs)
    })
})
