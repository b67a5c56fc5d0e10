import { execFileSync } from 'node:child_process'
import { describe, expect } from 'vitest'
import { BIN, LIMIT, test, until, WORKER } from '../support/world.js'

const outcomes = ({ json }) => json.map(({ dyno, outcome }) => `${dyno} ${outcome}`)
const WITH_CLOCK = { processes: { worker: WORKER, clock: 'sleep 600' } }

describe.concurrent('jobs:ps', () => {
  test('shows each process with its jobs as text, and dynos that have no guard', async ({ world }) => {
    await world.withWorkers(1, LIMIT, WITH_CLOCK)
    world.heroku.api.pageSize = 1
    await world.heroku.scale('clock', 2)
    const name = 'red\x1b[31m\x9b\nname'
    await world.running({ gate: 'never' }, { name })
    const [asJson, asText] = await Promise.all([world.cli('ps --json'), world.cli('ps')])
    expect(asJson.json).toMatchObject([
      { dyno: 'clock.1', state: 'no guard' },
      { dyno: 'clock.2', state: 'no guard' },
      {
        dyno: 'worker.1',
        pid: world.heroku.boots[0].pid,
        state: 'working',
        busy: 1,
        concurrency: 5,
        rss: expect.any(Number),
        jobs: [{ name }],
      },
    ])
    expect(asText.stdout).toMatch(/worker\.1 +\d+ +working +1\/5 +\d+ MB of 180 MB/)
    expect((asText.stdout + asJson.stdout).replaceAll('\n', '')).not.toMatch(/\p{Cc}/u)
  })

  test("shows a command's usage for a wrong flag, also under its name in the plugin", async ({ world }) => {
    await world.start()
    for (const name of ['ps', 'jobs:ps', 'jobs']) {
      const { code, stderr } = await world.cli(`${name} --bad`)
      expect([code, stderr.match(/\$ heroku-jobs \w+|node_modules/g)]).toEqual([2, ['$ heroku-jobs ps']])
    }
  })

  test('finds the app from a git remote, and exits 2 for wrong usage', async ({ world }) => {
    await world.withWorkers(1)
    for (const words of ['init -q', 'remote add staging https://git.heroku.com/example.git'])
      execFileSync('git', words.split(' '), { cwd: world.folder })
    const inRepository = (words) =>
      world.spawn([BIN, ...words.split(' ')], { HEROKU_API_KEY: world.heroku.api.token }, { cwd: world.folder }).ended
    expect((await inRepository('ps -r staging --json')).json).toHaveLength(1)
    for (const words of ['ps -r production', 'quiet', 'quiet worker --timeout soon', 'nonsense'])
      expect((await inRepository(words)).code, words).toBe(2)
    expect(await inRepository('ps -a other')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/config vars of other/),
    })
  })
})

describe.concurrent('jobs:quiet', () => {
  test('waits until the dyno is idle, leaves others alone, and lasts until jobs:resume', async ({ world }) => {
    await world.withWorkers(2, { QUEUE: 'own' })
    const queue = world.queueNamed('worker.1')
    const job = await world.running({ gate: 'job' }, { queue })
    const command = world.command('quiet worker.1 --json')
    await until(() => command.output.stderr.includes('worker.1: 1 running job'))
    world.open('job')
    expect(outcomes(await command.ended)).toEqual(['worker.1 quiet'])
    expect(await job.getState()).toBe('completed')

    const later = await queue.add('job', {})
    await world.work({}, { queue: world.queueNamed('worker.2') })
    expect(await later.getState()).toBe('waiting')
    expect(outcomes(await world.cli('resume worker.1 --json'))).toEqual(['worker.1 resumed'])
    await until(() => later.isCompleted())
    expect((await world.cli('events --json')).json.map(({ order }) => order)).toEqual(['quiet', 'resume'])
  })

  test('exits 1 at the timeout', async ({ world }) => {
    await world.withWorkers(1)
    await world.running({ gate: 'never' })
    expect(await world.cli('quiet worker --timeout 300ms --json')).toMatchObject({
      code: 1,
      json: [{ outcome: 'timed out' }],
    })
  })

  for (const features of [['runtime-dyno-metadata'], []]) {
    test(`does not reach the replacement, ${features.length ? 'with' : 'without'} a dyno id`, async ({ world }) => {
      await world.withWorkers(1, { HEROKU_APP_NAME: 'example' }, { features })
      await world.ok('quiet worker.1')
      await world.heroku.restart(world.heroku.dynos[0])
      await world.heroku.boots[0].exited
      await world.registered(1)
      expect((await world.cli('ps --json')).json).toMatchObject([{ state: 'working' }])
      await world.work()
    })
  }

  test('does nothing for a pattern that matches nothing, and lists what exists', async ({ world }) => {
    await world.withWorkers(1)
    expect(await world.cli('quiet worker.1 wroker')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/"wroker"\. There are: worker\.1/),
    })
    expect(world.lines({ app: 'state' })).toEqual([])
  })
})

describe.concurrent('jobs:stop', () => {
  test('stops each dyno once it is idle, and says that Heroku starts it again', async ({ world }) => {
    await world.withWorkers(2, { QUEUE: 'own' })
    expect(outcomes(await world.cli('stop worker.* --dry-run --json'))).toEqual([
      'worker.1 would stop',
      'worker.2 would stop',
    ])
    expect(world.lines({ app: 'state' })).toEqual([])
    const job = await world.running({ gate: 'job' }, { queue: world.queueNamed('worker.2') })
    const command = world.command('stop worker.* --json')
    await world.heroku.boots[0].exited
    expect(world.calls(/stop$/)).toEqual(['POST /apps/example/dynos/worker.1/actions/stop'])
    world.open('job')
    const result = await command.ended
    expect([result.code, outcomes(result), await job.getState()]).toEqual([
      0,
      ['worker.1 stopped', 'worker.2 stopped'],
      'completed',
    ])
    expect(result.stderr).toMatch(/Heroku starts scaled dynos again/)
  })

  test('keeps a whole type down with --scale-down, and refuses part of one', async ({ world }) => {
    await world.withWorkers(2)
    expect((await world.cli('stop worker.1 --scale-down')).code).toBe(2)
    expect(outcomes(await world.cli('stop worker --scale-down --json'))).toEqual([
      'worker.1 scaled down',
      'worker.2 scaled down',
    ])
    expect([world.heroku.dynos, world.calls(/^(POST|PATCH)/)]).toEqual([[], ['PATCH /apps/example/formation/worker']])
  })

  test('gives up at the timeout and resumes the dyno, unless forced', async ({ world }) => {
    await world.withWorkers(1)
    await world.running({ gate: 'never' })
    expect(await world.cli('stop worker --timeout 300ms --json')).toMatchObject({
      code: 1,
      json: [{ outcome: 'timed out' }],
    })
    await world.work()
    expect(world.calls(/stop$/)).toEqual([])
    expect(await world.cli('stop worker --timeout 300ms --force --json')).toMatchObject({
      code: 0,
      json: [{ outcome: 'stopped' }],
    })
  })

  for (const signal of ['SIGINT', 'SIGKILL']) {
    test(`leaves no dyno quiet when it gets ${signal}`, async ({ world }) => {
      await world.withWorkers(1)
      await world.running({ gate: 'never' })
      const command = world.command('stop worker')
      await world.inState('worker.1', 'draining')
      command.kill(signal)
      expect((await command.ended).code).not.toBe(0)
      await world.work()
      expect(world.calls(/stop$/)).toEqual([])
    })
  }

  test('needs --force for a dyno with no guard, and touches none until then', async ({ world }) => {
    await world.withWorkers(1, {}, WITH_CLOCK)
    await world.heroku.scale('clock', 1)
    expect(outcomes(await world.cli('stop * --json'))).toEqual(['clock.1 no guard', 'worker.1 skipped'])
    expect([world.calls(/stop$/), world.lines({ app: 'state' })]).toEqual([[], []])
    expect(outcomes(await world.cli('stop clock --force --json'))).toEqual(['clock.1 stopped'])
  })

  test("stays inside the API's rate limit when few requests are left", async ({ world }) => {
    await world.start(WITH_CLOCK)
    await world.heroku.scale('clock', 8)
    world.heroku.api.setRemaining(3)
    await world.ok('stop clock --force')
    expect([world.calls(/stop$/).length, world.heroku.api.calls.filter(({ status }) => status === 429)]).toEqual([
      8,
      [],
    ])
  })

  test('puts the dyno back to work when the API refuses', async ({ world }) => {
    await world.withWorkers(1)
    world.heroku.api.faults.push({ on: /stop$/, kind: 403 })
    expect(await world.cli('stop worker --json')).toMatchObject({ code: 1, json: [{ outcome: 'failed' }] })
    await world.work()
  })
})

describe.concurrent('jobs:restart', () => {
  for (const generation of ['cedar', 'fir']) {
    test(`on ${generation}, goes on to the next dyno when the replacement has reported in`, async ({ world }) => {
      await world.withWorkers(2, {}, { generation })
      const { code, json } = await world.cli('restart worker.* --json')
      expect([code, json.map(({ outcome }) => outcome)]).toEqual([0, ['restarted', 'restarted']])
      const story = world
        .lines()
        .flatMap(({ event, app, state }) =>
          event === 'boot' ? 'boot' : app === 'state' && state === 'draining' ? state : [],
        )
      expect(story).toEqual(['boot', 'boot', 'draining', 'boot', 'draining', 'boot'])
    })
  }

  test('halts when a replacement does not come up', async ({ world }) => {
    await world.withWorkers(2)
    world.open('broken')
    const result = await world.cli('restart worker --timeout 3 --json')
    expect([result.code, outcomes(result), world.calls().length]).toEqual([
      1,
      ['worker.1 no replacement', 'worker.2 skipped'],
      1,
    ])
  })

  test('does not restart the replacement after a lost reply', async ({ world }) => {
    await world.withWorkers(1)
    world.heroku.api.faults.push({ on: /^DELETE/, kind: 'lose reply' })
    expect([outcomes(await world.cli('restart worker.1 --json')), world.calls().length]).toEqual([
      ['worker.1 restarted'],
      1,
    ])
  })

  test('off Heroku, has the process exit for its platform to start it again', async ({ world }) => {
    await world.start()
    const first = world.local()
    await world.registered(1)
    const command = world.spawn([BIN, 'restart', 'box', '--json'], {
      REDIS_URL: world.server.url,
      HEROKU_APP_NAME: 'example',
    })
    expect((await first.ended).code).toBe(75)
    world.local()
    expect(outcomes(await command.ended)).toEqual(['box restarted'])
    await world.work()
  })
})
