// JOBS_DRY_RUN logs what the guard would do, and leaves the host as it is.
import { describe, expect } from 'vitest'
import { ROOT, test, until } from '../support/world.js'

const DRY = { JOBS_DRY_RUN: 'true', NODE_OPTIONS: `--require ${ROOT}/test/fixtures/spy.cjs` }

describe.concurrent('a dry run', () => {
  test('forces no garbage collection and patches nothing, until an operator asks', async ({ world }) => {
    await world.withWorkers(1, { ...DRY, MAX_RSS: '260MB' })
    await world.work({ growMb: 300 })
    await world.saw(/would look for a leak now/)
    await world.saw(/would restart now/)
    expect([world.lines({ app: /forced|patched/ }), world.calls()]).toEqual([[], []])
    await world.ok('leaks --watch 1s')
    await Promise.all([world.saw({ app: 'forced' }), world.saw({ app: 'patched' })])
  })

  test("leaves a killed job to BullMQ's own lock and maxStalledCount", async ({ world }) => {
    const WORKER_OPTIONS = JSON.stringify({ lockDuration: 1000, stalledInterval: 250 })
    await world.withWorkers(1, { ...DRY, WORKER_OPTIONS }, { coolOffMs: 1 })
    const { id } = await world.queue.add('job', { kill: true })
    await until(async () => (await world.queue.getJobState(id)) === 'failed')
    expect([(await world.queue.getJob(id)).failedReason, world.lines({ app: 'started' }).length]).toEqual([
      'job stalled more than allowable limit',
      2,
    ])
    expect(await world.saw({ event: 'death' })).toMatchObject({ returned: 0 })
    expect(world.lines({ event: 'boot' })[0].msg).toContain("would raise BullMQ's maxStalledCount")
  })

  test('sets no job aside', async ({ world }) => {
    await world.withWorkers(1, { ...DRY, JOBS_MAX_INTERRUPTIONS: '1', JOBS_SHUTDOWN_TIMEOUT: '0' })
    const job = await world.running({ gate: 'job' })
    await world.heroku.setConfig({ RELEASE: '2' })
    await world.saw(/"job" \(1\) would be set aside after 1 interrupted run/)
    world.open('job')
    await until(() => job.isCompleted())
  })
})
