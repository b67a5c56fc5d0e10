// One suite for both coordinators, so that the simulation's cannot drift from the real one.
import fc from 'fast-check'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { RedisServer } from '../../simulator/redis.js'
import { redisCoordinator } from '../../src/core/fleet/coordinator.js'
import { newOrder } from '../../src/core/fleet/orders.js'
import { REPLACEMENT_MS, TURN_LEASE_MS } from '../../src/core/fleet/turns.js'
import { Store } from '../../src/redis/store.js'
import { until } from '../support/world.js'
import { MemoryCoordinator, MemoryRedis } from './memory-redis.js'

let server
let store

beforeAll(async () => {
  server = await RedisServer.start()
  store = new Store({ url: server.url, app: 'contract' })
  await store.connected()
})
afterAll(async () => {
  store.close()
  await server.close()
})

/** Each is empty. `join` makes the coordinator of one more process, and `ageTurns` lets time pass for turns. */
const KINDS = {
  async 'in memory'() {
    let [aheadMs, isUp] = [0, true]
    const connected = new Set()
    const redis = new MemoryRedis(
      () => Date.now() + aheadMs,
      (id) => connected.has(id),
    )
    return {
      join: () => new MemoryCoordinator(redis, { send: async (run) => (isUp ? run() : 'unknown') }),
      connect: (id) => connected.add(id),
      ageTurns: (ms) => (aheadMs += ms),
      flush: () => redis.flush(),
      refuse: (isRefused) => (isUp = !isRefused),
    }
  },
  async 'on Redis'() {
    const { redis, keys } = store
    await redis.flushall()
    return {
      join: () => redisCoordinator(() => store),
      connect: (id) => store.listen(keys.channels.process(id), () => {}),
      async ageTurns(ms) {
        for (const [dyno, json] of Object.entries(await redis.hgetall(keys.turns('worker')))) {
          const turn = JSON.parse(json)
          await redis.hset(keys.turns('worker'), dyno, JSON.stringify({ ...turn, expiresAt: turn.expiresAt - ms }))
        }
      },
      flush: () => redis.flushall(),
      refuse: (isRefused) => redis.acl('SETUSER', 'default', ...(isRefused ? ['-@all', '+acl'] : ['+@all'])),
    }
  },
}

const holder = (n, boot = 'a') => ({ dyno: `worker.${n}`, type: 'worker', boot: `worker.${n}/${boot}` })
const recordOf = (n, pid = 1) => ({ ...holder(n), id: `worker.${n}/${pid}`, state: 'working', startedAt: 1 })
const claim = (owner, subject = 'boot') => ({ name: 'call', subject, owner })
const ONE = { dynos: 1 }

describe.each(Object.entries(KINDS))('a coordinator %s', (_, open) => {
  test('gives a lock to one owner, until it is freed or runs out', async () => {
    const it = (await open()).join()
    expect([await it.takeLock(claim('a')), await it.takeLock(claim('b'))]).toEqual(['yes', 'no'])
    await it.freeLock(claim('b'))
    expect([await it.takeLock(claim('b')), await it.takeLock(claim('b', 'other'))]).toEqual(['no', 'yes'])
    await it.freeLock(claim('a'))
    expect([await it.takeLock(claim('b')), await it.takeLock(claim('b'), 20)]).toEqual(['yes', 'yes'])
    await until(async () => (await it.takeLock(claim('a'))) === 'yes')
  })

  test('lets a turn run out, and keeps one that was left until its replacement arrives', async () => {
    const { join, ageTurns } = await open()
    const it = join()
    await it.takeTurn(holder(1), ONE)
    await ageTurns(TURN_LEASE_MS - 5000)
    expect(await it.takeTurn(holder(2), ONE)).toBe('no')
    await ageTurns(5001)
    expect(await it.takeTurn(holder(2), ONE)).toBe('yes')
    await it.leaveTurn(holder(2))
    await ageTurns(REPLACEMENT_MS - 5000)
    expect(await it.takeTurn(holder(1), ONE)).toBe('no')
    await it.arrive(holder(2, 'b'))
    expect(await it.takeTurn(holder(1), ONE)).toBe('yes')
  })

  test('knows a call by its origins and its age', async () => {
    const it = (await open()).join()
    await it.noteCall('boot', ['a'])
    const answers = [['a'], ['a', 'b'], []].map((origins) => it.wasCalled('boot', origins))
    expect(await Promise.all(answers)).toEqual(['yes', 'no', 'no'])
    await until(async () => (await it.wasCalled('boot', ['a'], 20)) === 'no')
  })

  test('gives each beat the orders of its boot, with the time that they have left', async () => {
    const it = (await open()).join()
    const [drain, quiet] = [newOrder('drain', []), newOrder('quiet', [])]
    const orders = async () => (await it.beat(recordOf(1), false)).orders
    expect(await orders()).toEqual([])
    await it.sendOrder(holder(1).boot, drain, 20)
    await it.sendOrder(holder(2).boot, quiet)
    await until(async () => (await orders())[0].leftMs < 0)
    await it.withdrawOrder(holder(1).boot, drain)
    await it.sendOrder(holder(1).boot, quiet)
    const [withdrawal, lasting] = (await orders()).sort((a, b) => a.kind.localeCompare(b.kind))
    expect([withdrawal.slot, withdrawal.leftMs < 0, lasting]).toEqual([drain.id, true, { ...quiet, leftMs: undefined }])
  })

  test('lists a process again after its data was lost, and tells a connected one from one that is not', async () => {
    const { join, connect, flush } = await open()
    const [first, second] = [join(), join()]
    await connect('worker.1/7')
    await first.beat(recordOf(1, 7), true)
    await flush()
    await first.beat(recordOf(1, 7), false)
    expect((await second.beat(recordOf(1, 8), true)).siblings).toMatchObject([{ id: 'worker.1/7' }])
    const listed = (await first.processes()).map(({ id, health }) => `${id} ${health}`)
    expect(listed.sort()).toEqual(['worker.1/7 ok', 'worker.1/8 disconnected'])
  })

  test('answers unknown to everything while Redis refuses it', async () => {
    const { join, refuse } = await open()
    const it = join()
    const order = newOrder('drain', [])
    await refuse(true)
    const answers = await Promise.all([
      ...[it.takeLock(claim('a')), it.freeLock(claim('a')), it.noteCall('b', ['a']), it.wasCalled('b', ['a'])],
      ...['takeTurn', 'keepTurn', 'leaveTurn', 'freeTurn', 'arrive'].map((name) => it[name](holder(1), ONE)),
      ...[it.quickRestarts(holder(1)), it.countRestart(holder(1), true), it.countRestart(holder(1), false)],
      ...[it.sendOrder('b', order), it.withdrawOrder('b', order), it.beat(recordOf(1), true), it.processes()],
    ]).finally(() => refuse(false))
    expect(new Set(answers)).toEqual(new Set(['unknown']))
  })
})

test('both give the same answers to any series of commands', async () => {
  const { constantFrom: one, tuple } = fc
  const dyno = fc.integer({ min: 1, max: 3 })
  const holders = tuple(dyno, one('a', 'b')).map((both) => holder(...both))
  const boots = holders.map(({ boot }) => boot)
  const orders = one(...['drain', 'drain', 'quiet', 'resume', 'exit'].map((kind) => newOrder(kind, [])))
  const command = fc.oneof(
    tuple(
      one('takeLock', 'freeLock'),
      tuple(one('a', 'b'), boots).map((both) => claim(...both)),
    ),
    tuple(one('takeTurn'), holders, one(ONE, { dynos: 2 }, { percent: 70 }, { percent: 50, fleetSize: 4 })),
    tuple(one('keepTurn', 'leaveTurn', 'arrive', 'quickRestarts'), holders),
    tuple(one('countRestart', 'freeTurn'), holders, fc.boolean()),
    tuple(one('noteCall', 'wasCalled'), boots, fc.subarray(['x', 'y'], { minLength: 1 })),
    tuple(one('sendOrder', 'withdrawOrder'), boots, orders),
    tuple(
      one('beat'),
      tuple(dyno, one(1, 2)).map((both) => recordOf(...both)),
      one(true),
    ),
  )
  const idsOf = (all) => all.map((one) => one.id ?? one).sort()
  const answersOf = async (open, commands) => {
    const it = (await open()).join()
    const answers = []
    for (const [name, ...all] of commands) {
      const answer = await it[name](...all)
      answers.push(name === 'beat' ? [answer.orders, answer.siblings, answer.called].map(idsOf) : answer)
    }
    return answers
  }
  const isSame = async (commands) => {
    expect(await answersOf(KINDS['in memory'], commands)).toEqual(await answersOf(KINDS['on Redis'], commands))
  }
  await fc.assert(fc.asyncProperty(fc.array(command, { maxLength: 60, size: 'max' }), isSame), {
    seed: 5,
    numRuns: 100,
  })
})
