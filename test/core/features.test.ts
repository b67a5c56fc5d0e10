// The core loads a feature only when it is needed, and works on whatever a feature does.
import { describe, expect } from 'vitest'
import { BLOAT, LIMIT, test, until } from '../support/world.js'

describe.concurrent('the core', () => {
  test('runs jobs, answers commands and restarts for memory, though features fail in every listener', async ({
    world,
  }) => {
    await world.withWorkers(1, LIMIT, { processes: { worker: 'node test/fixtures/faulty-features.cjs' } })
    await world.work({}, { name: 'mail' })
    await world.saw({ event: 'ended', msg: 'mail', runs: 1 })
    expect((await world.ok('ps --json')).json).toMatchObject([{ state: 'working', guards: ['bullmq:work'] }])
    await world.saw({ msg: 'Late.' })
    expect(world.lines(/^Could not start the late/)).toHaveLength(1)
    const [dyno] = world.heroku.dynos
    await world.work(BLOAT)
    await dyno.exited
    expect([world.calls().length, dyno.exit]).toEqual([1, 0])

    const said = (text) => world.lines(new RegExp(`^Could not ${text}`)).length
    await until(() => said('run the throwing feature: stop'))
    for (const text of ['start the missing', 'start the unsure', 'run the rejecting feature: onEnded'])
      expect(said(text), text).toBeGreaterThan(0)
    // Once for each of the two boots at most, and not for each tick.
    expect([1, 2]).toContain(said('run the ticking feature: timer'))
  })

  test('loads only the adapter, the platform and the features that are in use', async ({ world }) => {
    const script = `
      const worker = new (require('bullmq').Worker)('work', async () => {}, { connection: { url: process.env.REDIS_URL } })
      require('heroku-jobs').guard(worker, { maxRss: '1GB' })
      process.on('SIGWINCH', () => process.exit(console.log(Object.keys(require.cache).join('\\n'))))`
    await world.start()
    const env = { DYNO: 'worker.1', HEROKU_DYNO_ID: 'one', HEROKU_API_TOKEN: world.heroku.api.token }
    const app = world.local(env, ['-e', script])
    const job = await world.queue.add('mail', {})
    await Promise.all([world.registered(1), until(() => job.isCompleted())])
    app.kill('SIGWINCH')
    const loaded = (await app.ended).stdout
    const foldersOf = (parent) => [...new Set(loaded.match(new RegExp(`(?<=dist/${parent}/)[\\w-]+(?=/)`, 'g')))].sort()
    expect(foldersOf('src')).toEqual(['adapters', 'base', 'features', 'platforms'])
    expect([foldersOf('src/adapters'), foldersOf('src/platforms')]).toEqual([['bullmq'], ['heroku']])
    expect(['checkpoints', 'leaks', 'quarantine', 'queue-health', 'recovery']).toEqual(
      expect.arrayContaining(foldersOf('src/features')),
    )
    expect(loaded).not.toMatch(
      /node_modules\/(@oclif|heroku-client|https-proxy-agent|@opentelemetry)|platforms\/table|leaks\/\w+\//,
    )
  })
})
