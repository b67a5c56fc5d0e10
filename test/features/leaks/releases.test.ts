// Leaks release by release, and what is said of a process that has only just started.
import { describe, expect } from 'vitest'
import { KB, MB } from '../../../src/base/text.js'
import { readSummaries, saveHistory, saveSummary } from '../../../src/features/leaks/redis.js'
import { test, until } from '../../support/world.js'

const DAY_MS = 86_400_000
const NOTHING = {
  suspects: [],
  growth: [],
  windows: 50,
  jobs: 900,
  ms: 60_000,
  watchedMs: 60_000,
  growthBytesPerHour: 0,
}
const SYNC = { name: 'sync-crm', queue: 'crm', bytesPerJob: 348 * KB, marginBytes: KB, jobs: 90, bytes: 30 * MB }
const HELD = { heldBy: 'contacts (Map), src/crm.js', line: 'src/crm.js:7', area: 'heap', confidence: 'high' }

function sumUp(world, release, verdict, more = {}) {
  const findings = { ...NOTHING, verdict, suspects: verdict === 'suspects' ? [{ ...SYNC, ...HELD }] : [] }
  const summary = { type: 'worker', release, at: Date.now(), findings, jobNames: ['sync-crm'], isSteady: false }
  return saveSummary(world.store, { ...summary, ...more })
}

describe.concurrent('jobs:leaks', () => {
  test('shows each suspect across releases whose histories are gone, and any one of them', async ({ world }) => {
    await world.start()
    await sumUp(world, 'v8', 'suspects', { at: Date.now() - 31 * DAY_MS })
    await sumUp(world, 'v42', 'too little evidence', { isSteady: true })
    await sumUp(world, 'v41', 'suspects')
    await sumUp(world, 'v9', 'clean', { jobNames: [] })
    await sumUp(world, 'v40', 'clean')
    await sumUp(world, 'v43', 'too little evidence')
    expect((await world.ok('leaks --by-release')).stdout).toContain(
      'sync-crm: v9 not run, v40 0 KB, v41 348 KB, v42 0 KB, v43 unknown\n  Held by contacts (Map), src/crm.js. Allocated at src/crm.js:7.',
    )
    expect((await world.ok('leaks --release 41 --json')).json).toMatchObject({ release: 'v41', suspects: [HELD] })
    expect((await world.ok('leaks --release v40')).stdout).toMatch(/No leak showed.*A leak of under 600 MB an hour/)
    expect(await world.cli('leaks --release v7')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('There are: v9, v40, v41, v42, v43.'),
    })
  })

  test('keeps a bounded number of summaries', async ({ world }) => {
    await world.start()
    for (let n = 0; n < 310; n++) await sumUp(world, `v${n}`, 'clean')
    expect(await readSummaries(world.store)).toHaveLength(300)
    expect(await world.redis.pttl(world.store.keys.of('releases'))).toBeGreaterThan(29 * DAY_MS)
  })

  test("has a watch's findings as the release's summary, and events and plots have the release", async ({ world }) => {
    await world.withWorkers(1, { HEROKU_RELEASE_VERSION: 'v41', MAX_RSS: '180MB' })
    const [{ release }] = await world.processes()
    await world.work({}, { name: 'sync-crm' })
    await world.ok('leaks --watch 1s')
    expect(await until(async () => (await readSummaries(world.store))[0])).toMatchObject({
      release,
      jobNames: ['sync-crm'],
    })
    await world.work({ leakMb: 150 })
    await until(async () => new RegExp(`Release.*${release} +restart`, 's').test((await world.ok('events')).stdout))
    expect((await world.ok('memory')).stdout).toMatch(new RegExp(`└─.*\\n +${release}\\n`))
  })

  test('agrees with jobs:memory that the growth of a new process is no leak until it has lasted', async ({ world }) => {
    await world.withWorkers(1, { JOBS_LEAK_WATCH: 'off' })
    const [owner] = await world.processes()
    world.heroku.dynos[0].signal('SIGSTOP')
    const said = async (seconds) => {
      const points = Array.from({ length: 60 }, (_, n) => [(n * seconds * 1000) / 60, (100 + n) * MB, (20 + n) * MB, 0])
      await saveHistory(world.store, owner, { points, steps: [], limitBytes: 450 * MB })
      const [memory, leaks] = await Promise.all([world.ok('memory'), world.ok('leaks')])
      return [memory.stdout, leaks.stdout]
    }
    for (const text of await said(120)) expect(text).toMatch(/warming up/)
    for (const text of await said(600)) expect(text).toMatch(/360 MB an hour/)
    world.heroku.dynos[0].signal('SIGCONT')
  })
})
