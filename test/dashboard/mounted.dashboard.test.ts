// `dashboard()` from heroku-jobs/dashboard, in an app's own server.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { createRequire } from 'node:module'
import express from 'express'
import Fastify from 'fastify'
import { describe, expect } from 'vitest'
import { sharedBrowser } from '../support/browser.js'
import { programs } from '../support/optional.js'
import { ROOT, test } from '../support/world.js'

const { dashboard } = createRequire(`${ROOT}/package.json`)('heroku-jobs/dashboard')
const open = sharedBrowser()
const QUIET = { act: 'quiet', subject: 'worker.1' }

const APPS = {
  Express: (handler) => createServer(express().use(express.json()).use('/admin/fleet', handler)),
  Fastify: async (handler) => (await Fastify().all('/admin/fleet', handler).ready()).server,
  'node:http': (handler) => createServer(handler),
}

async function mount(world, options, app = APPS.Express) {
  const { server, heroku } = await world.withWorkers(1)
  const given = { redisUrl: server.url, appName: heroku.name, herokuHost: heroku.api.url, apiToken: heroku.api.token }
  const web = await app(dashboard({ ...given, ...options }))
  await once(web.listen(0, '127.0.0.1'), 'listening')
  world.cleanUps.push(() => web.close().closeAllConnections())
  return `http://127.0.0.1:${web.address().port}/admin/fleet`
}

const post = (url, headers) =>
  fetch(`${url}?route=act`, {
    method: 'POST',
    body: JSON.stringify(QUIET),
    headers: { 'Content-Type': 'application/json', ...headers },
  })

test('it refuses to start without authorize, or with a wrong option', () => {
  for (const options of [undefined, {}, { authorize: true }])
    expect(() => dashboard(options)).toThrow(/needs the option authorize/)
  expect(() => dashboard({ authorize: () => true, readOnly: 'false' })).toThrow(/readOnly is true or false/)
  expect(() => dashboard({ authorize: () => true, readonly: false })).toThrow(/unknown option "readonly"/)
})

describe.concurrent('mounted', () => {
  test('it asks on every request, lets in only true, and is read-only by default', async ({ world }) => {
    let answer
    const url = await mount(world, { authorize: async () => answer() })
    const routes = ['', '?route=main.js', '?route=style.css', '?route=status', '?route=jobs', '/quarantine']
    const statuses = async () =>
      [...(await Promise.all(routes.map((route) => fetch(url + route)))), await post(url)].map(({ status }) => status)
    for (const [given, expected] of [
      [() => true, [200, 200, 200, 200, 200, 200, 403]],
      [() => false, Array(7).fill(403)],
      [() => 'yes', Array(7).fill(403)],
      [() => Promise.reject(new Error('a test of a failing authorize')), Array(7).fill(500)],
    ]) {
      answer = given
      expect(await statuses()).toEqual(expected)
    }
    expect(await world.events('order')).toEqual([])
  })

  test('it takes no action from another site', async ({ world }) => {
    const url = await mount(world, { authorize: () => true, readOnly: false })
    const statuses = []
    for (const headers of [
      { 'Content-Type': 'text/plain' },
      { 'Sec-Fetch-Site': 'cross-site' },
      { 'Sec-Fetch-Site': 'same-site' },
      { Origin: 'http://127.0.0.1:1' },
      { Origin: 'null' },
    ])
      statuses.push((await post(url, headers)).status)
    statuses.push((await fetch(`${url}?route=act&act=quiet&subject=worker.1`)).status)
    expect([statuses, await world.events('order')]).toEqual([[403, 403, 403, 403, 403, 404], []])
    expect(await (await post(url, { Origin: new URL(url).origin })).json()).toMatchObject({ ok: true })
  })

  test.skipIf(!programs.Chromium)('read-only, it shows no button that acts', async ({ world }) => {
    const page = await open(world, `${await mount(world, { authorize: () => true })}/`)
    await page.locator('#processes').getByText('working').waitFor()
    await page.getByText('Read-only').waitFor()
    expect(await page.locator('button:not(.opener)').count()).toBe(0)
  })

  for (const [name, app] of Object.entries(APPS))
    test.skipIf(!programs.Chromium)(`in ${name}, its page works until the user is signed out`, async ({ world }) => {
      let isSignedIn = true
      const url = await mount(
        world,
        { authorize: ({ headers }) => isSignedIn && 'host' in headers, readOnly: false },
        app,
      )
      const page = await open(world, url)
      await page.getByRole('button', { name: 'Quiet worker.1' }).click()
      await page.locator('#queues').getByText('workers quiet').waitFor()
      isSignedIn = false
      await page.locator('#fault', { hasText: 'Sign in to the app' }).waitFor()
      expect(page.faults).toEqual([])
    })
})
