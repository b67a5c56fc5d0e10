// Jobs with a checkpoint, on each real queue library.
import pg from 'pg'
import { expect } from 'vitest'
import { LIBRARIES } from '../fixtures/libraries.mjs'
import { test, until } from './world.js'

export const itemsOf = (world) => world.lines({ app: 'item' }).map(({ item }) => item)
export const cursorsOf = (world) => world.lines({ app: 'resumed' }).map(({ cursor }) => cursor)

/** Lets the job do that item, and waits until it has saved it. */
export function doItem(world, item) {
  world.open(String(item))
  return world.saw({ app: 'awaits', item: item + 1 })
}

export async function storedCursors(world, family) {
  const { QUEUE_URL, SCHEMA } = world.heroku.config
  if (!SCHEMA) {
    const keys = await world.redis.keys('b[uq]*')
    const hashes = await Promise.all(keys.map((key) => world.redis.hgetall(key).catch(() => ({}))))
    // Bee-Queue's is inside the job's text.
    return [...JSON.stringify(hashes).matchAll(/v1:cursor\W+(?:json\W+)?(\d+)/g)].map(([, json]) => json)
  }
  const name = { 'pg-boss': 'pgboss', 'Graphile Worker': 'graphile' }[family] ?? 'bullmq'
  const client = new pg.Client(QUEUE_URL)
  await client.connect()
  const sql = `SELECT cursor FROM ${SCHEMA}.heroku_jobs_${name}_cursors`
  return (await client.query(sql).finally(() => client.end())).rows.map(({ cursor }) => cursor)
}

export const isStored = (world, json, family) => until(async () => (await storedCursors(world, family)).includes(json))

/** One story, short enough for every release. */
export function oneCheckpoint(guarded, { family }) {
  test('goes on from its checkpoint after a quiet, a deploy and a failure, and then drops it', async ({ world }) => {
    const { queue, completes, dyno } = await guarded(world)
    const id = await queue.add({ items: 5, failsAt: 4 }, LIBRARIES[family].retried)
    await doItem(world, 1)
    dyno.signal('SIGUSR1')
    await world.saw({ state: 'quiet' })
    world.open('2')
    await world.saw({ event: 'checkpoint' })
    await until(async () => (await queue.look(id)).state === 'waiting')
    expect([await queue.look(id), await storedCursors(world, family)]).toEqual([
      { state: 'waiting', attempts: 0 },
      ['2'],
    ])

    dyno.signal('SIGCONT')
    await world.saw({ app: 'awaits', item: 3 })
    await world.heroku.restart(dyno)
    await world.saw({ state: 'stopping' })
    world.open('3')
    await dyno.exited
    await world.saw({ app: 'awaits', item: 4 })
    expect([dyno.exit, (await queue.look(id)).attempts]).toEqual([0, 0])

    world.open('all')
    await completes(id)
    expect([itemsOf(world), cursorsOf(world)]).toEqual([
      [1, 2, 3, 4, 5],
      [null, 2, 3, 3],
    ])
    expect([world.lines({ app: 'finally' }).length, world.lines({ level: 'error' })]).toEqual([4, []])
    await until(async () => (await storedCursors(world, family)).length === 0)
  })
}

export function checkpoints(guarded, release) {
  const { family } = release
  const { retried, withId, poison } = LIBRARIES[family]
  oneCheckpoint(guarded, release)

  test('loses no item where the app swallows the stop, or throws another error', async ({ world }) => {
    const { queue, completes, dyno } = await guarded(world)
    const ids = [await queue.add({ items: 2, catches: 'all' }), await queue.add({ items: 2, catches: 'wraps' })]
    await world.saw({ app: 'awaits', item: 1 }, 2)
    dyno.signal('SIGUSR1')
    await world.saw({ state: 'quiet' })
    world.open('all')
    await world.saw({ event: 'checkpoint' }, 2)
    for (const id of ids) await expect.poll(() => queue.look(id)).toEqual({ state: 'waiting', attempts: 0 })
    dyno.signal('SIGCONT')
    for (const id of ids) await completes(id)
    await world.saw({ app: 'finally' }, 4)
    expect(itemsOf(world)).toEqual([1, 1, 2, 2])
  })

  for (const [how, config] of [
    ['guarded', {}],
    ['with JOBS_DISABLED', { JOBS_DISABLED: 'true' }],
    // Its job is a bare row.
    ...(family === 'pg-boss' ? [] : [['with no guard', { NO_GUARD: '1' }]]),
  ]) {
    test(`retries from the last save, ${how}`, async ({ world }) => {
      const { queue, completes } = await guarded(world, { ...config, WORKERS: '1' })
      world.open('all')
      await completes(await queue.add({ items: 4, failsAt: 3 }, retried))
      expect([itemsOf(world), cursorsOf(world)]).toEqual([
        [1, 2, 3, 4],
        [null, 2],
      ])
    })
  }

  test('gives a later job with the same id no cursor', async ({ world }) => {
    const { queue } = await guarded(world)
    const id = await queue.add({ items: 4, failsAt: 3 }, withId)
    await doItem(world, 1)
    await isStored(world, '1', family)
    world.open('all')
    await world.saw({ app: 'finally' })
    const stateOf = () =>
      queue.look(id).then(
        ({ state }) => state,
        () => 'removed',
      )
    await until(async () => /failed|delayed|removed/.test(await stateOf()))
    expect(await queue.add({ items: 4 }, withId)).toBe(id)
    await world.saw({ app: 'finished' })
    expect(cursorsOf(world)).toEqual([null, null])
  })

  const CANNOT_GO_BACK = {
    'pg-boss': [
      'its stately queue has no place left',
      { POLICY: 'stately' },
      {},
      (queue) => queue.addAsRetry({}).then(() => queue.add({})),
    ],
    'Graphile Worker': ['its key has gone to a new job', {}, withId, (queue) => queue.add({}, withId)],
  }
  if (CANNOT_GO_BACK[family]) {
    const [why, config, options, cause] = CANNOT_GO_BACK[family]
    test(`works on through a quiet where ${why}`, async ({ world }) => {
      const { queue, completes, dyno } = await guarded(world, config)
      const id = await queue.add({ items: 3 }, options)
      await world.saw({ app: 'awaits' })
      dyno.signal('SIGUSR1')
      await world.saw({ state: 'quiet' })
      await cause(queue)
      world.open('all')
      await completes(id)
      expect([itemsOf(world), cursorsOf(world)]).toEqual([[1, 2, 3], [null]])
    })
  }

  if (family === 'pg-boss') {
    test('gives no cursor to a payload that has replaced the waiting one', async ({ world }) => {
      const { queue, completes, dyno } = await guarded(world)
      const id = await queue.add({ items: 2 }, { singletonKey: 'same' })
      await world.saw({ app: 'awaits' })
      dyno.signal('SIGUSR1')
      await world.saw({ state: 'quiet' })
      world.open('all')
      await world.saw({ event: 'checkpoint' })
      await queue.upsert({ items: 3 }, { singletonKey: 'same' })
      dyno.signal('SIGCONT')
      await completes(id)
      expect(cursorsOf(world)).toEqual([null, null])
    })

    for (const JOBS_DISABLED of ['false', 'true']) {
      test(`refuses a transactional worker, whose items a rollback would undo (disabled: ${JOBS_DISABLED})`, async ({
        world,
      }) => {
        const { queue } = await guarded(world, { JOBS_DISABLED, WORKER_OPTIONS: '{"transactional":true}' })
        world.open('all')
        const id = await queue.add({ items: 2 }, { retryLimit: 0 })
        await until(async () => /failed|completed/.test((await queue.look(id)).state))
        expect(await queue.reason(id)).toContain('cannot work in a transactional worker')
      })
    }
  }

  test('lets no process that has lost the job write its cursor or its result', async ({ world }) => {
    const { queue, completes, dyno } = await guarded(world, { QUICK: '1', WORKERS: '1', CONCURRENCY: '1' })
    const id = await queue.add({ items: 4 }, { ...poison.options, expireInSeconds: 600 })
    await doItem(world, 1)
    await isStored(world, '1', family)
    dyno.signal('SIGSTOP')
    await world.heroku.scale('worker', 2)
    await until(async () => {
      await queue.lose?.(id)
      return world.lines({ app: 'resumed' }).length === 2
    })
    for (const item of [2, 3]) world.open(`worker.2 ${item}`)
    await isStored(world, '3', family)
    dyno.signal('SIGCONT')
    world.open('worker.1 2')
    await world.saw({ app: 'caught', dyno: 'worker.1', name: 'CheckpointError' })
    dyno.signal('SIGTERM')
    await dyno.exited
    expect(await storedCursors(world, family)).toEqual(['3'])
    world.open('all')
    await completes(id)
    expect([itemsOf(world), cursorsOf(world)]).toEqual([
      [1, 2, 3, 2, 4],
      [null, 1],
    ])
  })
}
