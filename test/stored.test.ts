// What each released main left in Redis, after a job was set aside, one failed, and an operator watched for leaks.
import { readFileSync } from 'node:fs'
import { expect } from 'vitest'
import { ROOT, test, until } from './support/world.js'

const WRITES = { string: 'set', hash: 'hset', list: 'rpush', set: 'sadd', zset: 'zadd' }

/** As if it had been stored just now, by a worker on this server. */
async function restore({ redis, server }, commit) {
  const { at, keys } = JSON.parse(readFileSync(`${ROOT}/test/fixtures/stored/${commit}.json`, 'utf8'))
  const shiftMs = Date.now() - at
  const moved = (text) =>
    text
      .replace(/\b\d{13}\b/g, (date) => Number(date) + shiftMs)
      .replaceAll('"port":6379', `"port":${new URL(server.url).port}`)
  for (const [key, stored] of Object.entries(keys))
    for (const [type, values] of Object.entries(stored)) await redis[WRITES[type]](key, ...values.map(moved))
}

for (const commit of ['934b2c3', 'ea806eb', '510401d'])
  test.concurrent(`what the release at ${commit} stored opens whole`, async ({ world }) => {
    await world.start({ config: { JOBS_MAX_INTERRUPTIONS: '1', SANDBOX: '1' } })
    await restore(world, commit)
    const read = async (command) => (await world.ok(`${command} --json`)).json
    expect(await read('interrupted')).toMatchObject([
      { name: 'poison', data: { to: 'ann' }, runs: [{ ended: 'crashed' }] },
    ])
    expect(await read('dead')).toMatchObject([{ name: 'failing', error: { message: 'no such user' } }])
    expect(await read('quarantine')).toMatchObject({ names: ['slow'] })
    expect(await read('queues')).toMatchObject([{ queue: 'work', waiting: 0 }])
    expect((await read('events')).map(({ kind }) => kind)).toEqual(expect.arrayContaining(['interrupted', 'order']))
    expect((await read('memory'))[0].lives[0].points.length).toBeGreaterThan(10)
    expect((await read('leaks')).windows).toBeGreaterThan(3)

    await world.ok('interrupted:retry 1')
    world.open('cured')
    await world.heroku.scale('worker', 1)
    await until(async () => (await world.queue.getJobState('1')) === 'completed')
  })
