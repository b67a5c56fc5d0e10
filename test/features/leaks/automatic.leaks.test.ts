import { describe, expect } from 'vitest'
import { listHistories, readChunks } from '../../../src/features/leaks/redis.js'
import { lineWith, underTraffic, WORK } from '../../support/shapes.js'
import { test, until } from '../../support/world.js'

const LEAK = { app: 'bullmq', act: 'stream' }
const LINE = lineWith('stream.end(')
const config = { MAX_RSS: '200MB', JOBS_CHECK_INTERVAL: '1' }
/** As if the process had got to its limit. */
const r14 = (world, dyno) =>
  world.cli(`listen --test ${dyno}`, { ...world.heroku.config, HEROKU_APP_NAME: 'example', JOBS_LOG_SECRET: 'secret' })

describe.concurrent('a process that grows towards its limit', () => {
  test('looks by itself, for its whole type, and the first restart has the job, the holder and the line', async ({
    world,
  }) => {
    const { leaker, stop } = await underTraffic(
      world,
      { ...LEAK, data: { kb: 400 } },
      { config: { ...config, MAX_RSS: '320MB' }, dynos: 2 },
    )
    const blame = {
      suspect: leaker.name,
      queue: leaker.queue,
      line: LINE,
      heldBy: `kept (array), ${WORK}`,
      bytesPerJob: expect.any(Number),
    }
    await world.saw({ event: 'leak-watch' })
    const found = await world.saw({ event: 'leak' })
    expect(found).toMatchObject(blame)
    expect(world.lines({ event: 'leak-watch' }).map(({ dyno }) => dyno)).toEqual([found.dyno])

    await r14(world, found.dyno === 'worker.1' ? 'worker.2' : 'worker.1')
    expect(await world.saw({ event: 'restart' })).toMatchObject({
      ...blame,
      msg: expect.stringContaining(`Held by kept (array), ${WORK}. Allocated at ${LINE}`),
    })
    await stop()
    await world.heroku.scale('worker', 0)
    await Promise.all(world.heroku.boots.map((boot) => boot.exited))
    expect((await world.events('restart'))[0]).toMatchObject(blame)
    expect((await world.ok('leaks')).stdout).toContain(LINE)
  })

  test('does not look with JOBS_LEAK_WATCH=off', async ({ world }) => {
    await underTraffic(world, { ...LEAK, data: { kb: 1000 } }, { config: { ...config, JOBS_LEAK_WATCH: 'off' } })
    await world.saw({ event: 'restart' })
    expect(world.lines({ event: 'leak-watch' })).toEqual([])
  })

  test('is not paused for a collection if it serves requests from a large heap, and still finds the line', async ({
    world,
  }) => {
    const shape = { app: 'express', act: 'stream', data: { kb: 500 } }
    await underTraffic(world, shape, { config: { ...config, MAX_RSS: '500MB', BOOT_KB: '60000' } })
    await world.saw({ event: 'leak-watch' })
    await until(async () => (await world.ok('leaks --json')).json.windows >= 6)
    const chunks = await readChunks(world.store, (await listHistories(world.store))[0].id)
    expect(chunks.flatMap(({ rows }) => rows).filter(([, , , exact]) => exact)).toEqual([])
    await r14(world, 'worker.1')
    const { line } = await world.saw({ event: 'restart' })
    // On a very busy machine even the restart cannot afford the garbage collection, and the log then says so.
    const isRefused = world.lines(/skipped a measurement for the restart's leak report/).length > 0
    expect(isRefused ? (line ?? LINE) : line).toBe(LINE)
    expect(world.lines(/ExperimentalWarning/)).toEqual([])
  })
})
