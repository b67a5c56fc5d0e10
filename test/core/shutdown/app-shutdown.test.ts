// The app has a shutdown of its own.
import { describe, expect } from 'vitest'
import { BIN, test, until } from '../../support/world.js'

/** A process that waited for this would fail its test. */
const NEVER = { JOBS_SHUTDOWN_TIMEOUT: '1h' }

async function started(world, fixture, env) {
  await world.start()
  const app = world.local(env, [`test/fixtures/${fixture}.mjs`])
  await world.saw({ app: 'ready' })
  await world.registered(1)
  return app
}

/** The app's shutdown ends only after the guard has left the registry, which is its last step. */
async function finishesOwnShutdown(world, app, code = 0) {
  await until(async () => (await world.processes()).length === 0)
  await world.ok('ps')
  world.open('own')
  expect([(await app.ended).code, world.lines({ app: 'finished', name: 'own shutdown' }).length]).toEqual([code, 1])
}

describe.concurrent('NestJS with its shutdown hooks', () => {
  test('exits when it has finished, though a handle is open', async ({ world }) => {
    const app = await started(world, 'nest', NEVER)
    app.kill('SIGTERM')
    await finishesOwnShutdown(world, app)
  })

  test('finishes its own shutdown after a hand-back', async ({ world }) => {
    const app = await started(world, 'nest', { JOBS_SHUTDOWN_TIMEOUT: '100ms' })
    const job = await world.running({ gate: 'never' })
    app.kill('SIGTERM')
    await finishesOwnShutdown(world, app)
    expect(await job.getState()).toBe('waiting')
  })

  test('finishes its own shutdown in a restart by exit', async ({ world }) => {
    const app = await started(world, 'nest', { ...NEVER, MAX_RSS: '220MB' })
    await world.work({ leakMb: 200 })
    await finishesOwnShutdown(world, app, 75)
  })

  test('has a job handed back that adds to a queue which Nest has closed', async ({ world }) => {
    const app = await started(world, 'nest', NEVER)
    const { id } = await world.running({ gate: 'job', followUp: true })
    world.open('own')
    app.kill('SIGTERM')
    await world.saw({ app: 'queue closed' })
    world.open('job')
    await app.ended
    expect([await world.queue.getJobState(id), (await world.queue.getJob(id)).attemptsMade]).toEqual(['waiting', 0])
    expect(world.lines({ event: 'hand-back' })).toMatchObject([{ errorClass: 'Error' }])
    world.local({}, ['test/fixtures/nest.mjs'])
    await world.saw({ app: 'finished', name: 'follow-up' })
  })
})

describe.concurrent('an app that listens once', () => {
  for (const END of ['sends itself the signal', 'sends itself the signal by number', 'exits']) {
    test(`closes its worker and its server after a hand-back, and ${END}`, async ({ world }) => {
      const app = await started(world, 'own-shutdown', { END, CLOSES: '1', JOBS_SHUTDOWN_TIMEOUT: '100ms' })
      const job = await world.running({ gate: 'never' })
      app.kill('SIGTERM')
      await finishesOwnShutdown(world, app)
      expect([await job.getState(), world.lines({ app: 'closed' }).length]).toEqual(['waiting', 1])
    })
  }

  test('and sends itself the signal at once still has its job finished', async ({ world }) => {
    const app = await started(world, 'own-shutdown', { ...NEVER, END: 'sends itself the signal' })
    const job = await world.running({ gate: 'job' })
    app.kill('SIGTERM')
    await world.saw({ app: 'closed' })
    world.open('job')
    expect([(await app.ended).code, await job.getState()]).toEqual([0, 'completed'])
  })
})

describe.concurrent('an app that exits on a second signal, under the manager', () => {
  for (const [whom, config] of [
    ['every process', {}],
    ['every process, with the guard off', { JOBS_DISABLED: '1' }],
    ['the manager alone', {}],
  ]) {
    test(`hears only one that is sent to ${whom}`, async ({ world }) => {
      const processes = { worker: `node ${BIN} run test/fixtures/own-shutdown.mjs` }
      await world.start({ processes, config: { END: 'exits', CLOSES: '1', IMPATIENT: '1', ...config } })
      await world.heroku.scale('worker', 1)
      const job = await world.running({ gate: 'job' })
      const [dyno] = world.heroku.dynos
      const { pid } = await world.saw({ event: 'run' })
      // A stopped manager forwards nothing before the app has heard.
      process.kill(pid, 'SIGSTOP')
      if (whom === 'the manager alone') process.kill(pid, 'SIGTERM')
      else await Promise.all([dyno.signal('SIGTERM'), world.saw({ app: 'heard' })])
      process.kill(pid, 'SIGCONT')
      await world.saw({ app: 'heard' })
      await world.cli('ps')
      for (const gate of ['job', 'own']) world.open(gate)
      await dyno.exited
      expect([await job.getState(), world.lines({ app: 'closed' }).length]).toEqual(['completed', 1])
    })
  }
})

test("an app's own pause waits for its job, as BullMQ's does", async ({ world }) => {
  const app = await started(world, 'own-shutdown', { ...NEVER, END: 'exits', PAUSES: '1' })
  const job = await world.running({ gate: 'job' })
  app.kill('SIGTERM')
  await world.saw({ app: 'heard' })
  world.open('job')
  expect([(await app.ended).code, await job.getState(), world.lines({ app: 'closed' }).length]).toEqual([
    0,
    'completed',
    1,
  ])
})
