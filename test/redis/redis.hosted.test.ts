// A real redis-server, set up as hosted ones are: with no RESP3, a failover, few connections or little memory.
import { randomBytes } from 'node:crypto'
import { Redis } from 'ioredis'
import { describe, expect } from 'vitest'
import { freePort } from '../../simulator/ports.js'
import { startMovableAddress } from '../../simulator/proxies.js'
import { KB, MB } from '../../src/base/text.js'
import { readEvents, recordEvent } from '../../src/core/fleet/events.js'
import { listProcesses } from '../../src/core/fleet/registry.js'
import { listHistories, readChunks, saveHistory } from '../../src/features/leaks/redis.js'
import { explainFailure } from '../../src/redis/connection.js'
import { Store } from '../../src/redis/store.js'
import { BIN, BLOAT, LIMIT, test, until, WORKER } from '../support/world.js'

const NO_HELLO = ['--rename-command', 'HELLO', '']
const LIVENESS = { JOBS_LIVENESS_RESTART: 'on', JOBS_LIVENESS_TTL: '1500ms' }

const redisChecks = async (world) => (await world.cli('doctor --json')).json.filter(({ check }) => check === 'redis')
const saying = (status, pattern) => expect.objectContaining({ status, detail: expect.stringMatching(pattern) })

function client(world, url) {
  const redis = new Redis(url).on('error', () => {})
  world.cleanUps.push(() => redis.disconnect())
  return redis
}

describe.concurrent('with no RESP3', () => {
  test('heartbeats, commands and turns work, also after Redis restarts', async ({ world }) => {
    await world.start({ config: { ...LIMIT, QUEUE: 'own' } }, () => NO_HELLO)
    await world.heroku.scale('worker', 2)
    await world.registered(2)
    await world.server.down()
    await world.server.up()
    await world.registered(2)
    expect((await world.ok('quiet worker.1 --json')).json).toMatchObject([{ outcome: 'quiet' }])
    await world.ok('resume worker.1')
    expect((await world.ok('ps --json')).json).toMatchObject([{ state: 'working' }, { state: 'working' }])
    expect((await redisChecks(world))[0]).toEqual(saying('ok', /no RESP3/))

    await world.running({ ...BLOAT, gate: 'first' }, { queue: world.queueNamed('worker.1') })
    await world.inState('worker.1', 'draining')
    await world.work(BLOAT, { queue: world.queueNamed('worker.2') })
    await world.saw({ event: 'waiting' })
    world.open('first')
    await until(() => world.calls().length === 2)
  })

  test('a password works, and a wrong one is not shown', async ({ world }) => {
    await world.start()
    const { port } = await world.secondRedis(() => [...NO_HELLO, '--requirepass', 'hunter2'])
    const ps = (password) => world.cli('ps', { JOBS_REDIS_URL: `redis://:${password}@127.0.0.1:${port}` })
    const [right, wrong] = await Promise.all([ps('hunter2'), ps('hunter3')])
    expect([right.code, wrong.stderr]).toEqual([0, expect.stringMatching(/WRONGPASS/)])
    expect(wrong.stderr).not.toMatch(/hunter|Private Space/)
  })
})

describe.concurrent('after a failover', () => {
  /** `urls` name the variables that get the address. */
  async function behindAddress(world, { config = {}, settings = [], command = WORKER }, urls = ['REDIS_URL']) {
    await world.start({ config, processes: { worker: command } }, () => settings)
    const [address, next] = [await startMovableAddress(world.server.port), await world.secondRedis(() => settings)]
    const store = new Store({ url: next.url, app: 'example' })
    world.cleanUps.push(address.close, () => store.close())
    for (const name of urls) world.heroku.config[name] = `redis://127.0.0.1:${address.port}`
    await world.heroku.scale('worker', 1)
    await Promise.all([world.registered(1), world.saw({ app: 'ready' })])
    return {
      address,
      demote: () => world.redis.replicaof('127.0.0.1', next.port),
      move: () => address.moveTo(next.port),
      isBack: () => until(async () => (await listProcesses(store))[0]?.health === 'ok', 'it is on the new primary'),
    }
  }

  for (const [which, settings] of [
    ['a read-only replica', []],
    ['a replica that takes writes, with no RESP3', ['--replica-read-only', 'no', ...NO_HELLO]],
  ]) {
    test(`the guard leaves ${which}, and hears commands again`, async ({ world }) => {
      const redis = await behindAddress(world, { settings })
      await redis.demote()
      if (settings.length === 0) {
        await world.saw(/Cannot use Redis.*it is a replica/)
        expect(await redisChecks(world)).toEqual([saying('fault', /read-only replica/)])
      }
      redis.move()
      await redis.isBack()
      expect((await world.ok('ps --json')).json).toMatchObject([{ dyno: 'worker.1', state: 'working' }])
    })
  }

  const onLibrary = (LIBRARY) => ({ config: { ...LIVENESS, LIBRARY }, command: 'node test/fixtures/conformance.mjs' })
  for (const [whose, plan] of [
    ["the app's shared client", { config: { ...LIVENESS, SHARED_CLIENT: '1' } }],
    ["Bull's client", onLibrary('Bull')],
    ["Bee-Queue's client", onLibrary('Bee-Queue')],
  ]) {
    test(`a worker gets its restart when ${whose} stays on the replica`, async ({ world }) => {
      const redis = await behindAddress(world, plan, ['REDIS_URL', 'QUEUE_URL'])
      redis.move()
      await redis.demote()
      await until(() => world.calls().length > 0)
      expect(world.lines({ event: 'restart' })[0].msg).toMatch(/liveness check.*still on a replica/)
    })
  }

  test('and so does one whose connection has gone silent', async ({ world }) => {
    const config = { ...LIVENESS, SHARED_CLIENT: '1', JOBS_GRACE_TIME: '1' }
    ;(await behindAddress(world, { config }, ['QUEUE_URL'])).address.freeze()
    await until(() => world.calls().length > 0)
    expect(world.lines({ event: 'restart' })[0].msg).toMatch(/is stuck \(no answer\), though Redis is well/)
  })

  test('but not while the address itself leads to the replica', async ({ world }) => {
    const redis = await behindAddress(world, { config: { ...LIVENESS, SHARED_CLIENT: '1' } })
    await redis.demote()
    await world.saw(/Cannot use Redis/)
    const refusals = async () =>
      Number(/errorstat_READONLY:count=(\d+)/.exec(await world.redis.info('errorstats'))?.[1])
    const before = await refusals()
    await until(async () => (await refusals()) > before + 30)
    expect(world.lines({ event: 'restart' })).toEqual([])
  })
})

describe.concurrent('with few connections', () => {
  test('a command and a worker that are turned away name the cap', async ({ world }) => {
    await world.start()
    const full = await world.secondRedis(() => ['--maxclients', '1'])
    await client(world, full.url).ping()
    world.heroku.config.JOBS_REDIS_URL = full.url
    await world.heroku.scale('worker', 1)
    await world.saw(/Cannot use Redis.*has reached maxclients/)
    const { code, stderr } = await world.cli('ps')
    expect([code, stderr]).toEqual([1, expect.stringMatching(/has reached maxclients.*WEB_CONCURRENCY/)])
    expect(stderr).not.toMatch(/EPIPE|Private Space/)
  })

  test('the reason is heard though the event loop is blocked meanwhile', async ({ world }) => {
    const full = await world.secondRedis(() => ['--maxclients', '1'])
    await client(world, full.url).ping()
    const reason = explainFailure(new Error('write EPIPE'), full.url)
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200)
    expect(await reason).toMatch(/has reached maxclients/)
  })

  test('a worker whose first warning had another cause names the cap too, once', async ({ world }) => {
    await world.start()
    const full = await world.secondRedis(() => ['--maxclients', '1'])
    const holder = client(world, full.url)
    await holder.ping()
    const address = await startMovableAddress(await freePort())
    world.cleanUps.push(address.close)
    world.heroku.config.JOBS_REDIS_URL = `redis://127.0.0.1:${address.port}`
    await world.heroku.scale('worker', 1)
    await world.saw(/Cannot use Redis.*hung up at once/)
    address.moveTo(full.port)
    await world.saw(/Cannot use Redis.*has reached maxclients/)
    const refusals = async () => Number(/rejected_connections:(\d+)/.exec(await holder.info('stats'))?.[1])
    const before = await refusals()
    await until(async () => (await refusals()) > before + 2)
    expect(world.lines(/Cannot use Redis.*has reached maxclients/)).toHaveLength(1)
  })

  test('a worker with no room for the second connection of RESP2 names the cap', async ({ world }) => {
    await world.start()
    world.heroku.config.JOBS_REDIS_URL = (await world.secondRedis(() => [...NO_HELLO, '--maxclients', '1'])).url
    await world.heroku.scale('worker', 1)
    expect((await world.saw(/second connection/)).msg).toMatch(/has reached maxclients/)
  })

  test('the doctor compares what the processes need with the cap, before they run too', async ({ world }) => {
    const processes = { worker: `node ${BIN} run test/fixtures/unguarded.cjs` }
    await world.start({ processes, quotaMb: 14_336, size: 'performance-L' }, () => ['--maxclients', '40'])
    world.heroku.quantities.set('worker', 1)
    expect(await redisChecks(world)).toContainEqual(
      saying('fault', /of 40 connections.*28 guarded processes need about 84/),
    )
    world.heroku.quantities.clear()
    world.heroku.config.WEB_CONCURRENCY = '2'
    await world.heroku.scale('worker', 1)
    await world.registered(2)
    expect(await redisChecks(world)).toContainEqual(saying('ok', /^\d+ of 40 connections/))
    world.heroku.quantities.set('worker', 4)
    expect(await redisChecks(world)).toContainEqual(saying('warning', /8 guarded processes.*while a deploy/))
  })
})

describe.concurrent('with little memory', () => {
  const SMALL = ['--maxmemory', '10mb']
  const noise = (bytes) => ({ text: randomBytes(bytes).toString('base64') })

  async function ourBytes({ redis }, command = 'MEMORY') {
    const sizes = (await redis.keys('heroku-jobs:*')).map((key) => redis.call(command, 'USAGE', key, 'SAMPLES', 0))
    return (await Promise.all(sizes)).reduce((sum, bytes) => sum + bytes, 0)
  }

  for (const command of ['MEMORY', 'SIZE']) {
    test(`our keys stay within a tenth${command === 'SIZE' ? ', with no MEMORY command' : ''}, and the oldest history goes first`, async ({
      world,
    }) => {
      await world.start({}, () => [...SMALL, ...(command === 'SIZE' ? ['--rename-command', 'MEMORY', 'SIZE'] : [])])
      let most = 0
      for (let n = 0; n < 150; n++) {
        const owner = { id: `worker.1/${n}`, dyno: 'worker.1', type: 'worker', pid: n }
        for (let chunk = 0; chunk < 3; chunk++) await saveHistory(world.store, owner, noise(4 * KB), noise(10 * KB))
        for (let event = 0; event < 7; event++)
          await recordEvent(world.store, { at: n, kind: 'restart', message: noise(700).text })
        most = Math.max(most, await ourBytes(world, command))
      }
      const pids = (await listHistories(world.store)).map(({ pid }) => pid)
      expect([most <= MB, pids.length > 5, (await readEvents(world.store))[0].at]).toEqual([true, true, 149])
      expect(pids).toEqual(pids.map((_, index) => 149 - index))
      expect(await readChunks(world.store, 'worker.1/149')).toHaveLength(3)
      expect(await redisChecks(world)).toContainEqual(saying('ok', /Our keys take \d+ KB of their budget of 1 MB/))
    })
  }

  const WRITES = {
    history: ({ store }) => saveHistory(store, { id: 'new', dyno: 'worker.1', type: 'worker', pid: 1 }, noise(KB)),
    event: ({ store }) => recordEvent(store, { at: 1, kind: 'restart', message: 'new' }),
  }

  for (const [kind, write] of Object.entries(WRITES)) {
    test(`a Redis that our histories have filled takes jobs again after our next ${kind}`, async ({ world }) => {
      await world.start()
      for (let n = 0; n < 100; n++)
        await saveHistory(
          world.store,
          { id: `old/${n}`, dyno: 'worker.1', type: 'worker', pid: n },
          {},
          noise(110 * KB),
        )
      await world.redis.config('SET', 'maxmemory', '10mb')
      await expect(world.queue.add('refused', {})).rejects.toThrow(/OOM/)

      await write(world)
      await world.queue.add('taken', {})
      const kept = [...(await listHistories(world.store)), ...(await readEvents(world.store))]
      expect(kept.map(({ id, message }) => id ?? message)).toEqual(expect.arrayContaining(['new', 'old/99']))
      expect([(await ourBytes(world)) <= MB, await world.queue.count()]).toEqual([true, 1])
    })
  }

  test('a Redis that the app has filled refuses our write, and loses no history for it', async ({ world }) => {
    await world.start()
    await WRITES.history(world)
    await world.redis.set('theirs', noise(9 * MB).text)
    await world.redis.config('SET', 'maxmemory', '10mb')
    await expect(WRITES.history(world)).rejects.toThrow(/OOM/)
    expect(await listHistories(world.store)).toHaveLength(1)
  })

  test('an interrupted job with no room for its copy is still listed and retried whole', async ({ world }) => {
    await world.start({ config: { SANDBOX: '1', JOBS_MAX_INTERRUPTIONS: '1' } }, () => SMALL)
    await world.heroku.scale('worker', 1)
    const jobs = []
    for (const n of [1, 2, 3]) {
      jobs.push(await world.queue.add('poison', { kill: true, ...noise(225 * KB) }))
      await world.saw({ event: 'interrupted' }, n)
    }
    expect(world.lines(/too little space left in Redis for a copy/)).toHaveLength(2)
    expect((await ourBytes(world)) <= MB).toBe(true)
    await until(async () => (await world.queue.getFailedCount()) === 3)
    expect((await world.ok('interrupted --json')).json.map(({ data }) => data).reverse()).toEqual(
      jobs.map(({ data }) => data),
    )

    await Promise.all([jobs[0].remove(), jobs[2].remove()])
    world.open('cured')
    const { json } = await world.cli('interrupted:retry 1 2 3 --json')
    expect(json.map(({ outcome }) => outcome).reverse()).toEqual(['retried', 'retried', 'failed'])
    await until(async () => (await world.queue.getCompletedCount()) === 2)
  })
})
