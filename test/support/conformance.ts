// The same stories for each real queue library.
import { expect } from 'vitest'
import { isRunning } from '../../src/machine/processes.js'
import { BIN, BLOAT, LIMIT, test, until } from './world.js'

/** Under `heroku-jobs run`, a process is recycled where a dyno would be restarted. */
export function conformance(guarded, { family, version, isManaged }) {
  const restarts = (world) => (isManaged ? world.lines({ event: 'recycle' }) : world.calls()).length

  test('checks memory after a job, and drains before the restart', async ({ world }) => {
    const { queue, running, dyno } = await guarded(world, { ...LIMIT, JOBS_CHECK_INTERVAL: '1h' })
    const long = await running({ gate: 'long' })
    const large = await running(BLOAT)
    await world.saw({ event: isManaged ? 'recycle' : 'restart' })
    const later = await queue.add({})
    expect(world.calls()).toEqual([])
    world.open('long')
    await (isManaged ? until(() => !isRunning(long.pid)) : dyno.exited)
    expect((await world.saw({ app: 'finished', id: later })).pid).not.toBe(long.pid)
    for (const { id } of [long, large])
      expect([(await queue.look(id)).state, world.lines({ app: 'started', id }).length]).toEqual(['completed', 1])
    expect([dyno.exit, world.calls().length]).toEqual(isManaged ? [undefined, 0] : [0, 1])
  })

  test('takes no new job while quiet, busy or idle, and resumes', async ({ world }) => {
    const { queue, running, completes, dyno } = await guarded(world)
    const busy = await running({ gate: 'busy' })
    dyno.signal('SIGUSR1')
    await world.saw({ state: 'quiet' })
    const ids = [await queue.add({}), await queue.add({}), await queue.add({})]
    world.open('busy')
    await completes(busy.id)
    await world.saw({ app: 'polled' }, world.lines({ app: 'polled' }).length + 2)
    for (const id of ids) await until(async () => (await queue.look(id)).state === 'waiting')
    dyno.signal('SIGCONT')
    for (const id of ids) await completes(id)
    expect(world.lines().flatMap(({ app, state }) => (app === 'started' ? app : (state ?? [])))).toEqual([
      'started',
      'quiet',
      'working',
      'started',
      'started',
      'started',
    ])
  })

  test('fills a free slot on resuming, while a job from before the quiet still runs', async ({ world }) => {
    const { queue, running, completes, dyno } = await guarded(world)
    await running({ gate: 'never' })
    dyno.signal('SIGUSR1')
    await world.saw({ state: 'quiet' })
    const id = await queue.add({})
    dyno.signal('SIGCONT')
    await completes(id)
    expect(world.lines({ app: 'started', id })).toHaveLength(1)
  })

  test('on SIGTERM hands a job back with its attempts untouched', async ({ world }) => {
    const { queue, running, dyno } = await guarded(world, { JOBS_SHUTDOWN_TIMEOUT: '100ms' })
    const { id } = await running({ gate: 'never' })
    await world.heroku.scale('worker', 0)
    await dyno.exited
    expect([dyno.exit, await queue.look(id)]).toEqual([0, { state: 'waiting', attempts: 0 }])
    expect([world.lines({ level: 'error' }), world.lines({ app: 'library error' })]).toEqual([[], []])
    await world.heroku.scale('worker', 1)
    await world.saw({ app: 'started', id }, 2)
    expect((await queue.look(id)).attempts).toBe(0)
  })

  test('hands back a job whose child dies just before SIGTERM comes, with no attempt used', async ({ world }) => {
    const { queue, running, completes, dyno } = await guarded(world)
    const { id, pid } = await running({ child: 'job', signalsParent: true })
    process.kill((await world.saw({ app: 'child' })).child, 'SIGTERM')
    await (isManaged ? world.saw({ event: 'respawn', child: pid }) : dyno.exited)
    expect(world.lines({ event: 'hand-back' })).toMatchObject([{ errorClass: 'Error' }])
    expect(JSON.stringify(world.lines({ name: 'heroku-jobs' }))).not.toContain('Command failed')
    await world.saw({ app: 'started', id }, 2)
    expect((await queue.look(id)).attempts).toBe(0)
    world.open('job')
    await completes(id)
  })

  test('cuts a job for memory once, and then lets it finish', async ({ world }) => {
    const { running, completes } = await guarded(world, { ...LIMIT, JOBS_GRACE_TIME: '0', JOBS_SHUTDOWN_TIMEOUT: '0' })
    const { id } = await running({ ...BLOAT, gate: 'long' })
    expect((await world.saw({ event: 'put-off' })).msg).toContain('has been interrupted before')
    expect([world.lines({ app: 'started', id }).length, restarts(world)]).toEqual([2, 1])
    world.open('long')
    await completes(id)
    await until(() => restarts(world) === 2)
  })

  if (family === 'Bull' || family === 'Bee-Queue') {
    test('is idle once its library has timed out jobs that never end', async ({ world }) => {
      const { queue } = await guarded(world)
      for (let job = 0; job < 5; job++) await queue.add({ gate: 'never' }, { timeout: 300 })
      await world.saw({ app: 'started' }, 5)
      await world.ok('quiet worker.1 --timeout 20')
      expect((await world.cli('ps --json')).json).toMatchObject([{ state: 'quiet', busy: 0 }])
    })
  }

  if (['Bull', 'Bee-Queue', 'pg-boss'].includes(family)) {
    test("lets its library's timeout stand after SIGTERM", async ({ world }) => {
      const { queue, running, dyno } = await guarded(world)
      const { id } = await running({ gate: 'never' }, { timeout: 2000 })
      await world.heroku.scale('worker', 0)
      await dyno.exited
      expect((await queue.look(id)).state).toBe('failed')
    })
  }

  if (family === 'pg-boss') {
    for (const [waiting, state] of [
      ['a new job', 'retry'],
      // In 10.0.0 pg-boss's own failing of that job breaks on its index.
      ...(version === '10.0.0' ? [] : [['a new job and a retry', 'failed']]),
    ]) {
      test(`leaves no job of a stately queue active, with ${waiting} waiting`, async ({ world }) => {
        const { queue, running, completes, dyno } = await guarded(world, {
          POLICY: 'stately',
          JOBS_SHUTDOWN_TIMEOUT: '100ms',
        })
        const { id } = await running({ gate: 'long' })
        dyno.signal('SIGUSR1')
        await world.saw({ state: 'quiet' })
        const retry = state === 'failed' ? [await queue.addAsRetry({})] : []
        const next = await queue.add({})
        await world.heroku.scale('worker', 0)
        await dyno.exited
        expect((await queue.look(id)).state).toBe(state)
        world.open('long')
        await world.heroku.scale('worker', 1)
        for (const one of [next, ...retry]) await completes(one)
      })
    }

    if (isManaged) return
    test('fails no job when it is guarded only after its first fetch', async ({ world }) => {
      const { queue, running, dyno } = await guarded(world, { GUARD_LATE: '1', JOBS_SHUTDOWN_TIMEOUT: '0' })
      const { id } = await running({ gate: 'never' })
      await world.saw({ event: 'boot' })
      await world.heroku.scale('worker', 0)
      await dyno.exited
      expect(await queue.look(id)).toEqual({ state: 'waiting', attempts: 0 })
    })
  }

  if (isManaged) return
  test('is found by heroku-jobs run', async ({ world }) => {
    const { running, completes } = await guarded(world, { ...LIMIT, NO_GUARD: '1' }, `${BIN} run`)
    await completes((await running(BLOAT)).id)
    await world.saw({ event: 'recycle' })
    expect(world.lines({ event: 'boot' })[0].msg).toMatch(
      /^Guarding (bullmq:work|bull:work|bee-queue:work|pg-boss|graphile-worker) on/,
    )
  })
}
