// What a job holds, and what the guard is trusted with, reaches no log and no event.
import { describe, expect } from 'vitest'
import { messageOf } from '../../src/base/text.js'
import { readSettings } from '../../src/settings/read.js'
import { test, until } from '../support/world.js'

const ERROR = '{"url":"https://a.example/x?api_key=hunter2","email":"b@c.example"}'

async function allThatWeSaid(world) {
  return JSON.stringify([world.lines({ name: 'heroku-jobs' }), await world.events()])
}

/** Runs the command that a log line gives. */
const follow = (world, { msg }) => world.ok(/heroku jobs:(.+)\.$/.exec(msg)[1])

describe.concurrent("a job's error is only in the command that the log names,", () => {
  test('when it has no retry left', async ({ world }) => {
    await world.withWorkers(1)
    await world.queue.add('job', { fail: ERROR }, { attempts: 2 })
    const line = await world.saw({ event: 'exhausted' })
    expect(line).toMatchObject({ errorClass: 'TypeError', job: { id: '1' } })
    expect(await allThatWeSaid(world)).not.toContain('hunter2')
    expect((await follow(world, line)).stdout).toContain(ERROR)
  })

  test('when it fails in a shutdown', async ({ world }) => {
    await world.withWorkers(1)
    await world.running({ gate: 'job', fail: ERROR })
    await world.heroku.scale('worker', 0)
    await world.saw({ state: 'stopping' })
    world.open('job')
    await world.heroku.boots[0].exited
    const line = await world.saw({ event: 'hand-back' })
    expect(line.errorClass).toBe('TypeError')
    expect(await allThatWeSaid(world)).not.toContain('hunter2')
    expect((await follow(world, line)).stdout).toContain(ERROR)
  })
})

test('a cursor is in no log line and no event', async ({ world }) => {
  await world.withWorkers(1, { JOBS_SHUTDOWN_TIMEOUT: '0' })
  const isShown = async () => JSON.stringify(await world.processes()).includes('hunter2')
  await world.running({ items: 9, big: 'hunter2' })
  world.open('1')
  await until(isShown)
  world.heroku.dynos[0].signal('SIGTTIN')
  await world.saw({ event: 'dump' }, 2)
  world.heroku.dynos[0].signal('SIGKILL')
  await world.saw({ event: 'death' })
  await world.saw({ app: 'awaits', item: 2 }, 2)
  world.open('2')
  await until(isShown)
  await world.heroku.scale('worker', 0)
  await world.heroku.boots[1].exited
  await world.saw({ event: 'hand-back' })
  expect(await allThatWeSaid(world)).not.toContain('hunter2')
})

test('an error of ours has the secrets that we hold masked, and nothing else', () => {
  const [token, hook] = ['8a1f-our-token', 'https://hooks.example/services/T0/B0/xyzzy']
  readSettings({}, { HEROKU_API_TOKEN: token, JOBS_NOTIFY_URL: hook, REDIS_URL: 'rediss://h:p%40ssword@host:1' })
  readSettings({ redisUrl: 'redis://:pw@host', logSecret: 'open sesame' }, {})
  const secrets = `${token} ${hook} /services/T0/B0/xyzzy rediss://h:p%40ssword@host:1 p@ssword redis://:pw@host open sesame`
  expect(messageOf(new Error(secrets))).toBe('*** *** *** rediss://h:***@host:1 *** redis://:***@host ***')
  for (const text of [ERROR, 'pw', 'ab12'.repeat(500_000)]) expect(messageOf(text) === text).toBe(true)
})
