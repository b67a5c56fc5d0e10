// `jobs:hold` and `jobs:quiet --for`.
import { describe, expect } from 'vitest'
import { startMovableAddress } from '../../simulator/proxies.js'
import { isRunning } from '../../src/machine/processes.js'
import { BIN, LIMIT, test, until, WORKER } from '../support/world.js'

/** It says that it runs, and exits with this code once the gate `migrated` opens. */
const migration = (code = 0) => `echo migrating; until [ -e $GATES/migrated ]; do sleep 0.05; done; exit ${code}`
const withRelease = (flags, code) => ({
  processes: { worker: WORKER, release: `node ${BIN} hold worker ${flags} -- sh -c '${migration(code)}'` },
})
const migrating = (command) => until(() => command.output.stdout.includes('migrating'))
const started = (world) => world.lines({ app: 'started' }).length

describe.concurrent('jobs:hold in the release phase', () => {
  for (const generation of ['cedar', 'fir']) {
    test(`drains, holds a dyno that boots meanwhile, and leaves the next job to the new release, on ${generation}`, async ({
      world,
    }) => {
      await world.withWorkers(1, {}, { ...withRelease(''), generation })
      const running = await world.running({ gate: 'job' })
      const deployed = world.heroku.deploy()
      await world.saw({ state: 'draining' })
      const waiting = await world.queue.add('job', {})
      await world.saw(/Waiting for worker.*1 running job/)
      expect(world.lines(/^migrating/)).toEqual([])
      world.open('job')
      await world.saw(/^migrating/)
      // Its queue answers well before our Redis does.
      const slow = await startMovableAddress(world.server.port, 300)
      world.cleanUps.push(slow.close)
      world.heroku.config.JOBS_REDIS_URL = `redis://127.0.0.1:${slow.port}`
      await world.heroku.scale('worker', 2)
      await world.saw({ state: 'draining', level: 'info' }, 2)
      const old = (await world.registered(2)).map(({ pid }) => pid)
      expect([await running.getState(), started(world)]).toEqual(['completed', 1])
      world.open('migrated')
      expect(await deployed).toBe(true)
      expect(old).not.toContain((await world.saw({ app: 'finished', id: waiting.id })).pid)
      expect(world.lines({ state: 'working' })).toEqual([])
    })
  }

  test('holds a dyno that boots meanwhile with an adapter of its own', async ({ world }) => {
    const processes = { ...withRelease('').processes, worker: 'node test/fixtures/own-queue.mjs' }
    await world.withWorkers(1, {}, { processes })
    void world.heroku.deploy()
    await world.saw(/^migrating/)
    await world.redis.rpush('list', '{}')
    const slow = await startMovableAddress(world.server.port, 300)
    world.cleanUps.push(slow.close)
    world.heroku.config.JOBS_REDIS_URL = `redis://127.0.0.1:${slow.port}`
    await world.heroku.scale('worker', 2)
    await until(() => world.lines({ app: 'handed back' }).length + started(world))
    expect([started(world), await world.redis.lrange('list', 0, -1)]).toEqual([0, ['{}']])
    world.open('migrated')
    await world.saw({ app: 'finished' })
  })

  for (const [size, bound] of [
    ['standard-1X', '120 s'],
    ['private-m', '30 min'],
  ]) {
    test(`outlasts the rollout on ${size} dynos, for ${bound} at most`, async ({ world }) => {
      await world.withWorkers(1, {}, { size })
      expect((await world.ok('hold worker')).stdout).toContain(`for ${bound} at most`)
      const [{ holds }] = (await world.ok('ps --json')).json
      expect(holds.some(({ leftMs }) => leftMs > 120_000)).toBe(size === 'private-m')
    })
  }

  test('fails with its command, and the old dynos work again', async ({ world }) => {
    await world.withWorkers(1, {}, withRelease('', 3))
    world.open('migrated')
    expect(await world.heroku.deploy()).toBe(false)
    await world.work()
    expect(world.heroku.boots.map(({ exit }) => exit)).toEqual([undefined, 3])
  })

  for (const [trouble, cause, warning] of [
    [
      'no dynos',
      (world) => world.heroku.scale('worker', 0).then(() => world.heroku.boots[0].exited),
      /No dyno matches "worker"/,
    ],
    ['Redis down', (world) => world.server.down(), /Cannot reach Redis/],
    ['no Redis', (world) => delete world.heroku.config.REDIS_URL, /Cannot read the config|REDIS_URL/],
  ]) {
    test(`blocks no deploy for ${trouble}, unless it is strict`, async ({ world }) => {
      await world.withWorkers(1, {}, withRelease('--timeout 1 --strict'))
      world.open('migrated')
      await cause(world)
      expect([await world.heroku.deploy(), world.lines(/^migrating/), world.lines(warning).length]).toEqual([
        false,
        [],
        1,
      ])
      Object.assign(world.heroku.processes, withRelease('--timeout 1').processes)
      expect([await world.heroku.deploy(), world.lines(/^migrating/).length]).toEqual([true, 1])
      expect(world.lines(warning)[1].msg).toMatch(/^Warning: /)
    })
  }

  test('fails at its timeout and names the jobs, unless it is forced', async ({ world }) => {
    await world.withWorkers(1, {}, withRelease('--timeout 1'))
    world.open('migrated')
    await world.running({ gate: 'never' }, { name: 'export' })
    expect([await world.heroku.deploy(), world.lines(/^migrating/)]).toEqual([false, []])
    expect(world.lines(/still waiting for 1 running job: "export" \(1, /)).toHaveLength(1)
    await world.work()
    Object.assign(world.heroku.processes, withRelease('--timeout 1 --force').processes)
    expect([await world.heroku.deploy(), world.lines(/^migrating/).length]).toEqual([true, 1])
  })

  test('finds its workers by --app where the release dyno has no metadata', async ({ world }) => {
    const release = `env -u HEROKU_APP_NAME node ${BIN} hold '*' --app example --strict`
    await world.withWorkers(1, {}, { processes: { worker: WORKER, release } })
    expect(await world.heroku.deploy()).toBe(true)
    expect([world.lines(/^worker.1 +held/).length, world.calls(/config-vars/)]).toEqual([1, []])
  })
})

describe.concurrent('jobs:hold', () => {
  test('lets the dynos go when it is interrupted or killed', async ({ world }) => {
    await world.withWorkers(1)
    for (const [signal, code] of [
      ['SIGTERM', 143],
      ['SIGKILL', null],
    ]) {
      const command = world.command(['hold', 'worker', '--', 'sh', '-c', 'echo migrating; exec sleep 60'])
      await migrating(command)
      await world.inState('worker.1', 'draining')
      process.kill(signal === 'SIGKILL' ? -command.pid : command.pid, signal)
      expect((await command.ended).code).toBe(code)
      await world.work()
    }
  })

  test('ends all that its command has started before it lets go, when it alone is signalled', async ({ world }) => {
    await world.start()
    const command = world.command([
      'hold',
      'worker',
      '--force',
      '--',
      "sh -c 'echo migrating $$; exec sleep 60' && echo seeded",
    ])
    await migrating(command)
    command.kill('SIGTERM')
    await until(() => command.exitCode !== null)
    expect([command.exitCode, isRunning(Number(/\d+/.exec(command.output.stdout)[0]))]).toEqual([143, false])
  })

  test('keeps them quiet after a success until its time is up or a resume, and no later boot', async ({ world }) => {
    await world.withWorkers(1)
    expect((await world.ok('hold worker --for 1h --json -- echo --help')).json).toMatchObject([{ outcome: 'held' }])
    await world.heroku.scale('worker', 2)
    expect((await world.work()).line.dyno).toBe('worker.2')
    await world.inState('worker.1', 'draining')
    await world.ok('resume worker.1')
    await world.inState('worker.1', 'working')
    await world.ok('hold worker.1 --for 1')
    await world.saw({ state: 'working', dyno: 'worker.1', level: 'info' }, 2)
  })

  test('puts the dynos of the release that its command made to work at once', async ({ world }) => {
    await world.withWorkers(1)
    const command = world.command(['hold', 'worker', '--for', '1h', '--', migration()])
    await migrating(command)
    await world.heroku.deploy()
    await world.saw({ state: 'draining', level: 'info' }, 2)
    world.open('migrated')
    expect((await command.ended).code).toBe(0)
    await world.work()
  })

  test('runs nothing for a typo, a dyno with no guard or a forgotten --, and names a missing program', async ({
    world,
  }) => {
    await world.withWorkers(1, {}, { processes: { worker: WORKER, other: 'sleep 60' } })
    await world.heroku.scale('other', 1)
    for (const [words, code, text] of [
      ['hold wroker -- echo ran', 1, /No dyno matches "wroker".* not run/],
      ['hold worker other -- echo ran', 1, /other.1 +no guard/],
      ['hold worker npm run migrate --force', 2, /Put -- before it/],
      ['hold worker --dry-run -- echo ran', 0, /would hold/],
      ['hold worker -- no-such-program', 127, /Cannot run no-such-program/],
    ]) {
      const { stdout, stderr, ...result } = await world.cli(words)
      expect([result.code, stdout + stderr, /^ran/m.test(stdout)]).toEqual([code, expect.stringMatching(text), false])
    }
    await world.work()
  })
})

describe.concurrent('jobs:quiet --for', () => {
  test('ends by itself, and replaces a quiet that lasts', async ({ world }) => {
    await world.withWorkers(1)
    await world.ok('quiet worker')
    await world.ok('quiet worker --for 2s --no-wait')
    await world.work()
    expect(world.lines({ app: 'state' }).map(({ state }) => state)).toEqual(['quiet', 'working'])
  })

  test("holds a manager's next child, keeps a memory restart off, and ends on a resume", async ({ world }) => {
    await world.withWorkers(1, LIMIT, { processes: { worker: `node ${BIN} run test/fixtures/unguarded.cjs` } })
    await world.running({ gate: 'job', thenGrowMb: 220 })
    await world.ok('quiet worker --for 1h --no-wait')
    world.open('job')
    await until(async () => (await world.ok('ps --json')).json[0].rss > 200 * 2 ** 20)
    expect((await world.ok('ps')).stdout).toMatch(/worker.1: Its quiet ends in /)
    const [{ pid }] = await world.processes()
    const job = await world.queue.add('job', {})
    process.kill(pid, 'SIGKILL')
    await until(async () => (await world.processes()).some((one) => one.pid !== pid && one.obeys.length > 0))
    expect([started(world), world.lines({ event: 'recycle' })]).toEqual([1, []])
    await world.ok('resume worker')
    await until(() => job.isCompleted())
  })
})

describe.concurrent('lost data is no resume:', () => {
  const states = (world) => world.lines({ app: 'state' }).map(({ state }) => state)

  for (const [loss, lose] of [
    ['is emptied', (world) => world.redis.flushall()],
    ['restarts', (world) => world.server.down().then(() => world.server.up())],
  ]) {
    for (const [words, state] of [
      ['quiet worker --for 1h', 'quiet'],
      ['hold worker --for 1h', 'draining'],
    ]) {
      test(`${words} lasts until a resume if Redis ${loss}`, async ({ world }) => {
        await world.withWorkers(1)
        await world.ok(words)
        await world.inState('worker.1', state)
        await lose(world)
        await world.registered(1)
        await world.ok('dump worker.1')
        expect(states(world)).toEqual([state])
        await world.ok('resume worker')
        await world.work()
      })
    }
  }

  test('a hold that begins just after Redis was emptied waits for each dyno to report again', async ({ world }) => {
    const processes = {
      worker: WORKER,
      release: `env -u HEROKU_API_TOKEN ${withRelease('--timeout 1').processes.release}`,
    }
    await world.withWorkers(2, { QUEUE_URL: (await world.secondRedis()).url }, { processes })
    const queue = world.queueNamed('work', { connection: { url: world.heroku.config.QUEUE_URL } })
    await world.running({ gate: 'never' }, { queue })
    world.open('migrated')
    await world.redis.flushall()
    expect([await world.heroku.deploy(), world.lines(/^migrating/)]).toEqual([false, []])
    expect(world.lines(/still waiting for 1 running job/)).toHaveLength(1)
  })

  test('hold goes on waiting for a job, and starts none under its command, if Redis is emptied', async ({ world }) => {
    await world.withWorkers(1, { QUEUE_URL: (await world.secondRedis()).url })
    const queue = world.queueNamed('work', { connection: { url: world.heroku.config.QUEUE_URL } })
    await world.running({ gate: 'job' }, { queue })
    const command = world.command(['hold', 'worker', '--', 'sh', '-c', migration(3)], { GATES: world.folder })
    await world.inState('worker.1', 'draining')
    // It cannot say that it is still there.
    world.heroku.dynos[0].signal('SIGSTOP')
    await world.redis.flushall()
    for (let renewals = 0; renewals < 2; renewals++) await until(() => world.redis.del(world.store.keys.holds))
    world.heroku.dynos[0].signal('SIGCONT')
    await world.registered(1)
    expect(command.output.stdout).toBe('')
    world.open('job')
    await migrating(command)
    await queue.add('job', {})
    await world.redis.flushall()
    await world.registered(1)
    expect(started(world)).toBe(1)
    world.open('migrated')
    expect((await command.ended).code).toBe(3)
    await world.saw({ app: 'started' }, 2)
  })
})
