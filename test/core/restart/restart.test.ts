import { describe, expect } from 'vitest'
import { BLOAT, LIMIT, test, until, WORKER } from '../../support/world.js'

const RESTART = ['DELETE /apps/example/dynos/worker.1']
const TWO_PROCESSES = { processes: { worker: `QUEUE=work ${WORKER} & QUEUE=other ${WORKER} & wait; wait` }, each: 2 }

describe.concurrent('a memory restart', () => {
  test('lets running jobs finish, takes no further job, and restarts its own dyno once', async ({ world }) => {
    await world.withWorkers(1, LIMIT)
    const [old] = world.heroku.boots
    const long = await world.running({ gate: 'long' })
    await world.work(BLOAT)
    await world.inState('worker.1', 'draining')
    const later = await world.queue.add('job', {})
    await world.saw(/uses \d+ MB, over MAX_RSS \(180 MB\)\. Restarting once 1 running job finishes \(120 s at most\)/)
    expect(world.calls()).toEqual([])

    world.open('long')
    await old.exited
    expect((await world.saw({ app: 'finished', id: later.id })).pid).not.toBe(old.pid)
    expect(await long.getState()).toBe('completed')
    expect([old.exit, world.calls()]).toEqual([0, RESTART])
    expect(world.lines({ app: 'state', pid: old.pid }).map(({ state }) => state)).toEqual(['draining', 'stopping'])
    expect(world.lines({ app: 'beforeRestart' })).toMatchObject([{ cause: 'memory', limitBytes: 180 * 2 ** 20 }])
    expect(await world.events('restart')).toMatchObject([{ dyno: 'worker.1', cause: 'memory' }])
    expect(world.lines({ event: 'boot' })[0].msg).toBe(
      "Guarding bullmq:work on worker.1 with a limit of 180 MB. It restarts through Heroku's API.",
    )
  })

  test('follows a job that failed, with no help from the timer', async ({ world }) => {
    await world.withWorkers(1, { ...LIMIT, JOBS_CHECK_INTERVAL: '1h' })
    await world.running({ ...BLOAT, fail: 'no' })
    await world.heroku.boots[0].exited
    expect(world.calls()).toEqual(RESTART)
  })

  test('hands back a long job when the grace time and the shutdown timeout are over', async ({ world }) => {
    await world.withWorkers(1, { ...LIMIT, JOBS_GRACE_TIME: '200ms', JOBS_SHUTDOWN_TIMEOUT: '200ms' })
    const job = await world.running({ ...BLOAT, gate: 'never' })
    await world.saw({ event: 'grace-over' })
    await world.saw({ app: 'started', id: job.id }, 2)
    expect((await world.queue.getJob(job.id)).attemptsMade).toBe(0)
  })

  test('is not caused by a passing spike', async ({ world }) => {
    await world.withWorkers(1, LIMIT)
    await world.work({ spikeMb: 250 })
    await world.work()
    expect([world.calls(), world.lines({ app: 'state' })]).toEqual([[], []])
  })

  test("counts a sandboxed processor's memory", async ({ world }) => {
    await world.withWorkers(1, { MAX_RSS: '260MB', SANDBOX: '1' })
    await world.work({ leakMb: 200 })
    await world.heroku.boots[0].exited
    expect([world.heroku.boots[0].exit, world.calls()]).toEqual([0, RESTART])
  })

  test("comes before V8's heap limit", async ({ world }) => {
    await world.withWorkers(1, { MAX_RSS: '900MB', NODE_OPTIONS: '--max-old-space-size=128' })
    // These objects fill three quarters of each page, so V8 would crash with its heap only three quarters used.
    await world.work({ heapMb: 72 })
    await world.saw(/has a heap of \d+ MB, near V8's limit \(128 MB\)/)
    await world.heroku.boots[0].exited
    expect(world.heroku.boots[0].exit).toBe(0)
  })

  test("waits for the jobs of the dyno's other process", async ({ world }) => {
    await world.withWorkers(1, LIMIT, TWO_PROCESSES)
    const sibling = await world.running({ gate: 'sibling' }, { queue: world.queueNamed('other') })
    await world.work(BLOAT)
    await world.inState('worker.1', 'draining')
    expect(world.calls()).toEqual([])
    world.open('sibling')
    await world.heroku.boots[0].exited
    expect([await sibling.getState(), world.calls()]).toEqual(['completed', RESTART])
  })

  test('makes one call when two processes of a dyno are over the limit', async ({ world }) => {
    await world.withWorkers(1, LIMIT, TWO_PROCESSES)
    await Promise.all([world.queue, world.queueNamed('other')].map((queue) => queue.add('job', BLOAT)))
    await world.heroku.boots[0].exited
    await world.registered(2)
    expect(world.calls()).toEqual(RESTART)
  })

  test('is taken over by a sibling when the winner dies', async ({ world }) => {
    await world.withWorkers(1, LIMIT, TWO_PROCESSES)
    const winner = await world.running({ ...BLOAT, gate: 'never' })
    await world.inState('worker.1', 'draining')
    process.kill(winner.line.pid, 'SIGKILL')
    await world.saw(/has died\. Taking over/)
    await world.heroku.boots[0].exited
    expect(world.calls()).toEqual(RESTART)
  })

  test("holds a percentage against the dyno's processes together", async ({ world }) => {
    await world.withWorkers(1, { MAX_RSS: '30%' }, TWO_PROCESSES)
    await Promise.all([world.queue, world.queueNamed('other')].map((queue) => queue.add('job', { leakMb: 110 })))
    await world.saw(/uses \d+ MB in all, over MAX_RSS \(307 MB\)/)
    await world.heroku.boots[0].exited
    expect(world.calls()).toEqual(RESTART)
  })

  for (const generation of ['cedar', 'fir']) {
    test(`waits for its turn on ${generation}, and works meanwhile`, async ({ world }) => {
      await world.withWorkers(2, { ...LIMIT, QUEUE: 'own' }, { generation })
      const [first, second] = world.heroku.dynos
      await world.running({ ...BLOAT, gate: 'first' }, { queue: world.queueNamed(first.name) })
      await world.inState(first.name, 'draining')
      const queue = world.queueNamed(second.name)
      await world.work(BLOAT, { queue })
      await world.saw({ event: 'waiting', dyno: second.name })
      await world.work({}, { queue })
      expect(world.calls()).toEqual([])

      world.open('first')
      await second.exited
      expect(world.calls()).toEqual([first, second].map(({ name }) => `DELETE /apps/example/dynos/${name}`))
      const all = world.lines()
      const replacementBooted = all.findIndex(({ event, pid }) => event === 'boot' && pid === world.heroku.boots[2].pid)
      expect(replacementBooted).toBeGreaterThan(0)
      expect(all.findIndex(({ event, dyno }) => event === 'restart' && dyno === second.name)).toBeGreaterThan(
        replacementBooted,
      )
    })
  }

  test('waits for no turn close to the quota', async ({ world }) => {
    await world.withWorkers(2, { ...LIMIT, QUEUE: 'own' }, { quotaMb: 300 })
    await world.running({ ...BLOAT, gate: 'never' }, { queue: world.queueNamed('worker.1') })
    await world.inState('worker.1', 'draining')
    await world.queueNamed('worker.2').add('job', { leakMb: 260 })
    await world.heroku.boots[1].exited
    expect(world.calls()).toEqual(['DELETE /apps/example/dynos/worker.2'])
  })

  test('waits for no turn when, at its rate of growth, it would be at the quota before it has drained', async ({
    world,
  }) => {
    await world.withWorkers(2, { ...LIMIT, QUEUE: 'own' }, { quotaMb: 300 })
    await world.running({ ...BLOAT, gate: 'never' }, { queue: world.queueNamed('worker.1') })
    await world.inState('worker.1', 'draining')
    await world.queueNamed('worker.2').add('job', { growMb: 270 })
    await until(() => world.calls().length > 0)
    expect(world.calls()).toEqual(['DELETE /apps/example/dynos/worker.2'])
  })

  for (const [why, config, line] of [
    ['in a dry run', { JOBS_DRY_RUN: 'true' }, /would restart now, but this is a dry run/],
    ['after a veto', { HOOKS: 'veto' }, /shouldRestart hook said no/],
    ['on a one-off dyno', { DYNO: 'run.4821' }, /over MAX_RSS.*one-off dyno is never restarted/],
    ['when it was over the limit at boot', { BOOT_MB: '150' }, /over MAX_RSS \(180 MB\), and used \d+ MB at boot/],
    ['with no token, soon after boot', { HEROKU_API_TOKEN: undefined }, /cannot restart\. HEROKU_API_TOKEN is not set/],
  ]) {
    test(`is only logged ${why}`, async ({ world }) => {
      await world.withWorkers(1, { ...LIMIT, ...config })
      await world.work(BLOAT)
      await world.saw(line)
      await world.work()
      expect([world.calls(), world.lines({ app: 'state' }), world.lines(line).length]).toEqual([[], [], 1])
    })
  }

  test('backs off after three quick restarts, until it nears the quota', async ({ world }) => {
    await world.withWorkers(1, { ...LIMIT, JOBS_QUICK_RESTART_TIME: '10m' }, { quotaMb: 400 })
    for (let boot = 0; boot < 3; boot++) {
      await world.work(BLOAT)
      await world.heroku.boots[boot].exited
    }
    await world.work(BLOAT)
    await world.saw(/after 3 quick restarts in a row\. The limit is too low/)
    expect(world.calls()).toHaveLength(3)
    await world.work({ leakMb: 200 })
    await until(() => world.calls().length === 4)
  })

  test("does not undo an operator's quiet", async ({ world }) => {
    await world.withWorkers(1, LIMIT)
    await world.running({ ...BLOAT, gate: 'job' })
    await world.inState('worker.1', 'draining')
    await world.ok('quiet worker.1 --no-wait')
    world.open('job')
    await world.inState('worker.1', 'quiet')
    expect(world.calls()).toEqual([])
    await world.ok('resume worker.1')
    await until(() => world.calls().length === 1)
  })

  test('goes on though hooks and listeners throw', async ({ world }) => {
    await world.withWorkers(1, { ...LIMIT, HOOKS: 'broken' })
    await world.work(BLOAT)
    await world.heroku.boots[0].exited
    expect([world.heroku.boots[0].exit, world.calls()]).toEqual([0, RESTART])
    expect(world.lines(/a broken hook/).length).toBeGreaterThanOrEqual(4)
  })

  test('off Heroku, drains and exits with a code that asks for a restart', async ({ world }) => {
    await world.start()
    const worker = world.local(LIMIT)
    const long = await world.running({ gate: 'long' })
    await world.work(BLOAT)
    await world.inState('box', 'draining')
    world.open('long')
    expect([(await worker.ended).code, await long.getState(), world.calls(/./)]).toEqual([75, 'completed', []])
  })
})
