// `jobs:dashboard`, in a real Chromium.
import { request } from 'node:http'
import { Worker } from 'bullmq'
import { describe, expect } from 'vitest'
import { freePort } from '../../simulator/ports.js'
import { recordEvent } from '../../src/core/fleet/events.js'
import { registerQueues } from '../../src/core/fleet/queues.js'
import { refreshes, sharedBrowser, startDashboard, violationsOn } from '../support/browser.js'
import { programs } from '../support/optional.js'
import { BLOAT, LIMIT, test, until, WORKER } from '../support/world.js'

const open = sharedBrowser()
const NASTY = '<img src=x onerror=alert(1)>'

/** They die one after another, in three queues that then have no worker. */
async function deadJobs(world, count) {
  const names = ['a', 'b', 'c']
  const fail = (job) => Promise.reject(new RangeError(`<script>alert(${job.data.n})</script>`))
  const workers = names.map((name) => new Worker(name, fail, { connection: { url: world.server.url } }))
  const queues = names.map((name) => world.queueNamed(name))
  const redis = { host: '127.0.0.1', port: Number(new URL(world.server.url).port), db: 0 }
  await registerQueues(
    world.store,
    names.map((name) => ({ library: 'bullmq', name, prefix: 'bull', redis })),
  )
  for (let n = 1; n <= count; n++) {
    const job = await queues[n % 3].add(n === count ? NASTY : `job-${n}`, { n, note: NASTY })
    await until(() => job.isFailed())
  }
  await Promise.all(workers.map((worker) => worker.close()))
  return async () => (await Promise.all(queues.map((queue) => queue.getFailedCount()))).reduce((a, b) => a + b)
}

describe.concurrent('the server', () => {
  test('needs its token, and refuses other origins and hosts', async ({ world }) => {
    await world.withWorkers(1)
    const url = (await startDashboard(world)).url
    const status = (path, headers = {}, body) =>
      new Promise((resolve) =>
        request(url.origin + path, { headers, method: body ? 'POST' : 'GET' }, (reply) =>
          resolve(reply.resume().statusCode),
        ).end(body),
      )
    const quiet = '{"act":"quiet","subject":"worker.1"}'
    expect(url.hostname).toBe('127.0.0.1')
    expect([
      await status(`${url.pathname}fleet`),
      await status('/fleet'),
      await status('/wrong/act', {}, quiet),
      await status(`${url.pathname}fleet`, { Host: `evil.example:${url.port}` }),
      await status(`${url.pathname}act`, { Origin: 'http://evil.example' }, quiet),
      await status(`${url.pathname}act`, {}, '{"act":"stop"}'),
      await status(`${url.pathname}..%2fserver.js`),
    ]).toEqual([200, 401, 401, 403, 403, 400, 404])
    expect(world.lines({ app: 'state' })).toEqual([])
  })

  test('has each process write its history once for a read of memory', async ({ world }) => {
    await world.withWorkers(1)
    const [[{ id }], url] = [await world.processes(), (await startDashboard(world)).url]
    const channel = world.store.keys.channels.process(id)
    const topics = []
    await world.store.listen(channel, (json) => topics.push(JSON.parse(json).topic))
    const { dynos, leaks } = await (await fetch(`${url.href}memory`)).json()
    await world.redis.publish(channel, '{"topic":"end of the test"}')
    await until(() => topics.includes('end of the test'))
    expect([dynos.length, leaks.processes, topics]).toEqual([1, 1, ['flush', 'end of the test']])
  })
})

describe('the page', { concurrent: true, skip: !programs.Chromium }, () => {
  test('keeps the focus and a selection while its figures change, and Enter acts on the dyno that has the focus', async ({
    world,
  }) => {
    await world.withWorkers(2, {}, { processes: { worker: WORKER, alpha: WORKER } })
    const page = await open(world, (await startDashboard(world)).url)
    const row = page.locator('#processes tr', { hasText: 'worker.2' })
    await row.getByRole('button', { name: 'Quiet' }).focus()
    await row.locator('[data-label="Up"]').evaluate((cell) => getSelection().selectAllChildren(cell))
    const selected = () => page.evaluate(() => getSelection().toString())
    const before = await selected()
    await row.getByRole('button', { name: 'Quiet' }).focus()
    await world.heroku.scale('alpha', 1)
    await page.locator('#processes tr', { hasText: 'alpha.1' }).getByText('working').waitFor()
    await refreshes(page, 'fleet', 1)
    expect([await selected(), before]).toEqual([before, expect.stringMatching(/\d+ m?s/)])

    await page.keyboard.press('Enter')
    await page.locator('button:focus', { hasText: 'Resume' }).waitFor()
    expect(world.lines({ app: 'state' }).map(({ dyno }) => dyno)).toEqual(['worker.2'])
    await page.locator('.message.done', { hasText: 'worker.2' }).waitFor()
    await page.locator('.message').waitFor({ state: 'detached' })
    expect(page.faults).toEqual([])
  })

  test('counts and pages dead jobs, opens one as text, and retries or deletes exactly one', async ({ world }) => {
    await world.withWorkers(1)
    const dead = await deadJobs(world, 45)
    const page = await open(world, (await startDashboard(world)).url)
    const section = page.locator('#dead')
    const names = () => section.locator('.opener').allTextContents()
    await section.getByText('45 jobs, newest first: 15 in a, 15 in b, 15 in c').waitFor()
    expect((await names()).slice(0, 3)).toEqual([NASTY, 'job-44', 'job-43'])
    await section.locator('.opener').first().click()
    expect(await section.locator('pre').allTextContents()).toEqual([
      JSON.stringify({ n: 45, note: NASTY }, null, 2),
      expect.stringMatching(/^RangeError: <script>alert\(45\)<\/script>\n +at /),
    ])
    expect([await page.locator('main img, main script').count(), await violationsOn(page)]).toEqual([0, []])

    const retry = section.locator('tr', { hasText: 'job-44' }).getByRole('button', { name: 'Retry' })
    let answer
    await page.route(/route=act/, async (route) => route.continue(await new Promise((go) => (answer = go))), {
      times: 1,
    })
    await retry.dblclick({ delay: 60 })
    expect([await retry.isDisabled(), await dead()]).toEqual([true, 45])
    ;(await until(() => answer))()
    await retry.waitFor({ state: 'detached' })
    expect(await dead()).toBe(44)

    const questions = []
    page.on('dialog', (dialog) => (questions.push(dialog.message()) === 1 ? dialog.dismiss() : dialog.accept()))
    const remove = section.locator('tr', { hasText: 'job-43' }).getByRole('button', { name: 'Delete' })
    for (let time = 0; time < 2; time++) await remove.click()
    await section.getByText('43 jobs').waitFor()
    expect(questions[0]).toMatch(/^Delete job 15 \("job-43"\) of the queue "b"\? This is permanent/)

    for (const number of [2, 3]) {
      await section.getByRole('button', { name: 'Next' }).click()
      await section.getByText(`Page ${number} of 3`).waitFor()
    }
    expect([await names(), page.faults]).toEqual([['job-3', 'job-2', 'job-1'], []])
  })

  test('says what is unreachable and how old its figures are, dims them, and recovers', async ({ world }) => {
    await world.withWorkers(1)
    const command = await startDashboard(world)
    const page = await open(world, command.url)
    const isDim = () => page.locator('#processes .figures').evaluate((all) => getComputedStyle(all).opacity < 1)
    const hang = { on: /^GET .*dynos$/, kind: 'hang', times: Number.POSITIVE_INFINITY }
    await page.locator('#processes').getByText('working').waitFor()
    for (const [begin, end, text] of [
      [
        () => world.server.signal('SIGSTOP'),
        () => world.server.signal('SIGCONT'),
        /^Redis at .* is not answering\. The figures are \d+ s old/,
      ],
      [() => world.server.down(), () => world.server.up(), /^Cannot reach Redis at .* The figures are \d+ s old/],
      [
        () => world.heroku.api.faults.push(hang),
        () => (hang.times = 0),
        /^Heroku's API is not answering\. Its list of dynos is \d+ s old/,
      ],
      [
        () => command.kill('SIGSTOP'),
        () => command.kill('SIGCONT'),
        /^The dashboard's server is not answering\. The figures are \d+ s old/,
      ],
    ]) {
      await begin()
      await page.locator('#fault', { hasText: text }).waitFor()
      expect([await isDim(), await violationsOn(page)], String(text)).toEqual([true, []])
      await end()
      await page.locator('#fault').waitFor({ state: 'detached' })
      await until(async () => !(await isDim()))
    }
    expect(page.faults).toEqual([])
  })

  test('says what to do when jobs:dashboard has ended, or has started again on the same port', async ({ world }) => {
    await world.withWorkers(1)
    const words = `dashboard --port ${await freePort()}`
    const first = await startDashboard(world, words)
    const page = await open(world, first.url)
    expect(await world.cli(words)).toMatchObject({ code: 1, stderr: expect.stringMatching(/in use.*--port/) })
    first.kill('SIGINT')
    await page.locator('#fault', { hasText: 'If jobs:dashboard has ended, run it again' }).waitFor()
    await startDashboard(world, words)
    await page.locator('#fault', { hasText: 'Open the URL that it printed' }).waitFor()
    await page.reload()
    expect(await page.locator('main p').textContent()).toMatch(/^This address is no longer valid.*Open the URL/)
  })

  test("shows each dyno's last restart, one that is starting, the one nearest its limit, and a failure", async ({
    world,
  }) => {
    const slow = `sh -c 'while [ -e "$GATES/slow" ] && [ ! -e "$GATES/go" ]; do sleep 0.05; done; exec ${WORKER}'`
    await world.withWorkers(2, { ...LIMIT, QUEUE: 'own' }, { processes: { worker: slow } })
    const command = await startDashboard(world)
    const page = await open(world, command.url)
    const cell = (dyno, label) =>
      page
        .locator('#processes tr', { has: page.getByRole('cell', { name: dyno, exact: true }) })
        .locator(`[data-label="${label}"]`)
    page.on('dialog', (dialog) => dialog.accept())
    world.open('slow')
    await world.work(BLOAT, { queue: world.queueNamed('worker.1') })
    await cell('worker.1', 'State').getByText('starting').waitFor()
    world.open('go')
    await cell('worker.1', 'State').getByText('working').waitFor()
    await page.getByRole('button', { name: 'Restart worker.2' }).click()
    await page.locator('.message.done', { hasText: 'worker.2: restarted' }).waitFor()
    for (let n = 0; n < 30; n++)
      await recordEvent(world.store, { at: Date.now(), kind: 'order', message: `Other ${n}` })
    await page.locator('#events').getByText('Other 29').waitFor()
    expect([
      await cell('worker.1', 'Last restart').textContent(),
      await cell('worker.2', 'Last restart').textContent(),
    ]).toEqual([
      expect.stringMatching(/ago: worker\.1 uses \d+ MB, over MAX_RSS/),
      expect.stringMatching(/ago: An operator restarted worker\.2/),
    ])
    const { dynos } = await (await fetch(`${command.url}memory`)).json()
    expect(dynos.map(({ restarts }) => restarts.length)).toEqual([1, 1])

    await world.work({ leakMb: 40 }, { queue: world.queueNamed('worker.2') })
    await page.locator('tr.nearest', { hasText: 'worker.2' }).waitFor()
    world.heroku.api.faults.push({ on: /^DELETE/, kind: 403 })
    await page.getByRole('button', { name: 'Restart worker.1' }).click()
    await page
      .getByRole('alert')
      .getByText(/^Restart worker\.1 failed: .*403/)
      .waitFor()
    expect([await violationsOn(page), page.faults]).toEqual([[], []])
  })

  test("has queue health at the top, and on a phone shows a row's name with its buttons", async ({ world }) => {
    await world.withWorkers(1)
    await deadJobs(world, 3)
    await world.queueNamed('a').add('late', {}, { timestamp: Date.now() - 7_200_000 })
    const viewport = { width: 390, height: 700 }
    const page = await open(world, (await startDashboard(world)).url, { viewport, colorScheme: 'dark' })
    const top = page.locator('section').first()
    await top
      .locator('tr', { hasText: /2 h.*no worker/ })
      .getByRole('button')
      .click()
    await top.getByRole('cell', { name: 'late', exact: true }).waitFor()
    expect(await top.locator('canvas').count()).toBe(1)
    for (const id of ['processes', 'dead']) {
      const row = page.locator(`#${id} tbody tr`).first()
      await row.getByRole('button').last().scrollIntoViewIfNeeded()
      await row.evaluate((element) => element.scrollIntoView({ block: 'center' }))
      for (const part of [row.locator('.head'), row.getByRole('button').last()]) {
        const { x, y, width, height } = await part.boundingBox()
        expect([x >= 0, x + width <= viewport.width, y >= 0, y + height <= viewport.height]).not.toContain(false)
      }
    }
    expect([await page.evaluate('document.documentElement.scrollWidth'), await violationsOn(page)]).toEqual([390, []])
  })
})
