// Runs a file's stories for each real queue library. pg-boss runs on a real Postgres, with no Redis at all.
import { describe } from 'vitest'
import { LIBRARIES } from '../fixtures/libraries.mjs'
import { programs } from './optional.js'
import { sharedPostgres } from './postgres.js'
import { until } from './world.js'

/** `declare(guarded, name)` declares the tests. `guarded(world, config, command)` boots one dyno with that library. */
export function forEachLibrary(declare) {
  const newSchema = sharedPostgres()

  for (const [LIBRARY, library] of Object.entries(LIBRARIES)) {
    const isPostgres = LIBRARY === 'pg-boss'

    async function guarded(world, config = {}, command = 'node') {
      await world.start({
        processes: { worker: `${command} test/fixtures/conformance.mjs` },
        config: { LIBRARY, ...config },
      })
      const [QUEUE_URL, SCHEMA] = isPostgres ? newSchema() : [world.server.url]
      Object.assign(world.heroku.config, { QUEUE_URL, SCHEMA })
      if (isPostgres) delete world.heroku.config.REDIS_URL
      const queue = await library.open(QUEUE_URL, SCHEMA, config.POLICY)
      world.cleanUps.push(queue.close)
      await world.heroku.scale('worker', 1)
      const running = async (data, options) => world.saw({ app: 'started', id: await queue.add(data, options) })
      const completes = (id) => until(async () => (await queue.look(id)).state === 'completed')
      return { queue, running, completes, dyno: world.heroku.dynos[0] }
    }

    describe.concurrent.skipIf(isPostgres && !programs.Postgres)(LIBRARY, () => declare(guarded, LIBRARY))
  }
}
