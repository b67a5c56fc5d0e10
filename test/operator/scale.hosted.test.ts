// `jobs:scale`
import { describe, expect } from 'vitest'
import { test, until, WORKER } from '../support/world.js'

const OWN = { QUEUE: 'own' }
const runOn = (world, { name }, gate) => world.running({ gate }, { queue: world.queueNamed(name) })
const scalings = (world) => world.calls(/^PATCH/).length

describe.concurrent('jobs:scale', () => {
  test('drains only the dyno that will go, and scales another type up at once', async ({ world }) => {
    await world.withWorkers(2, OWN, { processes: { worker: WORKER, other: 'sleep 60' } })
    const [stays, goes] = world.heroku.dynos
    await world.heroku.run('worker.4821', 'sleep 60')
    await runOn(world, stays, 'never')
    const job = await runOn(world, goes, 'job')
    expect((await world.ok('scale worker=1 other=1 --dry-run --json')).json).toMatchObject([
      { dyno: 'other', outcome: 'would scale up' },
      { dyno: 'worker.2', outcome: 'would scale down' },
    ])
    const command = world.command('scale worker=1 other=1 --json')
    await world.inState('worker.2', 'draining')
    expect([...world.heroku.quantities]).toEqual([
      ['worker', 2],
      ['other', 1],
    ])
    world.open('job')
    expect(await command.ended).toMatchObject({
      code: 0,
      json: [{ outcome: 'scaled up' }, { dyno: 'worker.2', outcome: 'scaled down' }],
    })
    await goes.exited
    expect([await job.getState(), world.lines({ app: 'state', dyno: 'worker.1' })]).toEqual(['completed', []])
  })

  for (const removesLowest of [false, true]) {
    test(`on Fir drains the type, and resumes the ${removesLowest ? 'newer' : 'older'} dyno that stays`, async ({
      world,
    }) => {
      await world.withWorkers(2, OWN, { generation: 'fir', removesLowest })
      const all = world.heroku.dynos
      const jobs = [await runOn(world, all[0], 'first'), await runOn(world, all[1], 'second')]
      const command = world.command('scale worker=1 --json')
      for (const { name } of all) await world.inState(name, 'draining')
      world.open('first')
      await until(() => jobs[0].isCompleted())
      expect(scalings(world)).toBe(0)
      world.open('second')
      const { code, json } = await command.ended
      const [stays] = world.heroku.dynos
      expect([code, json.filter(({ outcome }) => outcome === 'resumed')]).toMatchObject([0, [{ dyno: stays.name }]])
      await world.work({}, { queue: world.queueNamed(stays.name) })
    })
  }

  test('says so and resumes its dyno where Heroku removes another, and then no longer trusts the numbers', async ({
    world,
  }) => {
    await world.withWorkers(3, OWN, { removesLowest: true })
    expect(await world.cli('scale worker=2 --json')).toMatchObject({
      code: 1,
      json: [
        { dyno: 'worker.3', outcome: 'resumed' },
        { dyno: 'worker.1', outcome: 'scaled down', ok: false },
      ],
    })
    await world.inState('worker.3', 'working')
    expect((await world.ok('scale worker=1 --dry-run --json')).json).toMatchObject([
      { outcome: 'would drain' },
      { outcome: 'would drain' },
    ])
  })

  test('scales nothing at the timeout unless forced, and nothing for wrong words', async ({ world }) => {
    await world.withWorkers(1, { JOBS_SHUTDOWN_TIMEOUT: '0' })
    const job = await world.running({ gate: 'never' })
    for (const [words, code] of [
      ['worker', 2],
      ['worker=-1', 2],
      ['worker=0 worker=1', 2],
      ['worker=2 wroker=1', 1],
      ['worker=0 --timeout 0.5', 1],
    ])
      expect([words, (await world.cli(`scale ${words}`)).code]).toEqual([words, code])
    await world.work()
    expect(scalings(world)).toBe(0)
    await world.ok('scale worker=0 --timeout 0.5 --force')
    await until(() => job.isWaiting())
    await world.server.down()
    await world.ok('scale worker=1')
    expect(world.heroku.quantities.get('worker')).toBe(1)
  })
})
