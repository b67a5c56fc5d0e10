import { once } from 'node:events'
import { connect } from 'node:net'
import { text } from 'node:stream/consumers'
import { describe, expect } from 'vitest'
import { startRouter } from '../../../simulator/router.js'
import { isRunning } from '../../../src/machine/processes.js'
import { BIN, test, until } from '../../support/world.js'

async function site(world, dynos, config = {}, command = 'node test/fixtures/web.mjs') {
  await world.start({ processes: { web: command }, config })
  await world.heroku.scale('web', dynos)
  await world.registered(dynos * Number(config.JOBS_PROCESSES ?? 1))
  await until(() => world.heroku.dynos.every(({ state }) => state === 'up'))
  const router = await startRouter(world.heroku)
  world.cleanUps.push(router.close)
  return async (query = '') => {
    const response = await fetch(`${router.url}/?${query}`)
    return `${response.status} ${await response.text()}`
  }
}

/** Four clients keep asking until `story` ends. Returns the replies that were not 200. */
async function failuresDuring(get, story) {
  let isOver = false
  const replies = []
  const clients = Array.from({ length: 4 }, async () => {
    while (!isOver) replies.push(await get('ms=30'))
  })
  await story().finally(() => (isOver = true))
  await Promise.all(clients)
  expect(replies.length).toBeGreaterThan(4)
  return replies.filter((reply) => !reply.startsWith('200'))
}

describe.concurrent('a web dyno', () => {
  for (const FRAMEWORK of ['express', 'fastify']) {
    test(`with ${FRAMEWORK} fails no request through a memory restart of both dynos`, async ({ world }) => {
      const get = await site(world, 2, { FRAMEWORK, MAX_RSS: '220MB' })
      const old = world.heroku.dynos
      const failures = await failuresDuring(get, async () => {
        await Promise.all(old.map(({ plan }) => fetch(`http://127.0.0.1:${plan.port}/?leakMb=200`)))
        await Promise.all(old.map(({ exited }) => exited))
      })
      expect([failures, old.map(({ exit }) => exit), world.calls().length]).toEqual([[], [0, 0], 2])
    })
  }

  test('on SIGTERM finishes requests, closes idle connections, and gives a WebSocket until the timeout', async ({
    world,
  }) => {
    const get = await site(world, 1, { JOBS_SHUTDOWN_TIMEOUT: '5' })
    const [dyno] = world.heroku.dynos
    const open = async (headers) => {
      const socket = connect(dyno.plan.port, '127.0.0.1').on('error', () => {})
      socket.write(`GET / HTTP/1.1\r\nHost: a\r\n${headers}\r\n`)
      await once(socket, 'data')
      return socket.resume()
    }
    const [idle, upgraded] = [await open(''), await open('Connection: Upgrade\r\nUpgrade: websocket\r\n')]
    const slow = get('gate=request')
    await world.saw({ app: 'started' }, 2)
    await world.heroku.scale('web', 0)
    await until(() => idle.destroyed)
    world.open('request')
    expect([await slow, upgraded.destroyed]).toEqual([`200 done by ${dyno.pid}`, false])
    await dyno.exited
    expect([dyno.exit, world.lines({ event: 'hand-back' }).length]).toEqual([0, 1])
  })

  async function pipelined(world, port, queries) {
    const socket = connect(port, '127.0.0.1').on('error', () => {})
    socket.write(queries.map((query) => `GET /?${query} HTTP/1.1\r\nHost: a\r\n\r\n`).join(''))
    await world.saw({ app: 'started' }, queries.length)
    return socket
  }

  test('forgets the pipelined requests of a client that has gone', async ({ world }) => {
    await site(world, 1, { JOBS_SHUTDOWN_TIMEOUT: '5' })
    const [dyno] = world.heroku.dynos
    const socket = await pipelined(world, dyno.plan.port, ['gate=never', ...Array(12).fill('ms=0')])
    socket.destroy()
    await world.heroku.scale('web', 0)
    await dyno.exited
    expect([dyno.exit, world.lines({ event: 'hand-back' })]).toEqual([0, []])
  })

  test('on SIGTERM answers each pipelined request before it closes the connection', async ({ world }) => {
    await site(world, 1, { JOBS_SHUTDOWN_TIMEOUT: '5' })
    const [dyno] = world.heroku.dynos
    const socket = await pipelined(world, dyno.plan.port, ['gate=request', 'ms=0', 'gate=request'])
    await world.heroku.scale('web', 0)
    await world.saw({ event: 'shutdown' })
    world.open('request')
    expect((await text(socket)).match(/(?<=^Connection: )\S+/gm)).toEqual(['keep-alive', 'keep-alive', 'close'])
    await dyno.exited
    expect([dyno.exit, world.lines({ event: 'hand-back' })]).toEqual([0, []])
  })

  test('counts a request once when both Fastify and its server are guarded', async ({ world }) => {
    const get = await site(
      world,
      1,
      { FRAMEWORK: 'fastify' },
      'node --import heroku-jobs/register test/fixtures/web.mjs',
    )
    const slow = get('gate=request')
    await world.saw({ app: 'started' })
    expect((await world.ok('ps --json')).json).toMatchObject([{ busy: 1, jobs: [{ name: 'GET /' }] }])
    world.open('request')
    await slow
  })

  test('serves on after jobs:quiet, while its worker takes no job', async ({ world }) => {
    const get = await site(world, 1, { WITH_WORKER: '1' })
    const slow = get('gate=request')
    await world.saw({ app: 'started' })
    expect((await world.cli('quiet web.1 --json')).json).toMatchObject([{ outcome: 'quiet' }])
    const job = await world.queue.add('job', {})
    world.open('request')
    expect([await slow, await get(), await job.getState()]).toEqual([
      expect.stringMatching(/^200/),
      expect.stringMatching(/^200/),
      'waiting',
    ])
  })

  test('fails no request through jobs:quiet and jobs:restart', async ({ world }) => {
    const get = await site(world, 2)
    const failures = await failuresDuring(get, async () => {
      expect((await world.cli('quiet web --json')).json).toMatchObject([{ outcome: 'serving' }, { outcome: 'serving' }])
      expect((await world.cli('restart web --json')).json).toMatchObject([
        { outcome: 'restarted' },
        { outcome: 'restarted' },
      ])
    })
    expect(failures).toEqual([])
  })

  test('under the manager, with nothing else to keep it alive, waits for its port', async ({ world }) => {
    await world.start({
      processes: { web: `node ${BIN} run test/fixtures/apps/bare-server.cjs` },
      config: { REDIS_URL: undefined },
    })
    await world.heroku.scale('web', 1)
    const [dyno] = world.heroku.boots
    await until(() => world.lines(/^listening/).length > 0 || !dyno.isAlive)
    expect(await (await fetch(`http://127.0.0.1:${dyno.plan.port}`)).text()).toBe('hello')
  })

  test('under the manager shares its port, and fails no request through a recycle', async ({ world }) => {
    const get = await site(
      world,
      1,
      { JOBS_PROCESSES: '2', MAX_RSS: '220MB', NO_GUARD: '1' },
      `node ${BIN} run test/fixtures/web.mjs`,
    )
    const failures = await failuresDuring(get, async () => {
      const large = Number((await get('leakMb=200')).split(' ').at(-1))
      await until(() => !isRunning(large))
    })
    expect([failures, world.calls()]).toEqual([[], []])
    expect(new Set(world.lines({ app: 'finished' }).map(({ pid }) => pid)).size).toBeGreaterThan(1)
  })
})
