import nock from 'nock'
import { afterAll, afterEach, beforeAll, expect, test, vi } from 'vitest'
import { systemClock as clock } from '../../src/base/time.js'
import { callOnce } from '../../src/core/restart/call-once.js'
import { platformOf } from '../../src/platforms/detect.js'
import { HerokuApp } from '../../src/platforms/heroku/app.js'
import { proxyFor } from '../../src/settings/environment.js'
import { MemoryCoordinator, MemoryRedis } from '../simulation/memory-redis.js'

const API = 'http://127.0.0.1:1'
const PATH = '/apps/shop/dynos/worker.1'
const app = () => new HerokuApp({ apiUrl: API, token: 'the-token' }, 'shop')
const boot = { dyno: 'worker.1', boot: 'worker.1/old', startedAt: Date.parse('2020-01-02'), apiId: 'old' }
const dyno = (id) => ({ id, state: 'up', created_at: '2020-01-01T00:00:00Z', updated_at: '2020-01-01T00:00:00Z' })

beforeAll(() => {
  vi.stubEnv('NO_PROXY', '*')
  nock.disableNetConnect()
})
afterEach(() => nock.cleanAll())
afterAll(() => {
  vi.unstubAllEnvs()
  nock.restore()
})

test.each(['', '.', '..', 'a/b', ' ', undefined])(
  'the name %j never reaches a URL, where it could restart the whole app',
  async (name) => {
    const api = nock(API).delete(/.*/).reply(202, {})
    await expect(app().restartDyno(name)).rejects.toThrow(/not a dyno name/)
    expect(api.isDone()).toBe(false)
  },
)

test('after a network error, a DELETE is repeated only if the same boot still runs', async () => {
  for (const [id, isRepeated] of [
    ['new', false],
    ['old', true],
  ]) {
    nock(API)
      .delete(PATH)
      .replyWithError(Object.assign(new Error('reset'), { code: 'ECONNRESET' }))
      .get(PATH)
      .reply(200, dyno(id))
    const second = nock(API).delete(PATH).reply(202, {})
    const coordinator = new MemoryCoordinator(new MemoryRedis(Date.now), { send: async (run) => run() })
    const call = { action: 'restart', boot, origins: () => [], retryMs: 60_000, hasEnded: () => false }
    expect(await callOnce(call, { coordinator, clock, api: platformOf([], app()).api })).toBe('called')
    expect(second.isDone()).toBe(isRepeated)
    nock.cleanAll()
  }
})

test('an error that quotes the token does not pass it on', async () => {
  nock(API)
    .get('/apps/shop/dynos')
    .basicAuth({ user: '', pass: 'the-token' })
    .reply(401, { message: `the-token has expired, in ${btoa(':the-token')}` })
  await expect(app().dynos()).rejects.toThrow("Heroku's API refused the token with 401 (*** has expired, in ***)")
})

test.each([
  ['https://api.heroku.com', { HTTPS_PROXY: 'http://a:1', HTTP_PROXY: 'http://b:2' }, 'a:1'],
  ['https://api.heroku.com', { http_proxy: 'b' }, 'b:8080'],
  ['https://api.heroku.com', { HTTPS_PROXY: 'http://a:80', NO_PROXY: 'example.com,' }, 'a'],
  ['https://api.heroku.com', { HTTPS_PROXY: 'http://a:1', no_proxy: 'localhost, .Heroku.com' }, undefined],
  ['https://api.heroku.com', { HTTPS_PROXY: 'http://a:1', NO_PROXY: '*' }, undefined],
  ['http://127.0.0.1:5', { HTTPS_PROXY: 'http://a:1' }, undefined],
  ['http://127.0.0.1:5', { HTTP_PROXY: 'http://a:1', NO_PROXY: '127.0.0.1:5' }, undefined],
])('the proxy for %s with %j is %s', (url, variables, host) => {
  expect(proxyFor(new URL(url), variables)?.host).toBe(host)
})
