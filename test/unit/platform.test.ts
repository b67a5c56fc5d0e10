import nock from 'nock'
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest'
import { HerokuApp } from '../../src/platform/app.js'
import { callUntilAccepted } from '../../src/platform/call-until-accepted.js'

const API = 'http://127.0.0.1:1'
const PATH = '/apps/shop/dynos/worker.1'
const app = () => new HerokuApp({ apiUrl: API, token: 'the-token' }, 'shop')
const boot = { dyno: 'worker.1', startedAt: Date.parse('2020-01-02'), apiId: 'old' }
const dyno = (id) => ({ id, state: 'up', created_at: '2020-01-01T00:00:00Z', updated_at: '2020-01-01T00:00:00Z' })

beforeAll(() => nock.disableNetConnect())
afterEach(() => nock.cleanAll())
afterAll(() => nock.restore())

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
    await callUntilAccepted(app(), boot, { retryMs: 60_000 })
    expect(second.isDone()).toBe(isRepeated)
    nock.cleanAll()
  }
})

test('an error that quotes the token does not pass it on', async () => {
  nock(API)
    .get('/apps/shop/dynos')
    .basicAuth({ user: '', pass: 'the-token' })
    .reply(401, { message: 'the-token has expired' })
  await expect(app().dynos()).rejects.toThrow("Heroku's API refused the token with 401 (*** has expired)")
})
