import { existsSync, readdirSync, readFileSync, renameSync } from 'node:fs'
import { describe, expect } from 'vitest'
import { isRunning } from '../../src/machine/processes.js'
import { programs } from '../support/optional.js'
import { BIN, BLOAT, LIMIT, test, until } from '../support/world.js'

const APP = 'test/fixtures/unguarded.cjs'

function managed(world, each, config = {}, { flags = '', ...plan } = {}) {
  const processes = { worker: `node ${BIN} run ${flags} ${APP} -- --one two` }
  return world.withWorkers(1, { JOBS_PROCESSES: String(each), QUEUE: 'own', ...config }, { processes, each, ...plan })
}

describe.concurrent('heroku-jobs/register', () => {
  for (const [style, words] of [
    ['CommonJS', [APP]],
    ['ESM and TypeScript', ['--import', 'tsx', 'test/fixtures/unguarded.mts']],
    ['an app that calls guard as well', ['test/fixtures/worker.mjs']],
  ]) {
    test(`guards the worker of ${style}`, async ({ world }) => {
      await world.start()
      const worker = world.local({ MAX_RSS: '400MB' }, ['--import', 'heroku-jobs/register', ...words])
      const job = await world.work({ leakMb: 400 })
      expect([(await worker.ended).code, world.lines({ app: 'started', id: job.id }).length]).toEqual([75, 1])
      expect(world.lines({ event: 'boot' })).toMatchObject([{ msg: expect.stringMatching(/^Guarding bullmq:work on/) }])
    })
  }
})

describe.concurrent('heroku-jobs run', () => {
  test('starts its children after the preboot module, and ends with them when Heroku signals all', async ({
    world,
  }) => {
    await managed(world, 2, {}, { flags: '--preboot test/fixtures/preboot.mjs' })
    await world.saw({ app: 'ready' }, 2)
    expect(world.lines({ app: 'ready' }).sort((a, b) => a.index - b.index)).toMatchObject(
      ['0', '1'].map((index) => ({
        index,
        title: `heroku-jobs unguarded.cjs #${index}`,
        argv: ['--one', 'two'],
        preboot: 'yes',
      })),
    )
    expect(world.lines({ app: /preboot|Start/ }).map(({ app }) => app)).toEqual([
      'preboot',
      'beforeStart',
      'beforeStart',
      'afterStart',
      'afterStart',
    ])
    const job = await world.running({ gate: 'job' }, { queue: world.queueNamed('work-1') })
    await world.heroku.scale('worker', 0)
    await world.saw({ state: 'stopping' }, 2)
    world.open('job')
    await world.heroku.boots[0].exited
    expect([world.heroku.boots[0].exit, await job.getState(), world.lines({ event: 'respawn' })]).toEqual([
      0,
      'completed',
      [],
    ])
  })

  test('passes Node flags on, and forwards signals', async ({ world }) => {
    await world.start()
    const manager = world.local({}, [BIN, 'run', '--processes', '1', '--import', 'tsx', 'test/fixtures/unguarded.mts'])
    await world.work()
    for (const [signal, line] of [
      ['SIGTSTP', { state: 'quiet' }],
      ['SIGCONT', { state: 'working' }],
      ['SIGTTIN', { event: 'dump' }],
      ['SIGUSR2', /killed by SIGUSR2/],
    ]) {
      manager.kill(signal)
      await world.saw(line)
    }
    await world.work()
    manager.kill('SIGINT')
    expect((await manager.ended).code).toBe(0)
  })

  test("reopens the log file on SIGUSR2, its own and its children's", async ({ world }) => {
    await world.start()
    const file = `${world.folder}/jobs.log`
    const linesOf = (name) =>
      (existsSync(name) ? readFileSync(name, 'utf8').split('\n').slice(0, -1) : []).map((line) => JSON.parse(line))
    const manager = world.local({ JOBS_LOG_FILE: file }, [BIN, 'run', '-n', '2', APP])
    const children = (await world.registered(2)).map(({ pid }) => pid)
    renameSync(file, `${file}.1`)
    manager.kill('SIGUSR2')
    // Reopening writes no line, so each child is asked for one until it lands in the new file.
    await until(() => {
      manager.kill('SIGTTIN')
      return children.every((child) => linesOf(file).some(({ pid }) => pid === child))
    })
    process.kill(children[0], 'SIGKILL')
    await until(() => linesOf(file).some(({ event }) => event === 'respawn'))

    const ofManager = (name) => linesOf(name).flatMap(({ pid, event }) => (pid === manager.pid ? event : []))
    expect([ofManager(`${file}.1`), ofManager(file), isRunning(children[1])]).toEqual([['run'], ['respawn'], true])
  })

  for (const [whose, folder] of [
    ['in the temporary folder', 'node-compile-cache'],
    ['that the app chose', 'chosen'],
  ]) {
    test.skipIf(!programs['Node 22'])(`gives its children one compile cache, ${whose}`, async ({ world }) => {
      await world.start()
      const env = {
        REDIS_URL: world.server.url,
        TMPDIR: world.folder,
        NODE_DEBUG_NATIVE: 'COMPILE_CACHE',
        NODE_COMPILE_CACHE: folder === 'chosen' ? `${world.folder}/chosen` : undefined,
      }
      // Node's debug lines go to a file: a full pipe drops them.
      const words = ['-c', 'exec "$@" 2>"$TMPDIR/debug"', 'sh', programs['Node 22'], BIN, 'run', APP]
      const manager = world.spawn(words, env, { program: 'sh', label: '' })
      const started = () => manager.output.stdout.match(/(?<="app":"ready","pid":)\d+/g) ?? []
      const reused = () => readFileSync(`${world.folder}/debug`, 'utf8').match(/unguarded\.cjs was accepted/g) ?? []
      await until(() => started().length === 1)
      expect(reused()).toHaveLength(0)
      // Node writes the cache as a process exits.
      await until(() => manager.output.stdout.includes('"event":"boot"'))
      process.kill(Number(started()[0]), 'SIGTERM')
      await until(() => started().length === 2)
      manager.kill('SIGTERM')
      await manager.ended
      expect(reused()).toHaveLength(1)
      expect(readdirSync(world.folder).filter((name) => /cache|chosen/.test(name))).toEqual([folder])
    })
  }

  test('leaves children that drain and exit when it is killed', async ({ world }) => {
    await world.start()
    const manager = world.local({}, [BIN, 'run', APP])
    const job = await world.running({ gate: 'job' })
    manager.kill('SIGKILL')
    await world.saw({ state: 'stopping' })
    world.open('job')
    await until(() => !isRunning(job.line.pid))
    expect(await job.getState()).toBe('completed')
  })

  test('replaces a dead child, which starts quiet in a quiet dyno', async ({ world }) => {
    await managed(world, 1)
    await world.ok('quiet worker.1')
    const job = await world.queueNamed('work-0').add('job', {})
    const [{ pid }] = await world.processes()
    process.kill(pid, 'SIGKILL')
    await until(async () => (await world.processes()).some((one) => one.pid !== pid && one.idle))
    expect(await job.getState()).toBe('waiting')
    await world.ok('resume worker.1')
    await until(() => job.isCompleted())
  })

  test("starts no child quiet once an operator has undone a signal's quiet", async ({ world }) => {
    await managed(world, 1)
    process.kill(world.heroku.boots[0].pid, 'SIGUSR1')
    await world.inState('worker.1', 'quiet')
    await world.ok('resume worker.1')
    const [{ pid }] = await world.processes()
    process.kill(pid, 'SIGKILL')
    expect((await world.work({}, { queue: world.queueNamed('work-0') })).line.pid).not.toBe(pid)
  })

  test('passes on a quiet and a resume in their order, however close together', async ({ world }) => {
    await world.start()
    const file = 'test/fixtures/signal-order.mjs'
    const manager = world.local({}, [BIN, 'run', '-n', '2', '--preboot', file, file])
    await world.registered(2)
    for (let round = 1; round <= 40; round++) {
      manager.kill('SIGWINCH')
      await world.saw({ app: 'heard' }, 4 * round)
    }
    for (const { pid } of await world.processes())
      expect(world.lines({ app: 'heard', pid }).map(({ signal }) => signal)).toEqual(
        Array(40).fill(['SIGUSR1', 'SIGCONT']).flat(),
      )
  })

  test('exits non-zero with the error when children cannot boot, and 2 for wrong usage', async ({ world }) => {
    await world.start()
    world.open('broken')
    const { code, stdout, stderr } = await world.local({}, [BIN, 'run', '-n', '2', 'test/fixtures/worker.mjs']).ended
    expect([code, stderr, stdout]).toEqual([
      1,
      expect.stringMatching(/This release is broken/),
      expect.stringMatching(/cannot boot/),
    ])
    for (const words of ['run', 'run missing.js', `run ${APP} --processes 0`, `run ${APP} extra`])
      expect((await world.cli(words)).code, words).toBe(2)
  })
})

describe.concurrent('recycling', () => {
  const story = (world) =>
    world.lines().flatMap(({ event, state }) => (event === 'boot' ? 'boot' : state === 'draining' ? state : []))

  test('replaces a large child alone, its replacement first, with no token', async ({ world }) => {
    await managed(world, 2, { ...LIMIT, HEROKU_API_TOKEN: undefined })
    const queue = world.queueNamed('work-0')
    const job = await world.running({ ...BLOAT, gate: 'job' }, { queue })
    await world.saw({ event: 'recycle' })
    expect((await world.work({}, { queue })).line.pid).not.toBe(job.line.pid)
    world.open('job')
    await until(() => !isRunning(job.line.pid))
    expect([await job.getState(), story(world), world.heroku.boots.length]).toEqual([
      'completed',
      ['boot', 'boot', 'boot', 'draining'],
      1,
    ])
  })

  test('drains first where the quota has no room', async ({ world }) => {
    await managed(world, 1, LIMIT, { quotaMb: 330 })
    await world.work(BLOAT, { queue: world.queueNamed('work-0') })
    await world.saw({ event: 'boot' }, 2)
    expect([story(world), world.calls()]).toEqual([['boot', 'draining', 'boot'], []])
  })

  test('takes the largest child for a percentage', async ({ world }) => {
    await managed(world, 2, { MAX_RSS: '33%' })
    const largest = await world.work({ leakMb: 150 }, { queue: world.queueNamed('work-1') })
    await world.work({ leakMb: 90 }, { queue: world.queueNamed('work-0') })
    await until(() => !isRunning(largest.line.pid))
    await world.saw({ event: 'recycle' })
    expect([world.lines({ event: 'recycle' }).map(({ pid }) => pid), world.calls()]).toEqual([[largest.line.pid], []])
  })

  test('falls back to the dyno restart when the dyno stays over a percentage', async ({ world }) => {
    await managed(world, 1, { MAX_RSS: '30%' }, { flags: '--preboot test/fixtures/preboot.mjs' })
    await world.saw({ app: 'ready' })
    await world.ok('ps')
    world.open(`leak-${world.heroku.boots[0].pid}`)
    await world.heroku.boots[0].exited
    expect([world.lines({ event: 'recycle' }).length, world.calls()]).toEqual([
      1,
      ['DELETE /apps/example/dynos/worker.1'],
    ])
  })

  test('falls back to the dyno restart, once, when a new child is as large', async ({ world }) => {
    await managed(world, 1, LIMIT)
    world.open('heavy')
    await world.work(BLOAT, { queue: world.queueNamed('work-0') })
    await world.saw({ event: 'over-from-boot' })
    expect(world.calls()).toHaveLength(1)
  })
})
