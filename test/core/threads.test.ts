// `guard(worker)` inside a worker thread, which gets no signals.
import { describe, expect } from 'vitest'
import { BLOAT, LIMIT, test, until } from '../support/world.js'

const APP = 'test/fixtures/threads.cjs'
const ADVICE = /worker thread, which gets no signals.* import 'heroku-jobs'/

async function started(world, env, guards = 1) {
  await world.start()
  const app = world.local(env, [APP])
  await world.registered(guards)
  return app
}

describe.concurrent('a guard in a thread', () => {
  for (const [how, env, guards] of [
    ['has only loaded the package', { LOADS: 'first', THREADS: '2' }, 2],
    ['has a guard of its own', { LOADS: 'guard' }, 2],
  ]) {
    test(`obeys signals and commands where the main thread ${how}`, async ({ world }) => {
      const app = await started(world, { ...env, JOBS_SHUTDOWN_TIMEOUT: '3s' }, guards)
      await until(async () => (await world.cli('quiet box')).code === 0)
      await world.ok('resume box')
      const [short, long] = [await world.running({ gate: 'short' }), await world.running({ gate: 'never' })]
      app.kill('SIGUSR1')
      await world.inState('box', 'quiet')
      app.kill('SIGTERM')
      await world.saw({ app: 'state', state: 'stopping' })
      world.open('short')
      expect([(await app.ended).code, await short.getState(), await long.getState()]).toEqual([
        0,
        'completed',
        'waiting',
      ])
      expect(world.lines(ADVICE)).toEqual([])
    })
  }

  for (const [LOADS, end] of [
    ['first', { code: 75 }],
    ['', { signal: 'SIGTERM' }],
  ]) {
    test(`ends the whole process for a restart, ${LOADS ? 'with' : 'without'} the main thread's help`, async ({
      world,
    }) => {
      const app = await started(world, { LOADS, ...LIMIT })
      const job = await world.running({ ...BLOAT, gate: 'job' })
      await world.saw({ event: 'restart' })
      world.open('job')
      expect([await app.ended, await job.getState()]).toMatchObject([end, 'completed'])
    })
  }

  test('hands back at SIGTERM the job that it has kept since its close()', async ({ world }) => {
    const env = { LOADS: 'first', CLOSES_AT: 'close', JOBS_SHUTDOWN_TIMEOUT: '0' }
    const app = await started(world, env)
    const job = await world.running({ gate: 'never' })
    world.open('close')
    await world.saw({ app: 'closed' })
    app.kill('SIGTERM')
    expect([(await app.ended).code, await job.getState()]).toEqual([0, 'waiting'])
  })

  test('warns, also in the doctor, until the main thread has loaded the package', async ({ world }) => {
    const app = await started(world, { LOADS: 'late' })
    const isInDoctor = async () => ADVICE.test((await world.cli('doctor')).stdout)
    expect(await world.saw(ADVICE)).toMatchObject({ level: 'warn' })
    await until(isInDoctor)
    app.kill('SIGWINCH')
    await until(async () => !(await isInDoctor()))
    const job = await world.running({ gate: 'job' })
    app.kill('SIGTERM')
    await world.saw({ app: 'state', state: 'stopping' })
    world.open('job')
    expect([(await app.ended).code, await job.getState()]).toEqual([0, 'completed'])
  })
})
