// JOBS_JOB_TIMEOUT, on each real queue library.
import { expect } from 'vitest'
import { LIBRARIES } from '../../fixtures/libraries.mjs'
import { CHOSEN } from '../../support/chosen-releases.js'
import { forEachLibrary } from '../../support/libraries.js'
import { test, until } from '../../support/world.js'

forEachLibrary(CHOSEN, (guarded, { family }) => {
  const { once, retried } = LIBRARIES[family]
  /** The second that it gets to end is over too. */
  const timedOut = (world) =>
    world.saw({ event: 'timeout' }).then(() => world.saw({ app: 'polled' }, world.lines({ app: 'polled' }).length + 3))

  test('fails a job that never ends for its limit, and restarts to end its code', async ({ world }) => {
    const { queue, running, completes, dyno } = await guarded(world, { JOBS_JOB_TIMEOUT: '1s' })
    const { id } = await running({ gate: 'never' }, once)
    await until(async () => (await queue.look(id)).state === 'failed')
    expect(await queue.reason(id)).toContain('longer than JOBS_JOB_TIMEOUT (1s)')
    await completes(await queue.add({}))
    await dyno.exited
    expect([dyno.exit, world.lines({ event: 'restart' })]).toMatchObject([0, [{ cause: 'hung' }]])
  })

  test('retries a job that has timed out only when its code has ended', async ({ world }) => {
    const { queue, running, completes } = await guarded(world, { JOBS_JOB_TIMEOUT: '1s' })
    const { id, pid } = await running({ gate: 'late' }, retried)
    await timedOut(world)
    await completes(await queue.add({}))
    world.open('late')
    await world.saw({ app: 'started', id }, 2)
    // On a slow machine the restart ends its code first, and the retry is another process's.
    expect(world.lines({ id, pid })[1]?.app).not.toBe('started')
  })

  for (const [when, config, data] of [
    ['the exit', {}, { gate: 'never' }],
    ["the exit, after the app's close", { OWN_SHUTDOWN: '1' }, { gate: 'never' }],
    [
      "the app's own close and exit, with signals off",
      { OWN_SHUTDOWN: '1', JOBS_SIGNALS: 'off', NO_SIGNALS: '1' },
      { gate: 'never' },
    ],
    ['a process ends by itself', { CLOSES_ON_WINCH: 'the library' }, { waitsForNothing: true }],
  ]) {
    test(`records the timeout of a job that will be retried just before ${when}`, async ({ world }) => {
      const { queue, running, dyno } = await guarded(world, { JOBS_JOB_TIMEOUT: '100ms', ...config })
      const { id, pid } = await running(data, retried)
      await timedOut(world)
      world.heroku.config.NO_WORK = '1'
      await (config.CLOSES_ON_WINCH ? dyno.signal('SIGWINCH') : world.heroku.scale('worker', 0))
      await dyno.exited
      expect(await queue.reason(id)).toContain('JOBS_JOB_TIMEOUT')
      expect([world.lines({ app: 'started', pid }).length, world.lines(/Could not|Handed back/)]).toEqual([1, []])
    })
  }

  test('drops the result of a job that ends after its limit', async ({ world }) => {
    const { queue, running, completes } = await guarded(world, { JOBS_JOB_TIMEOUT: '1s' })
    const jobs = [await running({ gate: 'late' }, once), await running({ gate: 'late', fail: 'its own' }, once)]
    await world.saw({ event: 'timeout' }, 2)
    world.open('late')
    for (const { id } of jobs) await until(async () => (await queue.look(id)).state === 'failed')
    await completes(await queue.add({}))
    for (const { id } of jobs) expect(await queue.reason(id)).toContain('JOBS_JOB_TIMEOUT')
    expect(world.lines({ app: 'library error' })).toEqual([])
    expect(world.lines({ app: 'told of a success' }).length).toBeLessThan(2)
  })
})
