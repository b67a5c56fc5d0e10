import { existsSync, readFileSync, renameSync } from 'node:fs'
import { describe, expect } from 'vitest'
import { programs } from '../../support/optional.js'
import { BLOAT, LIMIT, test, until } from '../../support/world.js'

async function started(world, env) {
  await world.start()
  const worker = world.local(env)
  await world.saw({ app: 'ready' })
  return worker
}

describe.concurrent('shutting down', () => {
  for (const signal of ['SIGTERM', 'SIGINT']) {
    test(`on ${signal}, sent twice, finishes running jobs, takes no new one and exits 0`, async ({ world }) => {
      const worker = await started(world)
      const job = await world.running({ gate: 'job' })
      worker.kill(signal)
      await world.saw({ app: 'state', state: 'stopping' })
      worker.kill(signal)
      const later = await world.queue.add('job', {})
      world.open('job')
      expect((await worker.ended).code).toBe(0)
      expect([await job.getState(), await later.getState()]).toEqual(['completed', 'waiting'])
      expect(world.lines({ app: 'onShutdown' })).toHaveLength(1)
      expect(await world.processes()).toEqual([])
    })
  }

  test('hands unfinished jobs back to the head of the queue, aborted or not, with attempts untouched', async ({
    world,
  }) => {
    const worker = await started(world, { JOBS_SHUTDOWN_TIMEOUT: '100ms', WORKER_OPTIONS: '{"concurrency":2}' })
    const jobs = [await world.running({ gate: 'never' }), await world.running({ gate: 'never', abortable: true })]
    const waiting = await world.queue.add('job', {})
    worker.kill('SIGTERM')
    expect((await worker.ended).code).toBe(0)
    const line = await world.queue.getJobs(['waiting'], 0, -1, true)
    expect(line.map(({ id, attemptsMade }) => [id, attemptsMade])).toEqual([...jobs, waiting].map(({ id }) => [id, 0]))
    expect(await world.queue.getFailedCount()).toBe(0)
  })

  test('leaves a failure that says "do not retry" a failure', async ({ world }) => {
    const worker = await started(world)
    const { id } = await world.running({ gate: 'job', refuse: 'already charged' }, { attempts: 3 })
    worker.kill('SIGTERM')
    await world.saw({ app: 'state', state: 'stopping' })
    world.open('job')
    await worker.ended
    expect([await world.queue.getJobState(id), (await world.queue.getJob(id)).failedReason]).toEqual([
      'failed',
      'already charged',
    ])
  })

  test('ends a sandboxed job that it has handed back', async ({ world }) => {
    const worker = await started(world, { JOBS_SHUTDOWN_TIMEOUT: '100ms', SANDBOX: '1' })
    const job = await world.running({ gate: 'never' })
    worker.kill('SIGTERM')
    // The output closes only when the sandbox has ended too.
    expect([(await worker.ended).code, await job.getState()]).toEqual([0, 'waiting'])
  })

  test('is left to the app with signals off, and close() lets the process end', async ({ world }) => {
    const worker = await started(world, { JOBS_SIGNALS: 'off', ON_WINCH: 'close guard' })
    const job = await world.running({ gate: 'job' })
    worker.kill('SIGWINCH')
    await world.saw({ app: 'state', state: 'stopping' })
    world.open('job')
    expect([(await worker.ended).code, await job.getState(), world.lines({ app: 'did' }).length]).toEqual([
      0,
      'completed',
      1,
    ])
  })

  for (const [cause, code] of [
    ['SIGTERM', 0],
    ['a memory restart', 75],
  ]) {
    test(`for ${cause} lets the app's own listener finish`, async ({ world }) => {
      const worker = await started(world, { ...LIMIT, OWN_LISTENER: '1' })
      await world.registered(1)
      if (code === 0) worker.kill('SIGTERM')
      else await world.work(BLOAT)
      await world.saw({ app: 'onShutdown' })
      await world.ok('ps')
      world.open('own')
      expect([(await worker.ended).code, world.lines({ app: 'finished', name: 'own shutdown' }).length]).toEqual([
        code,
        1,
      ])
    })
  }

  test('begins only after the other listeners have heard the signal, as tsx needs', async ({ world }) => {
    const worker = await started(world, { OWN_LISTENER: '1' })
    worker.kill('SIGTERM')
    await world.saw({ app: 'onShutdown' })
    expect(world.lines({ app: /started|state/ }).map(({ app }) => app)).toEqual(['started', 'state'])
  })

  test("sets no deadline off Heroku for a job that runs once, if the app's own handler waits for it", async ({
    world,
  }) => {
    await world.start()
    const env = {
      LIBRARY: 'BullMQ',
      QUEUE_URL: world.server.url,
      WORKER_OPTIONS: '{"maxStalledCount":0,"lockDuration":600000}',
      OWN_SHUTDOWN: '1',
    }
    const app = world.local(env, ['--require', './test/fixtures/clock.cjs', 'test/fixtures/conformance.mjs'])
    const { id } = await world.queue.add('job', { gate: 'job' })
    await world.saw({ app: 'started' })
    app.kill('SIGTERM')
    await world.saw({ event: 'shutdown' })
    world.open('later')
    await world.saw({ app: 'polled' }, world.lines({ app: 'polled' }).length + 3)
    world.open('job')
    await app.ended
    expect([await world.queue.getJobState(id), world.lines({ app: 'closed' }).length]).toEqual(['completed', 1])
  })

  for (const redis of ['up', 'down']) {
    test(`is not needed for a finished process to end, with Redis ${redis}`, async ({ world }) => {
      await world.start()
      const ours = await world.secondRedis()
      if (redis === 'down') await ours.down()
      const worker = world.local({
        ...LIMIT,
        REDIS_URL: ours.url,
        QUEUE_URL: world.server.url,
        ON_WINCH: 'close worker',
        JOBS_LIVENESS_PORT: '0',
        JOBS_LIVENESS_HOST: '127.0.0.1',
        JOBS_WATCHDOG: '5',
      })
      await world.work()
      worker.kill('SIGWINCH')
      expect((await worker.ended).code).toBe(0)
    })
  }

  test('is not ours with JOBS_DISABLED', async ({ world }) => {
    const worker = await started(world, { ...LIMIT, JOBS_DISABLED: '1' })
    await world.work(BLOAT)
    await world.work()
    worker.kill('SIGTERM')
    expect([(await worker.ended).signal, world.lines({ name: 'heroku-jobs' })]).toEqual(['SIGTERM', []])
  })
})

describe.concurrent('signals', () => {
  for (const signal of ['SIGTSTP', 'SIGUSR1']) {
    test(`${signal} quiets, and SIGCONT resumes`, async ({ world }) => {
      const worker = await started(world)
      worker.kill(signal)
      await world.saw({ app: 'state', state: 'quiet' })
      const job = await world.queue.add('job', {})
      worker.kill('SIGCONT')
      await world.saw({ app: 'finished', id: job.id })
      expect(world.lines({ app: /state|started/ }).map(({ app, state }) => state ?? app)).toEqual([
        'quiet',
        'working',
        'started',
      ])
    })
  }

  test('a resume leaves a worker that the app has paused alone', async ({ world }) => {
    const worker = await started(world, { ON_WINCH: 'toggle pause' })
    worker.kill('SIGWINCH')
    await world.saw({ app: 'did' })
    const job = await world.queue.add('job', {})
    await world.registered(1)
    for (const command of ['quiet box', 'resume box']) expect((await world.cli(command)).code).toBe(0)
    expect(await job.getState()).toBe('waiting')
    worker.kill('SIGWINCH')
    await world.saw({ app: 'finished', id: job.id })
  })

  test('SIGTTIN logs each running job with its age, and what the process waits on', async ({ world }) => {
    const worker = await started(world)
    await world.running({ gate: 'never' }, { name: 'import' })
    worker.kill('SIGTTIN')
    await world.saw(/"import" has run for \d+/)
    expect(world.lines({ event: 'dump' })[0]).toMatchObject({
      stack: [],
      waitingOn: { TCPSocketWrap: expect.any(Number) },
    })
  })

  test('SIGUSR2 reopens a log file', async ({ world }) => {
    const file = `${world.folder}/jobs.log`
    const worker = await started(world, { JOBS_LOG_FILE: file })
    renameSync(file, `${file}.1`)
    worker.kill('SIGUSR2')
    await until(() => existsSync(file))
    worker.kill('SIGTERM')
    await worker.ended
    expect([readFileSync(`${file}.1`, 'utf8'), readFileSync(file, 'utf8')]).toEqual([
      expect.stringMatching(/Guarding/),
      expect.stringMatching(/stopping/),
    ])
  })

  test('SIGUSR2 is left alone with no log file', async ({ world }) => {
    const worker = await started(world)
    worker.kill('SIGUSR2')
    expect((await worker.ended).signal).toBe('SIGUSR2')
  })

  test.skipIf(!programs.Python)('Ctrl-Z on a terminal still suspends', async ({ world }) => {
    await world.start()
    const { stdout } = await world.spawn(
      ['test/fixtures/ctrl-z.py', process.execPath, 'test/fixtures/worker.mjs'],
      { REDIS_URL: world.server.url },
      { program: 'python3' },
    ).ended
    expect(stdout).toContain('suspended')
  })
})

describe.concurrent('a blocked event loop', () => {
  test('shows as unresponsive with no watchdog', async ({ world }) => {
    await world.withWorkers(1)
    await world.running({ spin: 'free' })
    expect((await world.cli('ps --json')).json).toMatchObject([{ state: 'unresponsive' }])
    world.open('free')
  })
})
