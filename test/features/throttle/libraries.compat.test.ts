// The throttle on each real queue library, and on queues with no adapter.
import { describe, expect } from 'vitest'
import { CHOSEN } from '../../support/chosen-releases.js'
import { HEAVY, mostAtOnce } from '../../support/heavy.js'
import { forEachLibrary } from '../../support/libraries.js'
import { test, until } from '../../support/world.js'

const ROOM_FOR_TWO = { MEMORY_AVAILABLE: '450' }
/** Shorter than a job waits in its worker. */
const LOCK = { lockDuration: 1800, lockRenewTime: 200, stalledInterval: 250 }
const OPTIONS = { BullMQ: { ...LOCK, concurrency: 6 }, Bull: LOCK }
const startedIds = (world) => world.lines({ app: 'started' }).map(({ id }) => id)

forEachLibrary(CHOSEN, (guarded, { family }) => {
  test('a job that waits for memory keeps its lock, order, attempts and time, and goes back in a quiet', async ({
    world,
  }) => {
    const config = {
      ...ROOM_FOR_TWO,
      CONCURRENCY: '6',
      WORKERS: '6',
      WORKER_OPTIONS: JSON.stringify(OPTIONS[family.replace(' on Postgres', '')] ?? {}),
    }
    const { queue, running, completes, dyno } = await guarded(world, config)
    const ids = [await queue.add({ ...HEAVY, ms: 200 })]
    await completes(ids[0])
    for (const gate of ['first', 'second']) ids.push((await running({ ...HEAVY, gate })).id)
    for (let n = 0; n < 3; n++) ids.push(await queue.add({ ...HEAVY, ms: 50 }, { timeout: 2000 }))
    await world.saw({ event: 'throttled' })
    // That back end would put it at the end of its queue, so its worker keeps one.
    const kept = Number(family === 'BullMQ on Postgres')
    const areWaiting = async () =>
      (await Promise.all(ids.slice(3 + kept).map(queue.look))).every(({ state }) => state === 'waiting')
    await until(areWaiting)
    world.open('first')
    await world.saw({ app: 'started', id: ids[3] })
    dyno.signal('SIGUSR1')
    await world.saw({ state: 'quiet' })
    world.open('second')
    await completes(ids[2])
    dyno.signal('SIGCONT')
    for (const id of ids) await completes(id)
    expect([startedIds(world).toSorted(), mostAtOnce(world)]).toEqual([ids.toSorted(), 2])
    // Workers that each poll for themselves may overtake each other.
    const ordered = /pg-boss|Graphile|Postgres/.test(family) ? 4 : ids.length
    expect(startedIds(world).slice(0, ordered)).toEqual(ids.slice(0, ordered))
    expect(world.lines({ app: 'library error' })).toEqual([])
  })
})

describe.concurrent('a queue with no adapter', () => {
  test.for(['wrap', 'adapter'])('is throttled by %s', async (BY, { world }) => {
    const plan = { processes: { worker: 'node test/fixtures/own-queue.mjs' } }
    await world.withWorkers(1, { ...ROOM_FOR_TWO, BY, LOOPS: '6' }, plan)
    const job = (n) => JSON.stringify({ ...HEAVY, ms: 300, n })
    await world.redis.rpush('list', job(0))
    await world.saw({ app: 'finished' })
    for (let n = 1; n <= 6; n++)
      await world.saw({ app: 'started' }, Math.min(n, 2)).then(() => world.redis.rpush('list', job(n)))
    await world.saw({ app: 'finished' }, 7)
    expect(mostAtOnce(world)).toBe(2)
  })
})
