import { readFileSync } from 'node:fs'
import { describe, expect } from 'vitest'
import { startHttpProxy, startTlsFront } from '../../simulator/proxies.js'
import { selfSigned } from '../support/certificate.js'
import { programs } from '../support/optional.js'
import { BLOAT, LIMIT, test, until } from '../support/world.js'

const DAY_MS = 86_400_000
const NO_TOKEN = { config: { HEROKU_API_TOKEN: undefined } }
const checks = async (world, name) => (await world.cli('doctor --json')).json.filter(({ check }) => check === name)

describe.concurrent('jobs:setup and jobs:doctor', () => {
  test('take an app from nothing to healthy, after showing the plan', async ({ world }) => {
    await world.start({ features: [], config: { HEROKU_API_TOKEN: undefined } })
    await world.heroku.scale('worker', 1)
    const before = await world.cli('doctor --json')
    expect(before.code).toBe(1)
    expect(before.json.filter(({ status, fix }) => status === 'fault' && fix).map(({ check }) => check)).toEqual([
      'token',
      'metadata',
      'heartbeats',
    ])

    const unconfirmed = await world.cli('setup')
    expect([unconfirmed.code, unconfirmed.stderr, world.calls(/^(POST|PATCH)/)]).toEqual([
      1,
      expect.stringMatching(/MAX_RSS=85%[\s\S]*restarts every dyno/),
      [],
    ])
    const done = await world.ok('setup --confirm example --drain http://127.0.0.1:1/logs')

    const { HEROKU_API_TOKEN: token, JOBS_LOG_SECRET: secret } = world.heroku.config
    expect([done.code, world.heroku.api.tokens.get(token).scope]).toEqual([0, 'write'])
    expect(world.heroku.logs.drains.splice(0)).toEqual([`http://heroku:${secret}@127.0.0.1:1/logs/drain`])
    for (const hidden of [token, secret]) expect(done.stdout + done.stderr).not.toContain(hidden)

    await world.registered(1)
    expect((await world.cli('doctor --json')).json.filter(({ status }) => status !== 'ok')).toEqual([])
    expect((await world.cli('setup --json')).json.steps).toEqual([])
  })

  test('setup offers a limit on uptime, and sets it only when asked', async ({ world }) => {
    await world.start()
    expect((await world.ok('setup --confirm example')).stderr).toContain('--max-uptime 23h')
    expect([world.heroku.config.JOBS_MAX_UPTIME, (await world.cli('setup --max-uptime 23')).code]).toEqual([
      undefined,
      2,
    ])
    await world.ok('setup --max-uptime 23h --confirm example')
    expect([world.heroku.config.JOBS_MAX_UPTIME, (await world.ok('setup')).stderr]).toEqual(['23h', ''])
  })

  test('setup revokes a token that it could not store', async ({ world }) => {
    await world.start({ config: { HEROKU_API_TOKEN: 'expired' } })
    world.heroku.api.faults.push({ on: /^PATCH .*config-vars/, kind: 422 })
    expect([(await world.cli('setup --confirm example')).code, world.heroku.api.tokens.size]).toEqual([1, 1])
  })

  test('setup refuses a token of 8 hours, and shows the expiry of one that lasts', async ({ world }) => {
    await world.start({ ...NO_TOKEN, features: [] })
    const { tokens } = world.heroku.api
    tokens.lastMs = DAY_MS / 3
    expect(await world.cli('setup -c example')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/expires in 8 h.*nothing was changed/),
    })
    expect([tokens.size, world.calls(/^PATCH/)]).toEqual([1, []])
    tokens.lastMs = 365 * DAY_MS
    expect((await world.ok('setup -c example')).stdout).toMatch(/token expires in 365 days, on \d{4}-\d\d-\d\d\.\nDone/)
    expect(await checks(world, 'token')).toMatchObject([{ status: 'ok', detail: expect.stringMatching(/365 days/) }])
  })

  test('the doctor warns 30 days before the token expires, and setup then replaces it', async ({ world }) => {
    await world.start()
    world.heroku.config.HEROKU_API_TOKEN = world.heroku.api.tokens.make('write', 29 * DAY_MS)
    expect(await checks(world, 'token')).toMatchObject([
      { status: 'warning', detail: expect.stringMatching(/29 days/) },
    ])
    expect((await world.ok('setup -c example --json')).json.tokenExpiresAt).toBe(null)
    expect(await checks(world, 'token')).toMatchObject([
      { status: 'ok', detail: expect.stringMatching(/does not expire/) },
    ])
    world.heroku.api.faults.push({ on: /^GET \/oauth/, kind: 403, times: 2 })
    expect((await checks(world, 'token'))[0].detail).toMatch(/Whether it expires is not known/)
  })

  test('do not take a scope that cannot list dynos for an expired token', async ({ world }) => {
    await world.start(NO_TOKEN)
    world.heroku.api.tokens.refused = /^GET|oauth/
    await world.ok('setup -c example')
    expect((await world.ok('setup --json')).json.steps).toEqual([])
    expect(await checks(world, 'token')).toMatchObject([
      { status: 'warning', fix: expect.stringMatching(/jobs:drill/) },
    ])
  })

  test('on Fir, say what works in place of a drain and of runtime metrics', async ({ world }) => {
    await world.start({ generation: 'fir', config: { JOBS_LOG_THRESHOLD: '90%', JOBS_GRACETIME: '5' } })
    expect(await world.cli('setup -c example --drain https://example.com/logs')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/Fir has no HTTPS log drains.*MAX_RSS works/),
    })
    expect(world.calls(/^(POST|PATCH)/)).toEqual([])
    await world.ok('setup -c example')
    expect(world.heroku.config).toMatchObject({ MAX_RSS: '85%', HEROKU_APP_NAME: 'example' })
    expect(await checks(world, 'settings')).toMatchObject([
      { status: 'warning', detail: expect.stringMatching(/JOBS_LOG_THRESHOLD.*Fir/) },
      { status: 'warning', detail: expect.stringMatching(/Did you mean JOBS_GRACE_TIME/) },
    ])
  })
})

describe.concurrent('behind a proxy', () => {
  async function proxied(world, login) {
    const proxy = await startHttpProxy(login)
    world.cleanUps.push(proxy.close)
    return proxy
  }

  test("commands, the log session and a worker's restart go through it, unless NO_PROXY says no", async ({ world }) => {
    const { port, tunnels } = await proxied(world, 'me:p@ss')
    const HTTP_PROXY = `http://me:p%40ss@127.0.0.1:${port}`
    await world.withWorkers(1, { ...LIMIT, HTTP_PROXY })
    expect([(await world.cli('ps', { HTTP_PROXY, NO_PROXY: 'a.example, 127.0.0.1' })).code, tunnels]).toEqual([0, []])
    world.heroku.api.calls.length = 0
    world.command('watch', { http_proxy: HTTP_PROXY })
    await until(() => world.heroku.api.sessions.size === 1)
    await world.work(BLOAT)
    await world.heroku.boots[0].exited
    await until(() => tunnels.length === world.calls(/./).length + 1, 'each call, and the stream, has a tunnel')
    expect(world.calls()).toHaveLength(1)
  })

  test.skipIf(!programs.OpenSSL)(
    'they reach an HTTPS host by HTTPS_PROXY, and check its certificate',
    async ({ world }) => {
      const { port, tunnels } = await proxied(world)
      const { key, cert } = selfSigned(world)
      const { api, config } = (await world.start({ config: LIMIT })).heroku
      const front = await startTlsFront(Number(new URL(api.url).port), {
        key: readFileSync(key),
        cert: readFileSync(cert),
      })
      world.cleanUps.push(front.close)
      api.url = `https://heroku.localhost:${front.port}`
      const untrusting = { HEROKU_HOST: api.url, HTTPS_PROXY: `http://127.0.0.1:${port}` }
      const { code, stderr } = await world.cli('ps', untrusting)
      expect([code, stderr, api.calls]).toEqual([1, expect.stringMatching(/through the proxy.*certificate/), []])

      tunnels.length = 0
      const env = { ...untrusting, NODE_EXTRA_CA_CERTS: cert }
      Object.assign(config, env)
      await world.heroku.scale('worker', 1)
      world.command('watch', env)
      await until(() => api.sessions.size === 1)
      await world.work(BLOAT)
      await world.heroku.boots[0].exited
      await until(() => tunnels.length === api.calls.length + 1, 'each call, and the stream, has a tunnel')
      expect(world.calls()).toHaveLength(1)
    },
  )

  test("a refusal is named as the proxy's, and its password is not shown", async ({ world }) => {
    const { port } = await proxied(world, 'me:right')
    await world.start()
    for (const [HTTP_PROXY, error] of [
      [`me:hunter2@127.0.0.1:${port}`, /the proxy at 127\.0\.0\.1:\d+ answered 407/],
      ['http://me:hunter2@127.0.0.1:9', /through the proxy at 127\.0\.0\.1:9 /],
      ['socks5://me:hunter2@127.0.0.1:9', /HTTP_PROXY is not a URL that starts with http/],
    ]) {
      const { code, stderr } = await world.cli('ps', { HTTP_PROXY })
      expect([code, stderr, stderr.includes('hunter2')]).toEqual([1, expect.stringMatching(error), false])
    }
  })
})
