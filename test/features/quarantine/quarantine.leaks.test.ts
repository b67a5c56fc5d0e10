import { Queue } from 'bullmq'
import { describe, expect } from 'vitest'
import { quarantine } from '../../../src/index.js'
import { test, until, WORKER } from '../../support/world.js'

describe.concurrent('quarantine', () => {
  async function routed(world, listed) {
    await world.withWorkers(
      1,
      { JOBS_QUARANTINE: listed },
      { processes: { worker: WORKER, sick: `env QUEUE=work-quarantine ${WORKER}` } },
    )
    const queue = quarantine(new Queue('work', { connection: { url: world.server.url } }), {
      quarantine: listed,
      redisUrl: world.server.url,
      appName: 'example',
    })
    world.cleanUps.push(() => queue.close())
    await until(() => world.redis.exists(world.store.keys.queues))
    return queue
  }

  test('routes listed names with their data and options, and follows the commands with no restart', async ({
    world,
  }) => {
    const queue = await routed(world, ' resize ; ;')
    const jobs = await queue.addBulk([
      { name: 'resize', data: { n: 1 }, opts: { priority: 2, jobId: 'mine' } },
      { name: 'mail', data: {} },
    ])
    expect(jobs.map(({ name, queueName }) => `${name} ${queueName}`)).toEqual(['resize work-quarantine', 'mail work'])
    expect((await world.ok('quarantine:add mail')).stdout).toMatch(
      /In quarantine: mail, resize[\s\S]*Warning: No worker takes jobs from "work-quarantine"/,
    )
    await until(async () => (await queue.add('mail', {})).queueName === 'work-quarantine')

    expect((await world.ok('quarantine:remove resize --json')).json).toMatchObject({ names: ['mail'], movedBack: 1 })
    await world.saw({ app: 'finished', id: 'mine', queue: 'work' })
    expect(await queue.getJob('mine')).toMatchObject({ data: { n: 1 }, opts: { priority: 2 } })
    expect((await queue.add('resize', {})).queueName).toBe('work')

    await world.heroku.scale('sick', 1)
    await world.saw({ app: 'finished', name: 'mail', dyno: 'sick.1' })
    await world.registered(2)
    expect((await world.ok('quarantine --json')).json).toMatchObject({
      queues: [{ workedBy: ['sick.1'] }],
      warnings: [],
    })
  })

  test('says that nothing routes a job until a running process does, and names the queue that runs it', async ({
    world,
  }) => {
    await world.withWorkers(1, {}, { processes: { worker: 'node test/fixtures/monitored.mjs' } })
    const warnings = async (words = 'quarantine') => (await world.ok(`${words} --json`)).json.warnings
    await until(async () => (await world.redis.zcard(world.store.keys.queues)) === 2)
    expect(await warnings('quarantine:add send')).toEqual([
      expect.stringMatching(/^Nothing routes jobs to quarantine yet.*quarantine\(queue\)/),
    ])
    await world.work({}, { queue: world.queueNamed('mail'), name: 'send' })
    const unrouted = expect.stringMatching(
      /^Nothing routes jobs of "mail" .* "send" will go on running .* "mail-quarantine"\.$/,
    )
    const route = (name) => quarantine(world.queueNamed(name), { redisUrl: world.server.url, appName: 'example' })
    await route('images').add('resize', {})
    expect(await warnings()).toEqual([unrouted])
    expect((await world.cli('doctor --json')).json).toContainEqual({
      check: 'quarantine',
      status: 'warning',
      detail: unrouted,
    })

    const mail = route('mail')
    await until(async () =>
      /^No worker takes jobs from "mail-quarantine", so jobs sent there will wait\.[^"]*$/.test(await warnings()),
    )
    await mail.close()
    await until(async () => /^Nothing routes jobs of "mail"/.test(await warnings()))
  })

  test('is halved by bisect until one name is left', async ({ world }) => {
    const queue = await routed(world, '')
    await queue.addBulk([...'abcde'].map((name) => ({ name, data: {} })))
    await world.saw({ app: 'finished' }, 5)
    let { json } = await world.ok('quarantine:bisect start --json')
    expect(json.candidates.sort()).toEqual([...'abcde'])
    while (!json.culprit)
      ({ json } = await world.ok(`quarantine:bisect ${json.testing.includes('d') ? 'quarantine' : 'main'} --json`))
    expect([json.culprit, (await world.ok('quarantine --json')).json.names]).toEqual(['d', ['d']])
  })

  test('has its queue in jobs:queues once that has jobs, though it has never had a worker', async ({ world }) => {
    await world.withWorkers(1)
    await quarantine(world.queue, { quarantine: 'leak', redisUrl: world.server.url, appName: 'example' }).add(
      'leak',
      {},
    )
    expect(
      await until(async () => (await world.ok('queues --json')).json.find(({ queue }) => queue === 'work-quarantine')),
    ).toMatchObject({
      waiting: 1,
      state: 'no worker',
    })
    expect((await world.ok('quarantine:add le*')).stdout).toMatch(/Warning: "le\*" is not a pattern/)
    expect((await world.ok('quarantine:remove never')).stdout).toMatch(/Warning: "never" was not on the list/)
  })
})
