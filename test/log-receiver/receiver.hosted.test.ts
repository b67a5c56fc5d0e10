import { createHash, createHmac, randomUUID } from 'node:crypto'
import { createServer, request } from 'node:http'
import express from 'express'
import fastify from 'fastify'
import { describe, expect } from 'vitest'
import { asFrame } from '../../simulator/logplex.js'
import { freePort, listenOnLoopback } from '../../simulator/ports.js'
import { newOrder, sendOrder } from '../../src/core/fleet/orders.js'
import { logReceiver } from '../../src/log-receiver/index.js'
import { BIN, BLOAT, test, until, WORKER } from '../support/world.js'

const SECRET = 's3cret/+'
const R14 = 'Error R14 (Memory quota exceeded)'
const RESTART = ['DELETE /apps/example/dynos/worker.1']
const BASIC = { Authorization: `Basic ${btoa(`heroku:${SECRET}`)}` }
const frame = (line = {}) => asFrame({ at: new Date(), source: 'heroku', dyno: 'worker.1', message: R14, ...line })

async function receiver(world, options = {}, mount = (handler) => createServer(handler)) {
  const logged = []
  const log = (_fields, message) => logged.push(message)
  const { name: appName, api } = world.heroku
  const handler = logReceiver({
    logSecret: SECRET,
    redisUrl: world.server.url,
    appName,
    apiToken: api.token,
    herokuHost: api.url,
    logger: { info: log, warn: log, error: log },
    ...options,
  })
  const server = await mount(handler)
  const url = `http://127.0.0.1:${await listenOnLoopback(server)}`
  world.cleanUps.push(handler.close, () => server.close().closeAllConnections())
  const post = async (path, body, headers = BASIC) =>
    (await fetch(url + path, { method: 'POST', body, headers })).status
  return { url, post, logged, handler }
}

function signed(body, { secret = SECRET, date = new Date() } = {}) {
  const headers = {
    'Content-Type': 'application/x-www-form-urlencoded',
    Date: date.toUTCString(),
    'X-Le-Nonce': randomUUID(),
  }
  const parts = [
    'POST',
    headers['Content-Type'],
    createHash('md5').update(body).digest('base64'),
    headers.Date,
    '/webhook',
    headers['X-Le-Nonce'],
  ]
  return {
    ...headers,
    Authorization: `LE user:${createHmac('sha1', secret).update(parts.join('\n')).digest('base64')}`,
  }
}
const form = (payload) => new URLSearchParams({ payload: JSON.stringify(payload) }).toString()

describe.concurrent('the log receiver', () => {
  test('gives one graceful restart for an episode that two receivers see often, and only records a late R15', async ({
    world,
  }) => {
    await world.withWorkers(1)
    const receivers = [await receiver(world), await receiver(world)]
    const job = await world.running({ gate: 'job' })
    const [first, late] = [frame(), frame({ message: 'Error R15 (Memory quota vastly exceeded)' })]
    expect(
      await Promise.all(receivers.flatMap(({ post }) => [post('/drain', first), post('/drain', frame() + frame())])),
    ).toEqual([204, 204, 204, 204])
    await world.inState('worker.1', 'draining')
    world.open('job')
    await world.heroku.boots[0].exited
    await world.registered(1)
    await receivers[0].post('/drain', first + late)
    await world.work()
    expect([await job.getState(), world.calls()]).toEqual(['completed', RESTART])
    expect((await world.events('alert')).map(({ message }) => message.split('. ')[1])).toEqual([
      'Ordering its restart.',
      ...Array(2).fill('That boot has ended, so there is nothing to restart.'),
    ])
    expect(await world.events('restart')).toMatchObject([{ cause: 'log' }])
  })

  test("does not lay an old boot's line on the replacement that runs beside it", async ({ world }) => {
    await world.withWorkers(1)
    const { post } = await receiver(world)
    await world.running({ gate: 'never' })
    await world.heroku.restart(world.heroku.dynos[0])
    await until(async () => (await world.processes()).length === 2)
    await post('/drain', frame())
    expect(await world.events('alert')).toMatchObject([{ message: expect.stringMatching(/That boot has ended/) }])
  })

  test('does not lay an alert with no time on a replacement that has just booted', async ({ world }) => {
    await world.withWorkers(1)
    const { post } = await receiver(world)
    const alert = () => post('/webhook', '{"dyno":"worker.1","code":"R14"}')
    await alert()
    await world.heroku.boots[0].exited
    await world.registered(1)
    await alert()
    expect((await world.events('alert')).map(({ message }) => message.split('. ')[1])).toEqual([
      'Ordering its restart.',
      'The alert has no time, and may be about the boot that has just ended.',
    ])
  })

  test('refuses a wrong secret, a garbled body and a huge one, and heeds no line that is not from Heroku', async ({
    world,
  }) => {
    await world.withWorkers(1)
    const { post, logged } = await receiver(world)
    const body = form({ event: { m: `<45>1 ${new Date().toISOString()} heroku worker.1 - - ${R14}` } })
    const forged = [
      frame({ source: 'app' }),
      frame({ source: 'app', message: `é\n${frame()}` }),
      frame({ dyno: 'router' }),
      frame({ dyno: 'router', message: `at=info path="/ heroku worker.1 - ${R14}"` }),
    ]
    expect([
      await post('/drain', frame(), {}),
      await post('/drain', frame(), { Authorization: 'Bearer wrong' }),
      await post(`/drain?secret=${encodeURIComponent(SECRET)}`, frame(), {}),
      await post(`/drain?a=1&secret=${encodeURIComponent(SECRET)}`, frame()),
      await post('/webhook', body, signed(body, { secret: 'wrong' })),
      await post('/webhook', body, signed(body, { date: new Date(0) })),
      await post('/drain', `${frame()}99 <45>1 cut short`),
      await post('/drain', frame(), { ...BASIC, 'Logplex-Msg-Count': '2' }),
      await post('/webhook', '{"dyno":"","code":"R14"}'),
      await post('/drain', frame().repeat(200_000)),
      await post('/drain', forged.join('')),
      await post('/webhook', form({ events: [{ program: 'app/worker.1', message: R14, received_at: new Date() }] })),
    ]).toEqual([401, 401, 401, 401, 401, 401, 400, 400, 400, 413, 204, 200])
    expect([await world.events(), logged]).toEqual([[], []])
    expect(() => logReceiver({ redisUrl: world.server.url })).toThrow(/needs JOBS_LOG_SECRET/)
  })

  test('gives an order that is void once it has run out', async ({ world }) => {
    const [{ boot, id }] = await (await world.withWorkers(1)).processes()
    const [dyno] = world.heroku.dynos
    dyno.signal('SIGSTOP')
    await sendOrder(world.store, boot, newOrder('restart', [id], { cause: { kind: 'log', text: 'is late' } }), 1)
    await world.ok('events')
    dyno.signal('SIGCONT')
    await world.ok('resume worker.1')
    await world.work()
    expect(world.lines({ app: 'state' })).toEqual([])
  })

  test('takes Logentries with its signature, once', async ({ world }) => {
    await world.withWorkers(1)
    const [one, other] = [await receiver(world), await receiver(world)]
    const body = form({ event: { m: `<45>1 ${new Date().toISOString()} heroku worker.1 - - ${R14}` } })
    const headers = signed(body)
    expect([await one.post('/webhook', body, headers), await other.post('/webhook', body, headers)]).toEqual([200, 401])
    await world.heroku.boots[0].exited
  })

  test('takes Papertrail, mounted in Express behind its body parsers', async ({ world }) => {
    await world.withWorkers(1)
    const { post } = await receiver(world, {}, (handler) =>
      createServer(express().use(express.urlencoded()).use('/logs', handler)),
    )
    const body = form({ events: [{ program: 'heroku/worker.1', message: R14, generated_at: new Date() }] })
    expect(
      await post('/logs/webhook', body, {
        ...BASIC,
        'Content-Type': 'application/x-www-form-urlencoded',
      }),
    ).toBe(200)
    await world.heroku.boots[0].exited
  })

  test('takes plain JSON, and a drain sent a byte at a time, mounted in Fastify', async ({ world }) => {
    await world.withWorkers(2)
    const { post, url } = await receiver(
      world,
      {},
      async (handler) => (await fastify().register(handler.fastify, { prefix: '/logs' }).ready()).server,
    )
    expect(await post('/logs/webhook', '{"dyno":"worker.2","code":"R14"}', { Authorization: `Bearer ${SECRET}` })).toBe(
      200,
    )
    const sending = request(
      `${url}/logs/drain`,
      { method: 'POST', headers: { ...BASIC, 'Content-Type': 'application/logplex-1' } },
      (reply) => reply.resume(),
    )
    for (const byte of Buffer.from(frame({ source: 'app', message: '日本語\n🙂' }) + frame()))
      sending.write(Buffer.of(byte))
    sending.end()
    await Promise.all(world.heroku.boots.slice(0, 2).map(({ exited }) => exited))
  })

  test('restarts a dyno with no guard only if its type is opted in', async ({ world }) => {
    await world.start({ processes: { clock: 'sleep 600', web: 'sleep 600' } })
    await Promise.all([world.heroku.scale('clock', 1), world.heroku.scale('web', 1)])
    const { post, handler } = await receiver(world, { restartUnguarded: 'clock' })
    const body = frame({ dyno: 'clock.1' }) + frame({ dyno: 'web.1' })
    await Promise.all([post('/drain', body), post('/drain', body)])
    await handler.settled()
    await post('/drain', frame({ dyno: 'clock.1' }))
    await handler.settled()
    expect(world.calls()).toEqual(['DELETE /apps/example/dynos/clock.1'])
  })

  test('as heroku-jobs listen, acts on runtime metrics from a drain before any R14', async ({ world }) => {
    const port = await freePort()
    const processes = { worker: WORKER, logs: `node ${BIN} listen --host 127.0.0.1 --port ${port}` }
    const features = ['runtime-dyno-metadata', 'log-runtime-metrics']
    await world.withWorkers(
      1,
      { JOBS_LOG_SECRET: SECRET, JOBS_LOG_THRESHOLD: '50%' },
      { processes, features, quotaMb: 380, memoryLogMs: 300 },
    )
    await world.heroku.scale('logs', 1)
    await world.saw(/Listening on port/)
    world.heroku.logs.drains.push(`http://heroku:${encodeURIComponent(SECRET)}@127.0.0.1:${port}/drain`)
    await world.work(BLOAT)
    await world.heroku.boots[0].exited
    expect([world.calls(), world.lines(/Error R14/)]).toEqual([RESTART, []])
  })

  test('is tried by listen --test, and refuses to start with no secret', async ({ world }) => {
    await world.withWorkers(1)
    const env = { REDIS_URL: world.server.url, HEROKU_APP_NAME: 'example' }
    expect(await world.cli('listen --port 0 --host 127.0.0.1', env)).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/JOBS_LOG_SECRET/),
    })
    expect(await world.cli('listen --test worker.1', { ...env, JOBS_LOG_SECRET: SECRET })).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/worker\.1: ordered/),
    })
    await world.heroku.boots[0].exited
  })
})

describe.concurrent('jobs:watch', () => {
  test("restarts on the platform's own R14, after reconnecting", async ({ world }) => {
    await world.withWorkers(1, {}, { quotaMb: 180, memoryLogMs: 300 })
    const { sessions } = world.heroku.api
    const command = world.command('watch')
    ;(await until(() => [...sessions][0])).destroy()
    await until(() => world.calls(/log-sessions/).length === 2 && sessions.size === 1)
    await world.work(BLOAT)
    await world.heroku.boots[0].exited
    command.kill('SIGINT')
    expect([(await command.ended).code, world.calls()]).toEqual([0, RESTART])
  })

  test('only says what it would do with --dry-run', async ({ world }) => {
    await world.withWorkers(1)
    const command = world.command('watch --dry-run')
    await until(() => world.heroku.api.sessions.size === 1)
    world.heroku.logs.write('heroku', 'worker.1', R14)
    await until(() => command.output.stdout.includes('would restart'))
    expect([await world.redis.keys('*orders*'), await world.events()]).toEqual([[], []])
  })
})
