import { describe, expect } from 'vitest'
import { receiver, SECRET } from '../../support/receiver.js'
import { BLOAT, LIMIT, test, until } from '../../support/world.js'

const outbox = async (world) =>
  Object.fromEntries(
    Object.entries(await world.redis.hgetall(world.store.keys.of('outbox'))).map(([topic, text]) => [
      topic,
      JSON.parse(text),
    ]),
  )

/** As if every wait were over. */
async function anHourLater(world) {
  for (const [topic, entry] of Object.entries(await outbox(world)))
    await world.redis.hset(world.store.keys.of('outbox'), topic, JSON.stringify({ ...entry, notBefore: 0 }))
}

async function bloatOne(world, dynos) {
  const { line } = await world.work(BLOAT)
  await world.heroku.boots.findLast((boot) => boot.pid === line.pid).exited
  await world.registered(dynos)
}

describe.concurrent('JOBS_NOTIFY_URL', () => {
  test("hears of a release's first memory restart once, of the rest an hour later, and of the next release's at once", async ({
    world,
  }) => {
    const { bodies, config } = await receiver(world)
    await world.withWorkers(2, { ...LIMIT, ...config, JOBS_QUICK_RESTART_TIME: '0' })
    for (let n = 0; n < 3; n++) await bloatOne(world, 2)
    await until(async () => (await outbox(world))['memory v1'].count === 2)
    expect(bodies).toMatchObject([
      {
        text: expect.stringMatching(/^example v1: worker\.\d uses \d+ MB, over MAX_RSS/),
        kind: 'restart',
        cause: 'memory',
        count: 1,
        app: 'example',
      },
    ])

    await anHourLater(world)
    await world.heroku.setConfig({ NEW: 'release' })
    expect(await until(() => bodies[1])).toMatchObject({
      count: 2,
      text: expect.stringContaining('2 memory restarts since the last message'),
    })
    await until(async () => (await world.registered(2)).every(({ release }) => release === 'v2'))
    await bloatOne(world, 2)
    expect(await until(() => bodies[2])).toMatchObject({ count: 1, release: 'v2' })
    expect(bodies.length).toBe(3)
  })

  test('hears of a death and of a job set aside, with names as text and no data', async ({ world }) => {
    const { bodies, config } = await receiver(world)
    const WORKER_OPTIONS = JSON.stringify({ lockDuration: 1000, stalledInterval: 500 })
    await world.withWorkers(1, { ...config, JOBS_MAX_INTERRUPTIONS: '1', WORKER_OPTIONS })
    await world.queue.add('<!channel> @here & co', { kill: true, card: '4242-4242' })
    await until(() => bodies.length === 2)
    expect(bodies.map(({ kind }) => kind).sort()).toEqual(['death', 'interrupted'])
    expect(bodies.find(({ kind }) => kind === 'interrupted')).toMatchObject({
      text: expect.stringContaining('"&lt;!channel&gt; @\u200bhere &amp; co"'),
      job: { name: '<!channel> @here & co', queue: 'work' },
    })
    expect(JSON.stringify(bodies)).not.toContain('4242-')
  })

  test('that never answers gets a failed restart once, and one that refuses gets it again later', async ({ world }) => {
    const refusing = { status: 500 }
    const { bodies, config } = await receiver(
      world,
      (reply) => refusing.status && reply.writeHead(refusing.status).end(),
    )
    await world.withWorkers(1, { ...LIMIT, ...config, HEROKU_API_TOKEN: 'wrong' })
    await world.work(BLOAT)
    await world.saw(/Could not post to JOBS_NOTIFY_URL: it answered 500/, 2)
    await until(async () => Object.values(await outbox(world)).every(({ count }) => count === 1))

    refusing.status = 0
    await anHourLater(world)
    await world.heroku.scale('worker', 2)
    await until(() => bodies.length === 4)
    await until(async () => Object.values(await outbox(world)).every(({ count }) => count === 0))
    await world.heroku.scale('worker', 0)
    await Promise.all(world.heroku.boots.map((boot) => boot.exited))
    expect(
      bodies
        .slice(2)
        .map(({ kind }) => kind)
        .sort(),
    ).toEqual(['restart', 'restart-failed'])
    expect([world.lines(/no answer came/), world.heroku.boots.map(({ exit }) => exit)]).toEqual([[], [0, 0]])
    expect(JSON.stringify([world.heroku.logs.lines, await world.events()])).not.toContain(SECRET)
  })

  test('hears from a process that has no Redis of ours, and exits to restart', async ({ world }) => {
    const { bodies, config } = await receiver(world)
    await world.start()
    const worker = world.local({ ...LIMIT, ...config, REDIS_URL: '', QUEUE_URL: world.server.url })
    await world.work(BLOAT)
    expect((await worker.ended).code).toBe(75)
    expect(await until(() => bodies[0])).toMatchObject({ kind: 'restart', dyno: 'box' })
  })

  test('is tested by jobs:doctor --notify, which never shows it', async ({ world }) => {
    const { bodies, config } = await receiver(world)
    await world.start()
    const said = []
    for (const url of [config.JOBS_NOTIFY_URL, `http://127.0.0.1:9/${SECRET}`, `hooks.example/${SECRET}`]) {
      world.heroku.config.JOBS_NOTIFY_URL = url
      const { json, stdout, stderr } = await world.cli('doctor --notify --json')
      said.push(json.find(({ check }) => check === 'notify'))
      expect(stdout + stderr).not.toContain(SECRET)
    }
    expect(said).toMatchObject([
      { status: 'ok' },
      { status: 'fault', detail: expect.stringContaining('ECONNREFUSED') },
      { status: 'fault' },
    ])
    expect(bodies).toMatchObject([{ kind: 'test', text: expect.stringContaining('This is a test') }])
  })
})

test("a restart for bloat gives the job's queue and id, in its event and its notice", async ({ world }) => {
  const { bodies, config } = await receiver(world)
  await world.withWorkers(1, { ...LIMIT, ...config })
  const { id } = await world.work(BLOAT, { name: 'export' })
  for (const said of [await until(() => bodies[0]), await until(async () => (await world.events('restart'))[0])])
    expect(said).toMatchObject({
      jobs: [{ name: 'export', queue: 'work', id }],
      message: expect.stringContaining(`while it ran "export" (id ${id}, queue "work")`),
    })
})
