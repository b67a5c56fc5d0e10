import { describe, expect } from 'vitest'
import { underTraffic, WORK } from '../../support/shapes.js'
import { test, until } from '../../support/world.js'

describe.concurrent('jobs:leaks --watch', () => {
  /** Each watch looks for holders anew, so on a busy machine only a longer one gets further. */
  function watched(world, isEnough) {
    const seconds = [12, 30]
    return until(async () => {
      const { json } = await world.ok(`leaks --watch ${seconds.shift() ?? 50}s --json`)
      return isEnough(json) && json
    })
  }
  const config = { JOBS_LEAK_WATCH: 'off' }

  test('names a leak that is too small to weigh, by the container that grows with the job', async ({ world }) => {
    const { leaker } = await underTraffic(world, { app: 'bullmq', act: 'tiny' }, { config })
    const heldBy = `kept (array), ${WORK}`
    expect(await watched(world, ({ suspects }) => suspects.length > 0)).toMatchObject({
      verdict: 'suspects',
      suspects: [{ ...leaker, heldBy, entriesPerJob: expect.closeTo(1, 0) }],
      holders: [{ path: 'kept', file: WORK }],
    })
    const { stdout } = await world.ok('leaks')
    expect(stdout).toMatch(/^Job +Leak per job +Held by/)
    expect(stdout).toContain(`grows by 1 entry for each "${leaker.name}" job`)
  })

  test('names the holder in a sandbox', async ({ world }) => {
    const { leaker } = await underTraffic(world, { app: 'sandbox', act: 'listener', naming: 'default' }, { config })
    const { suspects } = await watched(world, ({ holders }) => holders.length > 0)
    expect(suspects).toMatchObject([{ ...leaker, heldBy: `bus._events.reload (listeners), ${WORK}` }])
  })

  test('says that it found no holder for a promise that never settles', async ({ world }) => {
    await underTraffic(world, { app: 'bullmq', act: 'race' }, { config })
    expect((await watched(world, ({ suspects }) => suspects.length > 0)).holders).toEqual([])
    expect((await world.ok('leaks')).stdout).toMatch(/No holder was found.*a promise that never settles/)
  })
})
