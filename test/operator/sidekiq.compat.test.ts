import { describe, expect } from 'vitest'
import { listSidekiqs } from '../../src/operator/sidekiq.js'
import { programs } from '../support/optional.js'
import { test, until, WORKER } from '../support/world.js'

const RESTART = ['DELETE /apps/example/dynos/ruby.1']

async function sidekiq(world, gate) {
  // With a timeout under its 2 s fetch, Sidekiq can push a job back to one of its own threads, and then kill that.
  await world.start({ processes: { ruby: 'sidekiq -r ./test/fixtures/sidekiq.rb -c 3 -t 4', worker: WORKER } })
  if (gate)
    await world.redis.lpush(
      'queue:default',
      JSON.stringify({ class: 'GatedJob', args: [gate], jid: 'abc', queue: 'default' }),
    )
  await world.heroku.scale('ruby', 1)
  await until(async () => (await listSidekiqs(world.store))[0]?.busy === (gate ? 1 : 0))
  return world.heroku.dynos[0]
}

describe('a real Sidekiq', { concurrent: true, skip: !programs.Sidekiq }, () => {
  test('shows in ps and queues, and is quieted and stopped beside a Node dyno', async ({ world }) => {
    const dyno = await sidekiq(world, 'job')
    await world.heroku.scale('worker', 1)
    await world.registered(1)
    expect((await world.cli('ps --json')).json).toMatchObject([
      {
        dyno: 'ruby.1',
        pid: dyno.pid,
        state: 'working',
        busy: 1,
        concurrency: 3,
        jobs: [{ name: 'GatedJob', id: 'abc' }],
      },
      { dyno: 'worker.1', state: 'working' },
    ])
    const late = (at) => JSON.stringify({ class: 'GatedJob', jid: 'late', enqueued_at: at })
    // Sidekiq 8 writes milliseconds.
    await world.redis
      .multi()
      .sadd('queues', 'default', 'seconds', 'millis')
      .lpush('queue:seconds', late(Date.now() / 1000 - 3600), late(Date.now() / 1000))
      .lpush('queue:millis', late(Date.now() - 7_200_000))
      .exec()
    const queues = (await world.ok('queues --json')).json.filter(({ library }) => library === 'sidekiq')
    expect(
      queues.map((row) => [
        row.queue,
        row.waiting,
        Math.round(row.latencyMs / 3_600_000),
        row.busy,
        row.slots,
        row.state,
      ]),
    ).toEqual([
      ['default', 0, 0, 1, 3, 'keeping up'],
      ['millis', 1, 2, 0, 0, 'no worker'],
      ['seconds', 2, 1, 0, 0, 'no worker'],
    ])
    const command = world.command('quiet * --json')
    await until(() => command.output.stderr.includes('ruby.1: 1 running job'))
    world.open('job')
    expect(await command.ended).toMatchObject({
      json: [{ outcome: 'quiet' }, { outcome: 'quiet' }],
      stderr: expect.stringMatching(/Sidekiq cannot resume/),
    })
    expect(world.lines({ app: 'finished' })).toHaveLength(1)
    expect((await world.cli('stop * --json')).json).toMatchObject([{ outcome: 'stopped' }, { outcome: 'stopped' }])
  })

  test('writes its stacks on jobs:dump, and is restarted where another dyno would resume', async ({ world }) => {
    await sidekiq(world, 'never')
    expect((await world.cli('dump ruby')).stdout).toMatch(/GatedJob \(default abc\) has run for/)
    await world.saw(/Thread TID/)
    const { code, json } = await world.cli('restart ruby --timeout 200ms --json')
    expect([code, json[0].detail, world.calls()]).toEqual([
      1,
      expect.stringMatching(/cannot resume, so it was restarted/),
      RESTART,
    ])
  })

  test('is rolled by jobs:restart, and restarted by jobs:resume once quiet', async ({ world }) => {
    await sidekiq(world)
    expect((await world.cli('restart ruby --json')).json).toMatchObject([{ outcome: 'restarted' }])
    await world.heroku.boots[0].exited
    expect((await world.cli('resume ruby --json')).json).toMatchObject([{ outcome: 'resumed' }])
    await world.ok('quiet ruby --no-wait')
    expect((await world.cli('resume ruby --json')).json).toMatchObject([{ outcome: 'restarted' }])
    expect(world.calls()).toHaveLength(2)
  })

  test('is never quieted by a hold or for a while, since it could not resume', async ({ world }) => {
    await sidekiq(world)
    for (const words of ['quiet ruby --for 1m', 'hold ruby -- true'])
      expect(await world.cli(words)).toMatchObject({ code: 1, stdout: expect.stringContaining('cannot resume') })
    expect((await world.ok('hold ruby --force -- true')).stderr).toMatch(/Warning: ruby.1 runs Sidekiq/)
    expect((await world.ok('resume ruby --json')).json).toMatchObject([{ detail: 'It was not quiet.' }])
  })

  test('gets the graceful restart on R14', async ({ world }) => {
    const dyno = await sidekiq(world, 'job')
    world.command('watch')
    await until(() => world.heroku.api.sessions.size === 1)
    for (const _ of [1, 2]) world.heroku.logs.write('heroku', 'ruby.1', 'Error R14 (Memory quota exceeded)')
    await until(async () => (await listSidekiqs(world.store))[0].quiet)
    expect(world.calls()).toEqual([])
    world.open('job')
    await dyno.exited
    expect([world.calls(), world.lines({ app: 'finished' }).length]).toEqual([RESTART, 1])
  })

  test('with room under the quota, works on until the job that ran at the alert has ended', async ({ world }) => {
    const dyno = await sidekiq(world, 'job')
    const command = world.command('watch --max-rss 10MB')
    await until(async () => (await world.events('put-off'))[0]?.message.includes('"GatedJob" (abc, '))
    expect(
      await world.redis.exists(world.store.keys.lock('signalled', (await listSidekiqs(world.store))[0].identity)),
    ).toBe(0)
    expect(command.output.stderr).toMatch(/still has free memory/)
    world.open('job')
    await dyno.exited
    expect([world.calls(), world.lines({ app: 'finished' }).length]).toEqual([RESTART, 1])
  })

  test('has a job cut for memory only once', async ({ world }) => {
    await sidekiq(world, 'job')
    world.heroku.config.JOBS_GRACE_TIME = '0'
    const command = world.command('watch')
    await until(() => world.heroku.api.sessions.size === 1)
    const alert = () => world.heroku.logs.write('heroku', 'ruby.1', 'Error R14 (Memory quota exceeded)')
    alert()
    await until(() => command.output.stdout.includes('restarted') && world.lines({ app: 'started' }).length === 2)
    await until(async () => {
      // As if the first episode were long over.
      await world.redis.del(world.store.keys.lock('episode', 'ruby.1'))
      const [now, ...others] = await listSidekiqs(world.store)
      return others.length === 0 && now?.pid === world.heroku.boots[1].pid && now.busy === 1
    })
    alert()
    await until(async () => (await world.events('put-off'))[0]?.message.includes('has been interrupted before'))
    world.open('job')
    await until(() => world.calls().length === 2)
    expect(world.lines({ app: /started|finished/ }).map(({ app }) => app)).toEqual(['started', 'started', 'finished'])
  })

  test('is restarted for the RSS in its heartbeat', async ({ world }) => {
    const dyno = await sidekiq(world)
    const command = world.command('watch --max-rss 10MB')
    await dyno.exited
    expect([world.calls(), command.output.stdout]).toEqual([RESTART, expect.stringMatching(/over --max-rss/)])
  })
})

test('the idle count of a Sidekiq 8 heartbeat from before the order is not trusted', async ({ world }) => {
  await world.start({ processes: { ruby: 'sleep 600' } })
  await world.heroku.scale('ruby', 1)
  const [identity, now] = ['ruby.1:2:abc', Date.now() / 1000]
  const info = JSON.stringify({ hostname: 'ruby.1', pid: 2, started_at: now, identity, version: '8.1.0' })
  await world.redis
    .multi()
    .sadd('processes', identity)
    .hset(identity, { info, concurrency: 5, busy: 0, beat: now, quiet: 'false', rss: 1024 })
    .exec()
  const command = world.command('quiet ruby --json')
  await until(() => command.output.stderr.includes("Sidekiq's next heartbeat"))
  expect(await world.redis.rpop(`${identity}-signals`)).toBe('TSTP')
  await world.redis.hset(identity, { busy: 1, beat: now + 10, quiet: 'true' })
  await until(() => command.output.stderr.includes('1 running job'))
  await world.redis.hset(identity, { busy: 0, beat: now + 20 })
  expect((await command.ended).json).toMatchObject([{ outcome: 'quiet' }])
})
