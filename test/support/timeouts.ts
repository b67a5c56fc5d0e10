// JOBS_JOB_TIMEOUT, on each real queue library.
import { expect } from 'vitest'
import { LIBRARIES } from '../fixtures/libraries.mjs'
import { test, until } from './world.js'

export function timeouts(guarded, { family }) {
  const { once } = LIBRARIES[family]

  test('fails a job that never ends for its limit, and restarts to end its code', async ({ world }) => {
    const { queue, running, completes, dyno } = await guarded(world, { JOBS_JOB_TIMEOUT: '1s' })
    const { id } = await running({ gate: 'never' }, once)
    await until(async () => (await queue.look(id)).state === 'failed')
    expect(await queue.reason(id)).toContain('longer than JOBS_JOB_TIMEOUT (1s)')
    await completes(await queue.add({}))
    await dyno.exited
    expect([dyno.exit, world.lines({ event: 'restart' })]).toMatchObject([0, [{ cause: 'hung' }]])
  })

  test('drops the result of a job that ends after its limit', async ({ world }) => {
    const { queue, running, completes } = await guarded(world, { JOBS_JOB_TIMEOUT: '1s' })
    const jobs = [await running({ gate: 'late' }, once), await running({ gate: 'late', fail: 'its own' }, once)]
    await world.saw({ event: 'timeout' }, 2)
    world.open('late')
    for (const { id } of jobs) await until(async () => (await queue.look(id)).state === 'failed')
    await completes(await queue.add({}))
    for (const { id } of jobs) expect(await queue.reason(id)).toContain('JOBS_JOB_TIMEOUT')
    expect(world.lines({ app: 'library error' })).toEqual([])
  })
}
