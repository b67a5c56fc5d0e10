// The kinds of worker that pg-boss 12 has added, each of which records its results in a way of its own.
import { expect } from 'vitest'
import { forEachLibrary } from '../support/libraries.js'
import { RELEASES } from '../support/library-releases.mjs'
import { test } from '../support/world.js'

forEachLibrary(RELEASES.filter(({ family }) => family === 'pg-boss').slice(-1), (guarded) => {
  for (const [options, job] of [
    [{ transactional: true }, {}],
    [{ perJobResults: true }, {}],
    [{ heartbeatRefreshSeconds: 0.1 }, { heartbeatSeconds: 10 }],
  ]) {
    test(`records a finished job and hands back a cut one, with ${Object.keys(options)}`, async ({ world }) => {
      const config = { WORKER_OPTIONS: JSON.stringify(options), JOBS_SHUTDOWN_TIMEOUT: '2s', OWN_SHUTDOWN: '1' }
      const { queue, running, dyno } = await guarded(world, config)
      const [finishes, isCut] = [await running({ gate: 'job' }, job), await running({ gate: 'never' }, job)]
      await world.heroku.scale('worker', 0)
      await world.saw({ state: 'stopping' })
      world.open('job')
      await dyno.exited
      expect([
        await queue.look(finishes.id),
        await queue.look(isCut.id),
        world.lines({ app: 'closed' }).length,
      ]).toEqual([{ state: 'completed', attempts: 0 }, { state: 'waiting', attempts: 0 }, 1])
    })
  }
})
