// An answer from Redis that is late, or lost with its connection, is neither a yes nor an outage.
import { describe, expect } from 'vitest'
import { BLOAT, LIMIT, test, until } from '../support/world.js'

const drainingDynos = (world) => world.lines({ app: 'state', state: 'draining' }).map(({ dyno }) => dyno)
const guardClients = async ({ redis }) => (await redis.client('LIST', 'TYPE', 'pubsub')).match(/^id=\d+/gm) ?? []

describe.concurrent('dynos take turns', () => {
  test('when four cross the limit together, while their jobs block the event loop', async ({ world }) => {
    await world.withWorkers(4, { ...LIMIT, QUEUE: 'own' })
    const data = { ...BLOAT, blockInTurns: { gate: 'free', ms: 1300 } }
    await Promise.all(world.heroku.dynos.map(({ name }) => world.queueNamed(name).add('job', data)))
    await until(() => drainingDynos(world).length + world.lines({ event: 'waiting' }).length >= 4)
    expect(drainingDynos(world)).toHaveLength(1)
  })

  test('when their connections are closed while one waits', async ({ world }) => {
    await world.withWorkers(2, { ...LIMIT, QUEUE: 'own' })
    await world.running({ ...BLOAT, gate: 'never' }, { queue: world.queueNamed('worker.1') })
    await world.inState('worker.1', 'draining')
    await world.work(BLOAT, { queue: world.queueNamed('worker.2') })
    await world.saw({ event: 'waiting' })
    for (let times = 0; times < 12; times++) {
      await world.redis.client('KILL', 'TYPE', 'pubsub')
      await until(async () => (await guardClients(world)).length === 2)
    }
    await world.work({}, { queue: world.queueNamed('worker.2') })
    expect(drainingDynos(world)).toEqual(['worker.1'])
  })
})

describe.concurrent('a blocked event loop is no outage of Redis', () => {
  test('during a heartbeat', async ({ world }) => {
    await world.withWorkers(1)
    const before = await guardClients(world)
    const job = await world.running({ blockInTurns: { gate: 'free', ms: 2300 } })
    const beats = new Set()
    // Redis answers up to 100 ms late, so that a reply arrives while the next block has begun.
    const pausing = (async () => {
      while (beats.size <= 2) await world.redis.client('PAUSE', 100)
    })()
    await Promise.all([pausing, until(async () => beats.add((await world.processes())[0]?.beatAt).size > 2)])
    world.open('free')
    await until(() => job.isCompleted())
    await world.ok('quiet worker.1')
    expect([world.lines(/Cannot use Redis/), await guardClients(world)]).toEqual([[], before])
  })

  test('while it connects', async ({ world }) => {
    await world.withWorkers(1, { BLOCK_AT_BOOT_MS: '5500' })
    await world.work()
    expect(world.lines(/Cannot use Redis/)).toEqual([])
  })
})
