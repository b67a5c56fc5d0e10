// A Redis user that may not use pub/sub. A refused command is not an empty result.
import { describe, expect } from 'vitest'
import { otherLives } from '../../src/features/recovery/lives.js'
import { BLOAT, LIMIT, test, until, WORKER } from '../support/world.js'

const NO_CHANNELS = '~* resetchannels +@all -@dangerous +info'
const NO_HELLO = ['--rename-command', 'HELLO', '']
const LOCKS = { WORKER_OPTIONS: '{"lockDuration":3600000,"stalledInterval":3600000}' }
/** As on Heroku, where no dyno sees another's processes. */
const APART = { processes: { worker: `env HOSTNAME=$HEROKU_DYNO_ID ${WORKER}` }, killMs: 3_600_000 }

async function asUser(world, rules, { config, settings = [], each = 1, isOnlyOurs, ...plan } = {}) {
  await world.start({ ...plan, config }, () => settings)
  await world.redis.acl('SETUSER', 'app', 'on', '>hunter2', ...rules.split(' '))
  world.heroku.config.REDIS_URL = world.server.url.replace('//', '//app:hunter2@')
  if (isOnlyOurs) world.heroku.config.QUEUE_URL = world.server.url
  await world.heroku.scale('worker', 1)
  await until(async () => (await world.processes()).filter((one) => one.whyUnsubscribed).length === each)
}

const pubSubWarnings = async (world) =>
  (await world.cli('doctor --json')).json.filter(({ detail }) => /pub\/sub/.test(detail))

/** How often a process has read the records of earlier ones, from now on. */
async function countLooks(world) {
  const monitor = await world.redis.monitor()
  world.cleanUps.push(() => monitor.disconnect())
  let looks = 0
  monitor.on('monitor', (_, [name, key]) => name === 'HVALS' && key.includes(':lives:') && looks++)
  return () => looks
}

describe.concurrent('commands work, and the doctor names the permission', () => {
  for (const [what, rules, settings] of [
    ['no channels', NO_CHANNELS],
    ['no pub/sub commands, and no RESP3', '~* &* +@all -@pubsub', NO_HELLO],
  ]) {
    test(`for a user with ${what}`, async ({ world }) => {
      await asUser(world, rules, { settings })
      const job = await world.running({ gate: 'job' }, { name: 'export' })
      expect((await world.ok('ps --json')).json).toMatchObject([{ state: 'working', busy: 1 }])
      expect((await world.ok('dump worker.1 --json')).json).toMatchObject([{ waitingOn: expect.any(Object) }])
      const quiet = world.command('quiet worker.1 --json')
      await world.inState('worker.1', 'quiet')
      world.open('job')
      expect([(await quiet.ended).json, await job.isCompleted()]).toMatchObject([[{ outcome: 'quiet' }], true])
      for (const command of ['resume worker.1', 'quarantine:add slow', 'restart worker.1']) await world.ok(command)
      expect(await pubSubWarnings(world)).toMatchObject([
        {
          status: 'warning',
          detail: expect.stringContaining('NOPERM'),
          fix: expect.stringContaining('&heroku-jobs:*'),
        },
      ])
      expect(world.lines({ level: 'warn', pid: job.line.pid })).toMatchObject([
        { msg: expect.stringContaining('refuses pub/sub') },
      ])
      expect(JSON.stringify(world.lines())).not.toContain('hunter2')
      for (const key of await world.redis.keys('heroku-jobs:*:answers:*'))
        expect(await world.redis.pttl(key)).not.toBe(-1)
    })
  }

  test('until the fix that it gives is made, which needs no restart', async ({ world }) => {
    await asUser(world, NO_CHANNELS)
    const [, rules] = /SETUSER NAME (.*)\.$/.exec((await pubSubWarnings(world))[0].fix)
    await world.redis.acl('SETUSER', 'app', ...rules.replaceAll("'", '').split(' '))
    await until(async () => !(await world.processes())[0].whyUnsubscribed)
    expect(await pubSubWarnings(world)).toEqual([])
    expect((await world.ok('dump worker.1 --json')).json).toMatchObject([{ waitingOn: expect.any(Object) }])
  })
})

describe.concurrent('with no channels', () => {
  test("a memory restart waits for a sibling's job", async ({ world }) => {
    const processes = { worker: `${WORKER} & QUEUE=other ${WORKER} & wait` }
    await asUser(world, NO_CHANNELS, { config: LIMIT, processes, each: 2 })
    const job = await world.running({ gate: 'job' }, { queue: world.queueNamed('other') })
    await world.work(BLOAT)
    await world.inState('worker.1', 'draining')
    expect(world.calls()).toEqual([])
    world.open('job')
    await world.heroku.boots[0].exited
    expect([world.calls().length, await job.isCompleted()]).toEqual([1, true])
  })

  test('and no CLIENT LIST, the job of a blocked process that is being replaced is left to its lock', async ({
    world,
  }) => {
    await asUser(world, NO_CHANNELS, { ...APART, config: LOCKS })
    await until(() => world.redis.hlen(world.store.keys.of('lives', 'worker.1')))
    const job = await world.running({ block: 'job' })
    // A process that was heard of after its replacement started counts as alive, and is not looked at again.
    await until(async () => (await otherLives(world.store, { dyno: 'worker.1' }))[0].ageMs > 1000)
    const looks = await countLooks(world)
    await world.heroku.restart(world.heroku.dynos[0])
    await until(() => looks() >= 6 || world.lines({ event: 'death' }).length > 0)
    world.open('job')
    await until(() => job.isCompleted())
    expect([world.lines({ event: 'death' }), world.lines({ app: 'started', id: job.id }).length]).toEqual([[], 1])
  })

  test('but with CLIENT LIST, a killed job runs again at once', async ({ world }) => {
    await asUser(world, '~* resetchannels +@all', { ...APART, config: LOCKS })
    await until(async () =>
      (await world.redis.hvals(world.store.keys.of('lives', 'worker.1')))[0]?.includes('clientId'),
    )
    const job = await world.running({ gate: 'job' })
    process.kill(job.line.pid, 'SIGKILL')
    expect(await world.saw({ event: 'death' })).toMatchObject({ returned: 1 })
  })

  test('also if it was killed just after a heartbeat, and Redis answers its replacement late', async ({ world }) => {
    await asUser(world, '~* resetchannels +@all', { ...APART, config: LOCKS })
    const job = await world.running({ gate: 'job' })
    await until(async () => (await otherLives(world.store, { dyno: 'worker.1' }))[0]?.jobs.length)
    const looks = await countLooks(world)
    process.kill(job.line.pid, 'SIGKILL')
    await until(async () => (await world.redis.client('PAUSE', 400)) && looks() >= 2)
    expect(await world.saw({ event: 'death' })).toMatchObject({ returned: 1 })
  })
})

test.concurrent('a user with only our keys and no INFO runs commands, and is told what is missing', async ({
  world,
}) => {
  await asUser(world, '~heroku-jobs:* resetchannels +@all -@dangerous', { isOnlyOurs: true })
  expect((await world.ok('quiet worker.1')).stderr).toContain("may not read Sidekiq's keys")
  const fixes = (await world.cli('doctor --json')).json.map(({ fix }) => fix)
  expect(fixes.join()).toMatch(/\+info.*&heroku-jobs/)
})
