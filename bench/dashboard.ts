// The dashboard in Chromium: how soon it reports an outage, and how it fares with 100 dynos.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { chromium, type Page } from 'playwright-core'
import { sleep } from '../src/base/time.js'
import { APART, BIN, onStage, report, type Stage, spread } from './support.js'

const DYNOS = 100

async function timeTo(act: () => Promise<unknown>): Promise<number> {
  const startedAt = performance.now()
  await act()
  return (performance.now() - startedAt) / 1000
}

async function outages({ server, heroku }: Stage, page: Page, signal: (name: NodeJS.Signals) => void): Promise<void> {
  const hang = { on: /^GET .*dynos$/, kind: 'hang' as const, times: 0 }
  heroku.api.faults.push(hang)
  const kinds: Record<string, (isOut: boolean) => unknown> = {
    'Redis hangs': (isOut) => server.signal(isOut ? 'SIGSTOP' : 'SIGCONT'),
    "Heroku's API hangs": (isOut) => Object.assign(hang, { times: isOut ? Number.POSITIVE_INFINITY : 0 }),
    "The page's server hangs": (isOut) => signal(isOut ? 'SIGSTOP' : 'SIGCONT'),
  }
  for (const [kind, set] of Object.entries(kinds)) {
    const times: number[] = []
    // Each begins at another point between two of the page's reads.
    for (let round = 0; round < 5; round++) {
      await sleep(3000 + round * 850)
      set(true)
      times.push(await timeTo(() => page.locator('#fault').waitFor()))
      set(false)
      await page.locator('#fault').waitFor({ state: 'detached' })
    }
    report(`${kind}, until the page says so`, spread(times, ' s'), ['10 s', Math.max(...times) < 10])
  }
}

/** `SCREENSHOT=FILE` also saves the page. */
export function dashboard(): Promise<void> {
  return onStage({ processes: { worker: `${APART} node bench/apps/many-queues.mjs` } }, async (stage) => {
    const { heroku } = stage
    Object.assign(heroku.config, { QUEUES: 'work', MAX_RSS: '400MB', JOBS_CHECK_INTERVAL: '5' })
    for (let dynos = 10; dynos <= DYNOS; dynos += 10)
      await heroku.scale('worker', dynos).then(() => stage.registered(dynos))
    const env = { HEROKU_HOST: heroku.api.url, HEROKU_API_KEY: heroku.api.token, HEROKU_APP: heroku.name }
    const command = spawn(process.execPath, [BIN, 'dashboard', '--no-open'], { env })
    const args = ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1']
    const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? '/usr/bin/chromium', args })
    try {
      const [url] = await once(command.stdout, 'data')
      const page = await browser.newPage()
      const last = page.getByRole('button', { name: `Quiet worker.${DYNOS}` })
      const drawn = await timeTo(async () => {
        await page.goto(String(url))
        await Promise.all([last.waitFor(), page.locator('#memory canvas').first().waitFor()])
      })
      report(`${DYNOS} dynos, until all are on the page`, `${drawn.toFixed(1)} s`)
      const resume = page.getByRole('button', { name: `Resume worker.${DYNOS}` })
      report(
        'From a click on Quiet to Resume',
        `${(await timeTo(() => last.click().then(() => resume.waitFor()))).toFixed(1)} s`,
      )
      if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT })
      const callsBefore = heroku.api.calls.length
      await sleep(60_000)
      report('API requests a minute for an open page', String(heroku.api.calls.length - callsBefore))
      await outages(stage, page, (name) => command.kill(name))
    } finally {
      command.kill('SIGKILL')
      await browser.close()
    }
  })
}
