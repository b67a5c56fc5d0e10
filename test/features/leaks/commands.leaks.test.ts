import { readFileSync } from 'node:fs'
import { describe, expect } from 'vitest'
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
