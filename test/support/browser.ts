// One Chromium for the calling file's tests, and a page of its own for each.
import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { chromium } from 'playwright-core'
import { afterAll, beforeAll } from 'vitest'
import { programs } from './optional.js'
import { until } from './world.js'

const AXE = readFileSync(createRequire(__filename).resolve('axe-core/axe.min.js'), 'utf8')

export async function startDashboard(world, words = 'dashboard') {
  const command = world.command(words)
  return Object.assign(command, { url: new URL(await until(() => /^http.*\n/.exec(command.output.stdout)?.[0])) })
}

/** The result opens a URL. The page's `faults` are its uncaught errors and its violations of the content policy. */
export function sharedBrowser() {
  let browser
  // A first start on a new machine is slow, and must not use up a test's time.
  beforeAll(async () => {
    const args = ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost']
    if (programs.Chromium) browser = await chromium.launch({ executablePath: programs.Chromium, args })
  })
  afterAll(() => browser?.close())
  return async (world, url, options = {}) => {
    const page = await browser.newPage(options)
    world.cleanUps.push(() => page.close())
    const faults = []
    page
      .on('pageerror', (error) => faults.push(error.message))
      .on('console', (line) => /Content Security Policy/.test(line.text()) && faults.push(line.text()))
    page.setDefaultTimeout(Number(process.env.PATIENCE_MS ?? 60_000))
    await page.goto(String(url))
    return Object.assign(page, { faults })
  }
}

export async function violationsOn(page) {
  await page.evaluate(AXE)
  const { violations, passes } = await page.evaluate('axe.run()')
  if (passes.length === 0) throw new Error('axe checked nothing')
  return violations.map(({ id, nodes }) => `${id}: ${nodes[0].html.slice(0, 200)} ${nodes[0].failureSummary}`)
}

/** Resolves once the page has drawn this many more answers of that route. */
export async function refreshes(page, route, times = 2) {
  for (let n = 0; n < times; n++) await (await page.waitForResponse(new RegExp(`route=${route}`))).finished()
  await page.evaluate(() => new Promise((drawn) => requestAnimationFrame(() => setTimeout(drawn))))
}
