// JOBS_JOB_TIMEOUT and JOBS_MAX_UPTIME. Clocks are put forward by 121 s a gate, in place of long waits.
import { describe, expect } from 'vitest'
import { freePort } from '../../../simulator/ports.js'
import { BIN, test, until } from '../../support/world.js'

const CLOCK = { NODE_OPTIONS: '--require ./test/fixtures/clock.cjs' }
const MANAGED = { processes: { worker: `node ${BIN} run test/fixtures/unguarded.cjs` } }

describe.concurrent('a job that hangs', () => {
  test("is aborted at its name's limit, uses an attempt, and restarts nothing if its code ends", async ({ world }) => {
    await world.withWorkers(1, { ...CLOCK, JOBS_JOB_TIMEOUT: '2m;import=2h;sync=off' })
    const hangs = await world.running({ gate: 'never', abortable: true }, { attempts: 2, backoff: 3_600_000 })
    const others = await Promise.all(['import', 'sync'].map((name) => world.running({ gate: 'end' }, { name })))
    world.open('later')
    await until(() => hangs.isDelayed())
    expect(await world.queue.getJob(hangs.id)).toMatchObject({
      attemptsMade: 1,
      failedReason: 'The job "job" (1) has run for longer than JOBS_JOB_TIMEOUT (2m)',
    })
    world.open('later still')
    await until(async () => (await world.ok('dump worker.1 --json')).json[0].jobs[0].ageMs > 240_000)
    world.open('end')
    for (const job of others) await until(() => job.isCompleted())
    expect([(await world.events()).map(({ kind }) => kind), world.calls()]).toEqual([['timeout'], []])
  })

  test('has its process recycled under the manager', async ({ world }) => {
    await world.withWorkers(1, { JOBS_JOB_TIMEOUT: '500ms' }, MANAGED)
    await world.running({ gate: 'never' })
    expect(await world.saw({ event: 'recycle' })).toMatchObject({ cause: 'hung' })
    expect(world.calls()).toEqual([])
  })

  test('is only reported in a dry run', async ({ world }) => {
    await world.withWorkers(1, { JOBS_JOB_TIMEOUT: '100ms', JOBS_DRY_RUN: 'true' })
    const job = await world.running({ gate: 'end', abortable: true })
    await world.saw({ event: 'dry-run' })
    world.open('end')
    await until(() => job.isCompleted())
    expect(world.lines({ event: 'dry-run' })).toHaveLength(1)
  })

  test('shows in the doctor and the metrics with no limit, once it and others hold every slot', async ({ world }) => {
    const port = await freePort()
    const liveness = { JOBS_LIVENESS_PORT: String(port), JOBS_LIVENESS_HOST: '127.0.0.1' }
    await world.withWorkers(1, { ...CLOCK, ...liveness, WORKER_OPTIONS: '{"concurrency":2}' })
    const held = async () =>
      Number(
        /^heroku_jobs_slots_held_seconds.*"work".* (\d+)$/m.exec(
          await (await fetch(`http://127.0.0.1:${port}/metrics`)).text(),
        )[1],
      )
    await world.work()
    await world.running({ gate: 'never' })
    world.open('later')
    await until(async () => (await world.ok('dump worker.1 --json')).json[0].jobs[0].ageMs > 120_000)
    await world.running({ gate: 'end' })
    expect(await held()).toBe(0)
    world.open('later still')
    await until(held)
    expect((await world.cli('doctor')).stdout).toMatch(
      /warning +slots +worker.1 can start no job of "work": its 2 slots.*"job" usually takes/,
    )
    world.open('end')
    await until(async () => (await held()) === 0)
    expect((await world.cli('doctor')).stdout).not.toContain('slots')
  })
})

describe.concurrent('JOBS_MAX_UPTIME', () => {
  test('restarts an idle dyno early, and a busy one when it is due and has drained', async ({ world }) => {
    // One gate is inside the last twentieth of an hour, and two are past it.
    await world.withWorkers(2, {
      ...CLOCK,
      QUEUE: 'own',
      JOBS_MAX_UPTIME: '1h',
      AGE_MS: '3370000',
      JOBS_GRACE_TIME: '1h',
    })
    delete world.heroku.config.JOBS_MAX_UPTIME
    const job = await world.running({ gate: 'end' }, { queue: world.queueNamed('worker.1') })
    world.open('later')
    expect(await world.saw({ event: 'restart' })).toMatchObject({ dyno: 'worker.2', cause: 'uptime', busy: 0 })
    await until(() => world.heroku.boots.length === 3)
    await world.inState('worker.2', 'working')
    expect(world.lines({ event: /restart|waiting/, dyno: 'worker.1' })).toEqual([])
    world.open('later still')
    expect((await world.saw({ event: 'restart', dyno: 'worker.1' })).msg).toMatch(
      /JOBS_MAX_UPTIME \(1h\).*1 running job/,
    )
    world.open('end')
    await until(() => world.calls().length === 2)
    expect([await job.getState(), world.lines({ app: 'started' }).length]).toEqual(['completed', 1])
  })

  test('has dynos take turns, and cuts no long job', async ({ world }) => {
    await world.withWorkers(2, { ...CLOCK, QUEUE: 'own', JOBS_MAX_UPTIME: '2m' })
    delete world.heroku.config.JOBS_MAX_UPTIME
    const start = (name) => world.running({ gate: name }, { queue: world.queueNamed(name) })
    const jobs = [await start('worker.1'), await start('worker.2')]
    world.open('later')
    await world.saw({ event: 'put-off' }, 2)
    expect(world.calls()).toEqual([])
    world.open('worker.1')
    world.open('worker.2')
    await until(() => world.calls().length === 2)
    for (const job of jobs) expect(await job.getState()).toBe('completed')
    const steps = world.lines({ event: /^(boot|restart)$/ }).map(({ event }) => event)
    expect(steps.slice(2, 5)).toEqual(['restart', 'boot', 'restart'])
  })

  test("counts a dyno's age from its manager's start, and restarts the dyno", async ({ world }) => {
    await world.withWorkers(1, { ...CLOCK, JOBS_MAX_UPTIME: '4m' }, MANAGED)
    delete world.heroku.config.JOBS_MAX_UPTIME
    const [{ pid }] = await world.processes()
    world.open('later')
    process.kill(pid, 'SIGKILL')
    await world.saw({ event: 'boot' }, 2)
    world.open('later still')
    await until(() => world.calls().length === 1)
    expect(world.lines({ event: 'recycle' })).toEqual([])
  })
})
