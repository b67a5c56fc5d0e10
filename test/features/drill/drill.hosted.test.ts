import { describe, expect } from 'vitest'
import { BIN, BLOAT, LIMIT, test, until, WORKER } from '../../support/world.js'

const DRILL = 'drill worker.1 --confirm example'
const STEPS = ['mutex', 'turn', 'quiet', 'idle', 'API call', 'SIGTERM', 'replacement']
/** A memory restart that failed would exit. */
const OLD = { JOBS_MIN_UPTIME: '0' }
const failure = (step, cause, fix, state = 'working') => ({
  code: 1,
  json: { ok: false, failure: { step, cause: expect.stringMatching(cause), fix: expect.stringMatching(fix), state } },
})

describe.concurrent('jobs:drill', () => {
  test("takes a dyno through each step with the app's own token, once confirmed", async ({ world }) => {
    await world.start({ processes: { worker: `${WORKER} & QUEUE=other ${WORKER} & wait; wait` } })
    world.heroku.config.HEROKU_API_TOKEN = world.heroku.api.tokens.make('write')
    await world.heroku.scale('worker', 1)
    await world.registered(2)
    expect(await world.cli('drill worker.1')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/--confirm example/),
    })
    expect(world.lines({ app: 'state' })).toEqual([])

    const jobs = [
      await world.running({ gate: 'job' }),
      await world.running({ gate: 'job' }, { queue: world.queueNamed('other') }),
    ]
    const command = world.command(DRILL)
    await until(() => command.output.stderr.includes('its running jobs'))
    expect(world.calls()).toEqual([])
    world.open('job')
    const { code, stdout } = await command.ended
    expect([code, [...stdout.matchAll(/^ok +(.+?) +[\d.]+ m?s$/gm)].map(([, step]) => step)]).toEqual([0, STEPS])
    expect(stdout).toMatch(/Quota: +1024 MB\nMetadata: on\nDyno id: +changed \(HEROKU_DYNO_ID changed\)/)
    expect([await Promise.all(jobs.map((job) => job.getState())), world.calls().length]).toEqual([
      ['completed', 'completed'],
      1,
    ])
    expect(await world.redis.exists(world.store.keys.quick('worker.1'))).toBe(0)
  })

  for (const [where, plan, learnt] of [
    ['on Fir', { generation: 'fir' }, { idChanged: true, dynoIdChanged: true }],
    ['where ids stay the same', { keepsIds: true }, { idChanged: false, dynoIdChanged: false }],
    ['with no metadata', { features: [] }, { metadata: false, idChanged: true, dynoIdChanged: null }],
    ['under the manager', { processes: { worker: `node ${BIN} run test/fixtures/worker.mjs` } }, { idChanged: true }],
  ]) {
    test(`says what it learnt ${where}`, async ({ world }) => {
      await world.withWorkers(1, { HEROKU_APP_NAME: 'example' }, plan)
      const { json } = await world.ok('drill worker -c example --json')
      expect(json).toMatchObject({ ok: true, learnt, replacement: world.heroku.dynos[0].name })
      expect([json.steps.map(({ step }) => step), world.calls().length]).toEqual([STEPS, 1])
    })
  }

  test('waits for the late SIGTERM of preboot', async ({ world }) => {
    const processes = { web: 'node test/fixtures/web.mjs' }
    await world.start({
      processes,
      features: ['runtime-dyno-metadata', 'preboot'],
      config: { ...OLD, JOBS_SIGTERM_WAIT: '0' },
    })
    await world.heroku.scale('web', 1)
    await world.registered(1)
    const command = world.command('drill web.1 -c example --json')
    await until(() => world.calls(/features\/preboot/).length > 0)
    world.heroku.endPreboot(world.heroku.boots[0])
    expect((await command.ended).json).toMatchObject({ ok: true })
  })

  test('names a scope that is too narrow, leaves the dyno working, and holds back no later restart', async ({
    world,
  }) => {
    await world.start({ config: { ...LIMIT, ...OLD } })
    const { tokens } = world.heroku.api
    const token = tokens.make('write')
    world.heroku.config.HEROKU_API_TOKEN = token
    tokens.refused = /./
    await world.heroku.scale('worker', 1)
    await world.registered(1)
    const result = await world.cli(`${DRILL} --json`)
    expect(result).toMatchObject(failure('API call', /403/, /scope is too narrow.*authorizations:create/))
    expect(result.stdout + result.stderr).not.toContain(token)
    tokens.refused = /oauth/
    expect((await world.work(BLOAT)).line.pid).toBe(world.heroku.boots[0].pid)
    await world.heroku.boots[0].exited
    expect(world.heroku.boots[0].state).toBe('down')
  })

  for (const [why, config, fault, expected] of [
    ['no token', { HEROKU_API_TOKEN: undefined }, undefined, failure('API call', /TOKEN is not set/, /jobs:setup/)],
    ['an expired token', { HEROKU_API_TOKEN: 'old' }, undefined, failure('API call', /401/, /expired/)],
    ['an API that is down', { JOBS_API_RETRY_TIME: '0' }, 503, failure('API call', /503/, /later/)],
    ['no SIGTERM', { JOBS_SIGTERM_WAIT: '200ms' }, 'ignore', failure('SIGTERM', /no SIGTERM/, /ps:restart/)],
    ['a dry run', { JOBS_DRY_RUN: 'on' }, undefined, failure('mutex', /JOBS_DRY_RUN/, /config:unset/)],
    ['a veto', { HOOKS: 'veto' }, undefined, failure('mutex', /shouldRestart/, /operator/)],
  ]) {
    test(`fails for ${why}, and the same process works on`, async ({ world }) => {
      await world.withWorkers(1, { ...OLD, ...config })
      if (fault) world.heroku.api.faults.push({ on: /^DELETE/, kind: fault })
      expect(await world.cli(`${DRILL} --json`)).toMatchObject(expected)
      expect((await world.work()).line.pid).toBe(world.heroku.boots[0].pid)
    })
  }

  test('interrupts no job at the end of the grace time', async ({ world }) => {
    await world.withWorkers(1, { JOBS_GRACE_TIME: '300ms' })
    await world.running({ gate: 'never' })
    expect(await world.cli(`${DRILL} --json`)).toMatchObject(failure('idle', /interrupts none/, /JOBS_GRACE_TIME/))
    expect(world.calls()).toEqual([])
  })

  for (const signal of ['SIGINT', 'SIGKILL']) {
    test(`is called off by ${signal}`, async ({ world }) => {
      await world.withWorkers(1, { MAX_RSS: '85%' })
      const job = await world.running({ gate: 'job' })
      const command = world.command(DRILL)
      await world.inState('worker.1', 'draining')
      command.kill(signal)
      await world.saw({ event: 'drill-over' })
      world.open('job')
      await until(() => job.isCompleted())
      await world.work()
      expect([(await command.ended).code === 0, world.calls()]).toEqual([false, []])
    })
  }

  test('says so when the dyno restarts while Redis is out, and its steps are lost', async ({ world }) => {
    await world.start()
    const ours = await world.secondRedis()
    world.heroku.config.JOBS_REDIS_URL = ours.url
    await world.heroku.scale('worker', 1)
    await world.running({ gate: 'job' })
    await until(async () => (await world.cli('ps --json')).json[0].state === 'working')
    const command = world.command(`${DRILL} --json`)
    await until(() => command.output.stderr.includes('its running jobs'))
    await ours.down()
    world.open('job')
    await world.heroku.boots[0].exited
    await ours.up()
    expect(await command.ended).toMatchObject(failure('idle', /has been replaced.*Redis/, /heroku logs/, 'gone'))
  })

  test('says that a replacement has crashed', async ({ world }) => {
    await world.withWorkers(1)
    world.open('broken')
    expect(await world.cli(`${DRILL} --json`)).toMatchObject(failure('replacement', /crashed/, /heroku logs/, 'gone'))
  })

  test('touches no dyno that is unfit for it', async ({ world }) => {
    await world.withWorkers(2, {}, { processes: { worker: WORKER, clock: 'sleep 600' } })
    await world.heroku.scale('clock', 1)
    await world.ok('quiet worker.1')
    const drill = (dyno) => world.cli(`drill ${dyno} -c example --json`)
    expect(await drill('worker.1')).toMatchObject(failure(null, /is quiet/, /jobs:resume/, 'untouched'))
    expect(await drill('clock.1')).toMatchObject(failure(null, /no guard/, /Add guard/, 'untouched'))
    expect([(await drill('worker')).code, world.calls()]).toEqual([2, []])
  })
})
