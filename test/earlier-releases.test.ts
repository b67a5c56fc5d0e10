import { beforeAll, describe, expect } from 'vitest'
import { BEFORE_PLATFORMS, FIRST } from './support/releases.js'
import { BLOAT, LIMIT, test, until, WORKER } from './support/world.js'

describe.skipIf(!FIRST.isInHistory).each([FIRST, BEFORE_PLATFORMS])('the release $commit', (release) => {
  beforeAll(release.build)

  test('and this one each list, quiet, resume and restart the workers of both', async ({ world }) => {
    await release.beside(world, WORKER.split(' ')[1], { ...LIMIT, QUEUE: 'own' })
    for (const cli of [(words) => world.ok(words), (words) => release.cli(world, words)]) {
      const states = async () => (await cli('ps --json')).json.map(({ dyno, state }) => `${dyno} ${state}`)
      await cli('quiet old worker')
      expect(await states()).toEqual(['old.1 quiet', 'worker.1 quiet'])
      await cli('resume old worker')
      await cli('restart old worker')
      await until(async () => (await states()).join() === 'old.1 working,worker.1 working')
    }
    expect(world.calls().length).toBe(4)
    const { json: queues } = await world.ok('queues --json')
    expect(queues.map(({ queue }) => queue).sort()).toEqual(
      ['old.1', 'worker.1'].map((dyno) => world.queueNamed(dyno).name),
    )

    for (const dyno of ['old.1', 'worker.1']) await world.work(BLOAT, { queue: world.queueNamed(dyno) })
    await until(() => world.calls().length === 6)
    const restarts = (events) =>
      events
        .filter(({ cause }) => cause === 'memory')
        .map(({ dyno }) => dyno)
        .sort()
    for (const { json } of [await world.ok('events --json'), await release.cli(world, 'events --json')])
      expect(restarts(json)).toEqual(['old.1', 'worker.1'])
  })
})
