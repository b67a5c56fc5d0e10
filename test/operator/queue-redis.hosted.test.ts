// A queue that is not in the Redis of our own keys.
import { spawn } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { Redis } from 'ioredis'
import { describe, expect } from 'vitest'
import { findRedisServer } from '../../scripts/redis-server.mjs'
import { freePort, listenOnLoopback } from '../../simulator/ports.js'
import { tether } from '../../simulator/tether.js'
import { registerQueues } from '../../src/core/fleet/queues.js'
import { test, until } from '../support/world.js'

const host = '127.0.0.1'
const PASSWORD = 'the-queue-password'

async function startSentinel(world, master) {
  const [port, file] = [await freePort(), join(world.folder, 'sentinel.conf')]
  writeFileSync(
    file,
    `bind ${host}\nport ${port}\nsentinel monitor main ${host} ${master.port} 1\nsentinel auth-pass main ${PASSWORD}\n`,
  )
  const child = spawn(findRedisServer(), [file, '--sentinel'], { detached: true, stdio: 'ignore', cwd: world.folder })
  tether(child)
  world.cleanUps.push(() => child.kill('SIGKILL'))
  return { sentinels: [{ host, port }], name: 'main' }
}

/** One node, with every slot. */
async function startCluster(world) {
  const bus = await freePort()
  const { port } = await world.secondRedis(() =>
    `--cluster-enabled yes --cluster-port ${bus} --cluster-announce-ip ${host}`.split(' '),
  )
  const node = new Redis(port, host)
  await node.cluster('ADDSLOTS', ...Array.from({ length: 16_384 }, (_, slot) => slot))
  await until(async () => /cluster_state:ok/.test(await node.cluster('INFO')))
  node.disconnect()
  return [{ host, port }]
}

async function startWorker(world, connection, config) {
  Object.assign(world.heroku.config, { CONNECTION: JSON.stringify(connection), QUEUE: 'work', ...config })
  world.heroku.processes.worker = 'node test/fixtures/other-redis.mjs'
  await world.heroku.scale('worker', 1)
}

async function withDeadJob(world, connection, config) {
  await startWorker(world, connection, { FAILS: '1', ...config })
  await world.saw({ app: 'failed' })
  await until(() => world.redis.zcard(world.store.keys.queues))
}

describe.concurrent('jobs:dead', () => {
  for (const [where, connectionTo] of [
    ['with its host and password apart', (_world, { port }) => ({ host, port, db: 2 })],
    ['behind Sentinel', startSentinel],
  ]) {
    test(`finds a queue ${where}, or says why it cannot`, async ({ world }) => {
      await world.start()
      // Our own Redis has a queue of that name too.
      await world.queue.add('job', {})
      const server = await world.secondRedis(() => ['--requirepass', PASSWORD])
      await withDeadJob(world, await connectionTo(world, server), { QUEUE_PASSWORD: PASSWORD })
      expect((await world.ok('dead --json')).json).toMatchObject([{ name: 'doomed' }])
      expect((await world.redis.zrange(world.store.keys.queues, 0, -1)).join()).not.toContain(PASSWORD)
      delete world.heroku.config.QUEUE_PASSWORD
      expect(await world.cli('dead')).toMatchObject({ code: 1, stderr: expect.stringMatching(/Set QUEUE_PASSWORD/) })
    })
  }

  test('says that it cannot find a queue that an earlier release has registered', async ({ world }) => {
    await world.start()
    await registerQueues(world.store, [
      { library: 'bullmq', name: 'mail', redis: { host: 'localhost', port: 1, db: 0 } },
    ])
    expect(await world.cli('dead')).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/Cannot find the queue "mail"/),
    })
  })

  test('sends no variable to a host that only Redis names', async ({ world }) => {
    await world.start()
    const route = {
      kind: 'direct',
      nodes: [{ host: '127.0.0.2', port: 1 }],
      db: 0,
      passwordIn: 'HEROKU_API_TOKEN',
      server: 'x',
    }
    await registerQueues(world.store, [{ library: 'bullmq', name: 'mail', route }])
    expect((await world.cli('dead')).stderr).toMatch(/Cannot log in.*Put its host in a variable/)
  })
})

describe.concurrent('a queue on Redis Cluster', () => {
  test('has an idle worker that is alive, and its dead jobs are found', async ({ world }) => {
    await world.start()
    const config = { QUEUE: '{mail}', JOBS_LIVENESS_PORT: '0', JOBS_LIVENESS_HOST: host, JOBS_LIVENESS_TTL: '6s' }
    await withDeadJob(world, await startCluster(world), config)
    await world.saw({ app: 'proof', by: 'probe' })
    expect((await world.ok('dead --json')).json).toMatchObject([{ queue: '{mail}', name: 'doomed' }])
  })
})

test("the doctor says that killed jobs wait for their locks where INFO has no run_id, as Dragonfly's", async ({
  world,
}) => {
  await world.start()
  const proxy = createServer((client) => {
    const server = connect(world.server.port, host).on('error', () => {})
    client.on('error', () => {}).pipe(server)
    server.on('data', (data) => client.write(data.toString('latin1').replace('run_id:', 'nothin:'), 'latin1'))
  })
  world.cleanUps.push(() => proxy.close())
  const { stdout } = await world.cli('doctor', { JOBS_REDIS_URL: `redis://${host}:${await listenOnLoopback(proxy)}` })
  expect(stdout).toMatch(/warning +redis +Its INFO has no run_id/)
  expect((await world.cli('doctor')).stdout).not.toMatch(/run_id/)
})

test("a worker with BullMQ Pro's option for batches is left to the library, with a warning", async ({ world }) => {
  await world.withWorkers(1, { WORKER_OPTIONS: '{"batch":{"size":10}}', JOBS_SHUTDOWN_TIMEOUT: '0' })
  await world.saw({ level: 'warn', msg: /takes jobs in batches, so its jobs are left to it/ })
  const job = await world.running({ gate: 'never' })
  await world.heroku.scale('worker', 0)
  await world.heroku.boots[0].exited
  expect(await job.getState()).toBe('active')
})

test('a command says so where REDIS_URL is a Sentinel', async ({ world }) => {
  await world.start()
  const { sentinels } = await startSentinel(world, await world.secondRedis())
  world.heroku.config.REDIS_URL = `redis://${host}:${sentinels[0].port}`
  await until(async () => /is a Sentinel.*JOBS_REDIS_URL/.test((await world.cli('ps')).stderr))
})
