// Heroku's ways that a plain restart does not show: preboot, one-off dynos, and ids that may stay the same.
import { describe, expect } from 'vitest'
import { startRouter } from '../../simulator/router.js'
import { BIN, BLOAT, LIMIT, test, until, WORKER } from '../support/world.js'

const WEB = 'node test/fixtures/web.mjs'
const R14 = 'Error R14 (Memory quota exceeded)'
const PREBOOT = ['runtime-dyno-metadata', 'preboot']
/** A process that may exit for a restart, and soon would. */
const HASTY = { ...LIMIT, JOBS_MIN_UPTIME: '0', JOBS_SIGTERM_WAIT: '200ms' }

async function site(world, { config, command = WEB, each = 1, ...plan } = {}) {
  await world.start({ features: PREBOOT, processes: { web: command }, config: { ...HASTY, ...config }, ...plan })
  await world.heroku.scale('web', 1)
  await world.registered(each)
  await until(() => world.heroku.serving.length === 1)
  const router = await startRouter(world.heroku)
  world.cleanUps.push(router.close)
  return async (query = '') => (await fetch(`${router.url}/?${query}`)).text()
}

async function watching(world, words = 'watch', env = {}) {
  const { sessions } = world.heroku.api
  const before = sessions.size
  const watch = world.command(words, env)
  await until(() => sessions.size > before)
  return {
    ...watch,
    alert(dyno, answer) {
      world.heroku.logs.write('heroku', dyno, R14)
      return until(() => answer.test(watch.output.stdout), `watch says ${answer}`)
    },
  }
}

describe.concurrent('with preboot', () => {
  for (const keepsIds of [false, true]) {
    test(`a web dyno serves until its SIGTERM, on one call${keepsIds ? ', though ids stay the same' : ''}`, async ({
      world,
    }) => {
      const get = await site(world, { keepsIds, config: { WITH_WORKER: '1' } })
      const [old] = world.heroku.boots
      await get('leakMb=150')
      await world.saw({ event: 'serving-on' })
      await world.registered(2)
      await (await watching(world)).alert('web.1', /has ended|already accepted/)
      expect(await get()).toBe(`done by ${old.pid}`)
      world.heroku.endPreboot(old)
      await old.exited
      await until(() => world.heroku.serving.length === 1)
      await world.work()
      expect([old.exit, await get(), world.calls().length]).toEqual([0, `done by ${world.heroku.boots[1].pid}`, 1])
    })
  }

  for (const [how, config] of [
    ['', {}],
    [', with no Redis', { JOBS_REDIS_URL: 'redis://127.0.0.1:9' }],
  ]) {
    test(`a worker beside the web process neither ends the dyno nor calls again${how}`, async ({ world }) => {
      const get = await site(world, { config, command: `${WORKER} & ${WEB} & wait; wait`, each: how ? 0 : 2 })
      await world.work()
      world.open('broken')
      await get('leakMb=150')
      await world.saw({ event: 'serving-on' })
      await world.work(BLOAT)
      await world.saw(/Heroku is already replacing it/)
      expect([await get(), world.calls().length]).toEqual([expect.stringMatching(/^done/), 1])
    })
  }

  test('a call whose reply is lost counts as accepted once its replacement has reported in', async ({ world }) => {
    const get = await site(world, { config: { JOBS_API_RETRY_TIME: '9' } })
    world.heroku.api.faults.push({ on: /^DELETE/, kind: 'lose reply' }, { on: /^GET .*web\.1/, kind: 'hang', times: 9 })
    await get('leakMb=150')
    await world.saw({ event: 'serving-on' })
    expect([await get(), world.calls().length]).toEqual([`done by ${world.heroku.boots[0].pid}`, 1])
  })

  for (const [how, plan] of [
    ['', {}],
    [', though ids stay the same', { keepsIds: true }],
    [', with no Redis', { each: 0, config: { REDIS_URL: undefined } }],
  ])
    test(`the old boot of a deploy does not restart its replacement${how}`, async ({ world }) => {
      const get = await site(world, plan)
      // The API's times are in seconds, and clocks differ.
      const { startedAt } = world.heroku.boots[0]
      if (plan.each === 0) await until(() => Date.now() - startedAt > 7000)
      await world.heroku.setConfig({ NEW: '1' })
      await world.registered(2 * (plan.each ?? 1))
      await get('leakMb=150')
      await world.saw(/Heroku is already replacing it/)
      expect([await get(), world.calls()]).toEqual([`done by ${world.heroku.boots[0].pid}`, []])
    })

  test("an operator's call and the dyno's own do not add up", async ({ world }) => {
    const get = await site(world, { bootMs: 600_000 })
    await world.ok('stop web.1')
    await get('leakMb=150')
    await world.saw(/Heroku is already replacing it/)
    expect((await world.ok('stop web.1')).stdout).toMatch(/already replacing it/)
    expect(world.calls(/^(DELETE|POST)/)).toHaveLength(1)
  })

  test('jobs:watch restarts a dyno with no guard once, however long it goes on logging', async ({ world }) => {
    const processes = { web: `node -e "http.createServer().listen(process.env.PORT, '127.0.0.1')"` }
    await world.start({ features: PREBOOT, processes, config: { JOBS_RESTART_UNGUARDED: 'web' } })
    await world.heroku.scale('web', 1)
    await until(() => world.heroku.serving.length === 1)
    await (await watching(world)).alert('web.1', /web\.1: restarted/)
    // Two minutes pass.
    const { keys } = world.store
    await until(async () => (await world.redis.pttl(keys.lock('episode', 'web.1'))) > 10_000)
    await world.redis.del(keys.lock('episode', 'web.1'))
    await world.redis.zincrby(keys.called('web.1'), -120_000, 'web.1')
    await (await watching(world, 'watch --dry-run')).alert('web.1', /already accepted/)
    expect(world.calls()).toHaveLength(1)
  })

  test("jobs:watch does not lay the R14 of a deploy's old boot on the new one", async ({ world }) => {
    await world.start({
      features: PREBOOT,
      processes: { web: WEB },
      config: { JOBS_RESTART_UNGUARDED: 'web', NO_GUARD: '1' },
    })
    await world.heroku.scale('web', 1)
    const watch = await watching(world)
    await world.heroku.setConfig({ NEW: '1' })
    await until(() => world.heroku.dynos[0].state === 'up')
    await watch.alert('web.1', /already accepted|Restarting it/)
    expect(watch.output.stdout).toMatch(/already accepted/)
  })
})

describe.concurrent('a job that is still running as its dyno grows to the quota', () => {
  const LEAK = { leakMb: 210, growMb: 400, stepMb: 0.5, gate: 'never' }

  for (const plan of [{ size: 'private-S' }, { generation: 'fir' }]) {
    test(`is handed back before the kill on ${Object.values(plan)}`, async ({ world }) => {
      await world.withWorkers(1, LIMIT, { quotaMb: 350, ...plan })
      const job = await world.running(LEAK)
      await world.saw(/about to be killed.*Handed back 1 job/)
      await world.saw({ app: 'started', id: job.id }, 2)
      expect([(await world.queue.getJob(job.id)).attemptsMade, world.calls().length]).toEqual([0, 1])
    })
  }

  test('is handed back as the process exits, where onShutdown would outlast the kill', async ({ world }) => {
    await world.withWorkers(1, { ...LIMIT, HOOKS: 'endless' }, { quotaMb: 350, size: 'private-S' })
    const job = await world.running(LEAK)
    const [first] = world.heroku.boots
    await Promise.all([first.exited, world.saw({ app: 'started', id: job.id }, 2)])
    expect([first.exit, world.lastSteps]).toEqual([0, ['onShutdown', 'Handed back']])
  })

  test('is left to finish where the dyno only swaps', async ({ world }) => {
    await world.withWorkers(1, LIMIT, { quotaMb: 350, memoryLogMs: 500 })
    const job = await world.running({ ...LEAK, gate: 'job' })
    await world.saw(/^Error R14/, 3)
    expect(world.calls()).toEqual([])
    world.open('job')
    await until(() => job.isCompleted())
  })
})

describe.concurrent('a one-off dyno', () => {
  for (const [name, config] of [
    ['import.4821', {}],
    ['worker.4821', {}],
    ['import.7', {}],
    ['worker.7', {}],
    ['import-x7k2p', { HEROKU_API_TOKEN: undefined }],
  ]) {
    test(`named ${name} works on over its limit`, async ({ world }) => {
      await world.withWorkers(1, { ...HASTY, ...config, QUEUE: 'own' })
      const dyno = await world.heroku.run(name, WORKER)
      const queue = world.queueNamed(name)
      await world.work(BLOAT, { queue })
      await world.saw({ event: 'one-off' })
      await world.work({}, { queue })
      expect((await world.ok(`restart ${name} --json`)).json).toMatchObject([{ outcome: 'skipped' }])
      expect([dyno.isAlive, world.calls()]).toEqual([true, []])
    })
  }

  test('is not killed by its watchdog, nor restarted for an R14', async ({ world }) => {
    await world.start({ config: { ...HASTY, JOBS_WATCHDOG: '200ms', JOBS_WATCHDOG_LIMIT: '300ms' } })
    const dyno = await world.heroku.run('import.4821', WORKER)
    const job = await world.running({ block: 'job' })
    await until(() => world.calls(/formation/).length > 0)
    await (await watching(world)).alert('import.4821', /one-off dyno is never restarted/)
    world.open('job')
    await until(() => job.isCompleted())
    expect([dyno.isAlive, world.calls()]).toEqual([true, []])
  })

  test('ends with its script under the manager', async ({ world }) => {
    await world.start()
    const dyno = await world.heroku.run('import.4821', `node ${BIN} run test/fixtures/apps/one-task.cjs`)
    await world.registered(1)
    await world.queue.add('job', {})
    await until(() => !dyno.isAlive || world.lines({ event: 'respawn' }).length > 0)
    expect(dyno.exit).toBe(0)
  })

  test('is not what a scaled type named scheduler is', async ({ world }) => {
    await world.start({ processes: { scheduler: WORKER }, config: LIMIT })
    await world.heroku.scale('scheduler', 1)
    await world.work(BLOAT)
    await until(() => world.calls().length > 0)
    expect(world.calls()).toEqual(['DELETE /apps/example/dynos/scheduler.1'])
  })
})

describe.concurrent('where a replacement keeps its ids', () => {
  test('it joins no quiet or drain of the boot before, and is seen to report in', async ({ world }) => {
    await world.withWorkers(1, {}, { keepsIds: true })
    await world.ok('quiet worker.1')
    expect((await world.cli('restart worker.1 --timeout 30 --json')).json).toMatchObject([{ outcome: 'restarted' }])
    await world.work()
    expect(world.lines({ app: 'state', pid: world.heroku.boots[1].pid })).toEqual([])
  })

  test('an R14 gives one restart, its turn is freed, and the next boot can restart too', async ({ world }) => {
    await world.withWorkers(1, LIMIT, { keepsIds: true })
    await (await watching(world)).alert('worker.1', /Ordering its restart/)
    await world.heroku.boots[0].exited
    await world.work()
    await until(async () => !(await world.redis.exists(world.store.keys.turns('worker'))))
    expect(world.lines({ app: 'state', pid: world.heroku.boots[1].pid })).toEqual([])
    await world.work(BLOAT)
    await world.heroku.boots[1].exited
    expect(world.calls()).toHaveLength(2)
  })
})
