import { describe, expect } from 'vitest'
import { BLOAT, LIMIT, test, until } from '../support/world.js'

const HOUR = 3_600_000
const plan = { processes: { worker: 'node --require ./test/fixtures/stepping-clock.cjs test/fixtures/worker.mjs' } }

describe.concurrent('when the wall clock steps', () => {
  test('forward, no job times out or ages, and no uptime runs out', async ({ world }) => {
    await world.withWorkers(1, { STEP_MS: HOUR, JOBS_JOB_TIMEOUT: '10m', JOBS_MAX_UPTIME: '30m' }, plan)
    const job = await world.running({ gate: 'job' })
    world.open('step')
    await world.saw({ app: 'stepped' }, 3)
    const [{ jobs }] = (await world.ok('dump worker.1 --json')).json
    world.open('job')
    await until(async () => (await job.getState()) !== 'active')
    expect([await job.getState(), world.lines({ event: 'restart' })]).toEqual(['completed', []])
    expect(jobs.map(({ ageMs }) => Math.round(ageMs / HOUR))).toEqual([0])
  })

  test('back, a process that has had a garbage collection still restarts for memory', async ({ world }) => {
    await world.withWorkers(1, { ...LIMIT, STEP_MS: -HOUR }, plan)
    for (let job = 0; job < 8; job++) await world.work({ spikeMb: 150 })
    world.open('step')
    await world.saw({ app: 'stepped' })
    await world.work(BLOAT)
    await until(() => world.calls().length === 1)
    expect(await world.events('restart')).toMatchObject([{ cause: 'memory' }])
  })
})
