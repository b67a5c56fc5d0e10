import { readFileSync } from 'node:fs'
import { Queue } from 'bullmq'
import { describe, expect } from 'vitest'
import { quarantine } from '../../../src/index.js'
import { sharedBrowser, startDashboard } from '../../support/browser.js'
import { programs } from '../../support/optional.js'
import { BLOAT, test, until, WORKER } from '../../support/world.js'

const LEAKER = '<b>thumbnail</b>'
const leaky = (world, config) =>
  world.withWorkers(1, config, { processes: { worker: 'node test/fixtures/leaky.mjs', other: WORKER } })
/** A holder may name the job before its size is known. */
const named = (world) =>
  until(async () => (await world.ok('leaks --watch 8s --json')).json.suspects.find(({ bytes }) => bytes > 0))

describe.concurrent('a leak', () => {
  test('is named by jobs:leaks, also after a restart, and by the next restart itself', async ({ world }) => {
    await leaky(world, { JOBS_LOG_SECRET: 'secret' })
    expect((await world.ok('leaks')).stdout).toMatch(/Too little evidence/)
    expect(await named(world)).toMatchObject({ name: LEAKER, area: 'heap', bytesPerJob: expect.any(Number) })
    await world.ok('restart worker')
    expect((await world.ok('leaks')).stdout).toMatch(/^Job .*\n<b>thumbnail<\/b> +\d+ KB/)
    await world.heroku.boots[0].exited
    await world.cli('listen --test worker.1', { ...world.heroku.config, HEROKU_APP_NAME: 'example' })
    expect(await world.saw({ event: 'restart' })).toMatchObject({
      suspect: LEAKER,
      msg: expect.stringContaining('Top suspect'),
    })

    await world.heroku.setConfig({ NEW: 'release' })
    await until(async () => (await world.processes()).some(({ release }) => release === 'v2'))
    expect((await world.ok('leaks --json')).json).toMatchObject({ release: 'v2', suspects: [] })
  })

  test('is traced to its function by jobs:profile', async ({ world }) => {
    await leaky(world)
    const file = `${world.folder}/out.heapprofile`
    const { holders } = (await world.ok(`profile worker.1 --duration 3 --output ${file} --json`)).json
    expect(holders[0]).toMatchObject({ function: 'rememberForEver', at: expect.stringMatching(/leaky\.mjs:\d+$/) })
    expect(JSON.parse(readFileSync(file, 'utf8')).head.children.length).toBeGreaterThan(0)
  })

  test('is told from bloat by jobs:memory, which names the job and plots the limit', async ({ world }) => {
    await world.withWorkers(1, { MAX_RSS: '500MB' })
    await world.work()
    await until(async () => (await world.ok('memory --json')).json[0]?.trend.kind === 'steady')
    await world.work(BLOAT, { name: 'import' })
    await until(async () => (await world.ok('memory --json')).json[0].trend.kind === 'bloat')
    expect((await world.ok('memory worker')).stdout).toMatch(
      /worker\.1: bloat in buffers[\s\S]*500 MB │╌+ limit[\s\S]*█[\s\S]*while running import \(id \d+, queue work\)[\s\S]*stream/,
    )
  })
})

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
})

const open = sharedBrowser()

test.skipIf(!programs.Chromium)(
  'the dashboard shows a leak as text, and says that nothing routes its job',
  async ({ world }) => {
    await leaky(world, { MAX_RSS: '900MB' })
    await named(world)
    const page = await open(world, (await startDashboard(world)).url)
    await page.locator('#leaks').getByRole('cell', { name: LEAKER, exact: true }).waitFor()
    expect([await page.locator('main b').count(), await page.locator('#memory canvas').count()]).toEqual([0, 1])
    await page.getByRole('button', { name: `Quarantine ${LEAKER}` }).click()
    await page.locator('.message.failed', { hasText: /Not in effect.*Nothing routes jobs/ }).waitFor()
    await page
      .locator('#quarantine')
      .getByText(/Nothing routes jobs.*quarantine\(queue\)/)
      .waitFor()
    expect(page.faults).toEqual([])
  },
)
