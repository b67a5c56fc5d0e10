import { existsSync, writeFileSync } from 'node:fs'
import { describe, expect } from 'vitest'
import { test, until } from '../../support/world.js'

describe.concurrent('heroku-jobs ctl', () => {
  async function withPidfile(world) {
    const file = `${world.folder}/worker.pid`
    await world.start()
    const worker = world.local({ JOBS_PIDFILE: file })
    await world.saw({ app: 'ready' })
    await until(() => existsSync(file))
    return { file, worker }
  }

  test('quiets and stops', async ({ world }) => {
    const { file, worker } = await withPidfile(world)
    await world.ok(['ctl', 'quiet', file])
    await world.saw({ app: 'state', state: 'quiet' })
    expect([(await world.cli(['ctl', 'stop', file])).code, (await worker.ended).code, existsSync(file)]).toEqual([
      0,
      0,
      false,
    ])
  })

  test('kills after the timeout, and then finds the pidfile stale', async ({ world }) => {
    const { file, worker } = await withPidfile(world)
    await world.running({ gate: 'never' })
    expect([(await world.cli(['ctl', 'stop', file, '1'])).code, (await worker.ended).signal]).toEqual([1, 'SIGKILL'])
    expect((await world.cli(['ctl', 'stop', file])).stderr).toMatch(/stale/)
  })

  test('sends nothing for a garbled pidfile, or to a stranger', async ({ world }) => {
    await world.start()
    const stranger = world.spawn(['-e', 'setInterval(() => {}, 1000)'])
    const file = `${world.folder}/worker.pid`
    for (const [text, why] of [
      [`${stranger.pid}x`, /garbled/],
      [`-${stranger.pid}`, /garbled/],
      [`${stranger.pid}\n`, /stale/],
    ]) {
      writeFileSync(file, text)
      expect(await world.cli(['ctl', 'stop', file])).toMatchObject({ code: 1, stderr: expect.stringMatching(why) })
    }
    expect([stranger.exitCode, stranger.signalCode]).toEqual([null, null])
  })
})
