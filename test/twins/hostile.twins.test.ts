// Hosts on which a measurement could do harm, each while automatic leak detection runs, beside the same app with no guard.
import { describe, expect } from 'vitest'
import { test, until } from '../support/world.js'

const HOSTS = {
  'a nearly full heap': { env: { HOST: 'full heap' }, flags: ['--max-old-space-size=256'], result: true },
  'a large heap': {
    env: { HOST: 'large heap', HEAP_MB: '600', LOCK_MS: '5000' },
    meanwhile: (world) => world.saw(/skipped a measurement for leak detection, because it could pause/),
    forces: 0,
  },
  'a server beside the worker, with no guard': {
    env: { HOST: 'large heap', HEAP_MB: '40', SERVER: '1' },
    meanwhile: (world) => world.saw(/the limit for a server is 50 ms/),
    forces: 0,
  },
  'a second profiler': {
    env: { HOST: 'second profiler' },
    async meanwhile(world) {
      await world.saw({ app: 'profiling' })
      // The first takes the automatic watch's place, and each then ends.
      await Promise.all([
        world.ok('leaks --watch 1s'),
        world.ok(`profile box --duration 2s --output ${world.folder}/out`),
      ])
    },
    result: true,
  },
  'a blocked event loop': {
    env: { HOST: 'blocked loop', LOCK_MS: '5000' },
    meanwhile: (world) => world.saw({ app: 'started', name: 'small' }, world.lines({ app: 'started' }).length + 15),
  },
  'worker churn': { env: { HOST: 'worker churn' }, flags: ['--expose-gc'], result: 0 },
}

async function start(world, { env, flags = [] }, GUARDED) {
  await world.start()
  const app = world.local({ ...env, GUARDED }, [...flags, 'test/fixtures/hostile.cjs'])
  await world.saw({ app: 'ready' })
  return app
}

/** Runs the hard job beside 15 small ones a second. */
async function play(world, app, isDone) {
  world.open('watching')
  const { id } = await world.queue.add('hard', {})
  const adding = setInterval(() => world.queue.add('small', {}).catch(() => {}), 66)
  world.cleanUps.push(() => clearInterval(adding))
  await isDone
  world.open('done')
  const hasEnded = () => app.exitCode !== null || app.signalCode !== null
  await until(async () => hasEnded() || /completed|failed/.test(await world.queue.getJobState(id)))
  const ids = world.lines({ app: 'started' }).map((line) => line.id)
  return {
    state: await world.queue.getJobState(id),
    result: (await world.queue.getJob(id)).returnvalue,
    runTwice: ids.length - new Set(ids).size,
    crashedWith: app.signalCode,
  }
}

describe.concurrent('the guard is no worse than none, with', () => {
  for (const [title, host] of Object.entries(HOSTS))
    test(title, async ({ world, twin }) => {
      const apps = await Promise.all([start(world, host, '1'), start(twin, host, '')])
      await world.saw({ event: 'leak-watch' })
      const isDone = host.meanwhile?.(world)
      const [guarded, bare] = await Promise.all([play(world, apps[0], isDone), play(twin, apps[1], isDone)])
      const { result = null, forces } = host
      const well = { state: 'completed', result, runTwice: 0, crashedWith: null }
      expect({ guarded, bare }).toEqual({ guarded: well, bare: well })
      if (forces !== undefined) expect(world.lines({ app: 'forced' })).toHaveLength(forces)
    })
})
