// Endings that the twin tests do not play, on each real queue library.
import { expect } from 'vitest'
import { LIBRARIES } from '../fixtures/libraries.mjs'
import { test, until } from './world.js'

export function endings(guarded, { family, title, hasAbortSignal = /BullMQ|Graphile/.test(family) }) {
  test('hands back no job that another worker has taken since', async ({ world }) => {
    // A free slot would fetch the job again, even in a process that is stopped.
    const config = { QUICK: '1', CONCURRENCY: '1', JOBS_SHUTDOWN_TIMEOUT: '0' }
    const { queue, completes, dyno } = await guarded(world, config)
    const id = await queue.add({ gate: 'job' }, { ...LIBRARIES[family].poison.options, expireInSeconds: 600 })
    await world.saw({ app: 'started' })
    dyno.signal('SIGSTOP')
    Object.assign(world.heroku.config, { NO_GUARD: '1', CONCURRENCY: '2' })
    await world.heroku.scale('worker', 2)
    await until(async () => {
      await queue.lose?.(id)
      return world.lines({ app: 'started' }).length === 2
    })
    for (const signal of ['SIGTERM', 'SIGCONT']) dyno.signal(signal)
    await dyno.exited
    expect(world.lines({ event: 'hand-back' })).toMatchObject([{ handedBack: 0 }])
    world.open('job')
    await completes(id)
    expect(world.lines({ app: 'started' })).toHaveLength(2)
  })

  const CLOSES = { CLOSES_ON_WINCH: '1', JOBS_SHUTDOWN_TIMEOUT: '0' }
  for (const [end, act] of [
    ['its code ends', (world) => world.open('job')],
    ['a signal ends the process', (world) => world.heroku.scale('worker', 0)],
  ]) {
    test(`after close() with no exit, keeps a job that still runs until ${end}`, async ({ world }) => {
      const { queue, running, dyno } = await guarded(world, CLOSES)
      const { id } = await running({ gate: 'job' }, LIBRARIES[family].retried)
      dyno.signal('SIGWINCH')
      await world.saw({ app: 'closed' })
      expect((await queue.look(id)).state).toMatch(/active|other/)
      world.heroku.config.NO_WORK = '1'
      await act(world)
      await dyno.exited
      expect([dyno.exit, await queue.look(id)]).toEqual([0, { state: 'waiting', attempts: 0 }])
    })
  }

  test('after close(), a job that waits for nothing does not keep the process alive', async ({ world }) => {
    const { queue, running, dyno } = await guarded(world, CLOSES)
    const { id } = await running({ waitsForNothing: true }, LIBRARIES[family].retried)
    world.heroku.config.NO_WORK = '1'
    dyno.signal('SIGWINCH')
    await dyno.exited
    expect([dyno.exit, await queue.look(id), world.lines({ event: 'hand-back' })]).toMatchObject([
      0,
      { state: 'waiting', attempts: 0 },
      [{ handedBack: 1 }],
    ])
  })

  if (['BullMQ 6.9.0', 'Bull 4.16.5'].includes(title))
    for (const [how, lose] of [
      ['is down', (world) => world.server.down()],
      ['hangs', (world) => world.redis.call('CLIENT', 'PAUSE', 600_000)],
    ]) {
      test(`after close(), a Redis that ${how} does not keep the process alive`, async ({ world }) => {
        const { running, dyno } = await guarded(world, { ...CLOSES, QUICK: '1', REDIS_URL: undefined })
        await running({ gate: 'job', waitsForNothing: true })
        dyno.signal('SIGWINCH')
        await world.saw({ app: 'closed' })
        await lose(world)
        world.open('job')
        await dyno.exited
        expect([dyno.exit, world.lines(/Unhandled error/)]).toEqual([0, []])
        await world.server.down().then(() => world.server.up())
      })
    }

  // Graphile Worker records the failure first, and itself breaks on that text.
  if (family !== 'Graphile Worker')
    test('hands back a job whose error is no valid text', async ({ world }) => {
      const { queue, running, dyno } = await guarded(world)
      const { id } = await running({ gate: 'job', failsWithHalfACharacter: true })
      await world.heroku.scale('worker', 0)
      await world.saw({ state: 'stopping' })
      world.open('job')
      await dyno.exited
      expect(await queue.look(id)).toEqual({ state: 'waiting', attempts: 0 })
    })

  if (family === 'Bull' || family === 'Bee-Queue')
    test('does not exit with a job that its own free slot has fetched again', async ({ world }) => {
      // With no Redis of ours there is no event to store, so nothing else delays the exit.
      const config = { JOBS_SHUTDOWN_TIMEOUT: '0', REDIS_URL: undefined, LATE_FETCHES: '1' }
      const { queue, running, dyno } = await guarded(world, config)
      const { id } = await running({ gate: 'never' })
      await world.heroku.scale('worker', 0)
      await dyno.exited
      expect((await queue.look(id)).state).toBe('waiting')
    })

  if (family === 'Bull')
    for (const [who, config] of [
      ['the guard', {}],
      ['the app', { OWN_SHUTDOWN: '1' }],
    ]) {
      test(`starts no job that arrives while ${who} closes the queue`, async ({ world }) => {
        const { queue, dyno } = await guarded(world, { ...config, ADDS_ON_CLOSE: '1' })
        await until(async () => (await world.redis.info('clients')).includes('blocked_clients:1'))
        await world.heroku.scale('worker', 0)
        await dyno.exited
        expect([world.lines({ app: 'started' }), (await queue.look('late')).state]).toEqual([[], 'waiting'])
      })
    }

  if (family === 'Bee-Queue')
    for (const [signal, state] of [
      ['SIGUSR1', 'completed'],
      ['SIGTERM', 'other'],
    ]) {
      test(`on ${signal}, fails no job at its checkpoint that may have stalled`, async ({ world }) => {
        const config = { NODE_OPTIONS: '--require ./test/fixtures/clock.cjs', JOBS_SHUTDOWN_TIMEOUT: '0' }
        const { queue, dyno } = await guarded(world, config)
        const id = await queue.add({ items: 2 }, { retries: 0 })
        await world.saw({ app: 'awaits' })
        world.open('later')
        await world.saw({ app: 'polled' }, world.lines({ app: 'polled' }).length + 2)
        await (signal === 'SIGTERM' ? world.heroku.scale('worker', 0) : dyno.signal(signal))
        await world.saw({ state: /quiet|stopping/ })
        world.open('all')
        await world.saw({ app: 'finally' })
        await (signal === 'SIGTERM' ? dyno.exited : until(async () => (await queue.look(id)).state !== 'other'))
        expect([(await queue.look(id)).state, world.lines(/may have stalled/).length]).toEqual([
          state,
          +(state === 'other'),
        ])
      })
    }

  if (!hasAbortSignal) return
  for (const [which, config, data, state] of [
    ['never asked for the signal', { NEVER_ASKS: '1' }, { gate: 'aborted' }, 'completed'],
    ['has asked for the signal', {}, { gate: 'never', returnsOnAbort: true }, 'waiting'],
  ]) {
    test(`leaves a job ${state} that returns after the abort, and ${which}`, async ({ world }) => {
      const all = { ...config, OPENS_ON_ABORT: '1', JOBS_SHUTDOWN_TIMEOUT: '100ms' }
      const { queue, running, dyno } = await guarded(world, all)
      const { id } = await running(data)
      await world.heroku.scale('worker', 0)
      await dyno.exited
      expect(await queue.look(id)).toMatchObject({ state, ...(state === 'waiting' && { attempts: 0 }) })
    })
  }

  test('aborts a job in close(), with signals off', async ({ world }) => {
    const config = { JOBS_SIGNALS: 'off', NO_SIGNALS: '1', OWN_SHUTDOWN: 'by the guard', JOBS_SHUTDOWN_TIMEOUT: '0' }
    const { queue, running, dyno } = await guarded(world, config)
    const { id } = await running({ gate: 'never', abortable: true })
    await world.heroku.scale('worker', 0)
    await dyno.exited
    expect([world.lines({ app: 'aborted' }).length, await queue.look(id)]).toEqual([
      1,
      { state: 'waiting', attempts: 0 },
    ])
  })

  if (family === 'pg-boss')
    test("keeps up the heartbeat of a job that still runs after the app's stop()", async ({ world }) => {
      const { queue, running, dyno } = await guarded(world, { OWN_SHUTDOWN: 'no exit', JOBS_SHUTDOWN_TIMEOUT: '0' })
      const { id } = await running({ gate: 'job' }, { heartbeatSeconds: 600 })
      await world.heroku.scale('worker', 0)
      await world.saw({ app: 'closed' })
      const atStop = await queue.heartbeat(id)
      await until(async () => (await queue.heartbeat(id)) > atStop || dyno.exit !== undefined)
      expect((await queue.look(id)).state).toBe('active')
      world.open('job')
      await dyno.exited
      expect(await queue.look(id)).toEqual({ state: 'waiting', attempts: 0 })
    })

  if (family !== 'Graphile Worker') return
  test('aborts a job, and hands it back, in a shutdown that has no time limit', async ({ world }) => {
    const { queue, running, dyno } = await guarded(world, { JOBS_PLATFORM: 'other' })
    const { id } = await running({ gate: 'never', abortable: true })
    dyno.signal('SIGTERM')
    await world.saw(/with no time limit/)
    await world.saw({ app: 'aborted' })
    await until(async () => (await queue.look(id)).state === 'waiting')
    expect(await queue.look(id)).toEqual({ state: 'waiting', attempts: 0 })
  })

  test("ends each job as it should once the app's stop() has ended the pool, beside Graphile's own handler", async ({
    world,
  }) => {
    const { queue, running, dyno } = await guarded(world, { OWN_SHUTDOWN: 'no exit', JOBS_SHUTDOWN_TIMEOUT: '3s' })
    const jobs = [await running({ gate: 'job', abortable: true }), await running({ gate: 'never', abortable: true })]
    await world.heroku.scale('worker', 0)
    await world.saw({ app: 'closed' })
    world.open('job')
    await dyno.exited
    expect([await Promise.all(jobs.map(({ id }) => queue.look(id))), world.lines({ level: 'error' })]).toEqual([
      ['completed', 'waiting'].map((state) => ({ state, attempts: 0 })),
      [],
    ])
  })
}
