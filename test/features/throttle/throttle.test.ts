// The throttle in real processes. A dyno of 450 MB that boots at under 100 has room for two jobs of 130 MB.
import { describe, expect } from 'vitest'
import { MB } from '../../../src/base/text.js'
import { HEAVY, mostAtOnce, SMALL_DYNO } from '../../support/heavy.js'
import { BIN, test, until } from '../../support/world.js'

const TEN = { WORKER_OPTIONS: '{"concurrency":10}' }
const heavy = (gate) => ({ name: 'export', data: { ...HEAVY, gate } })
const burst = (world, n, data) => world.queue.addBulk(Array(n).fill({ name: 'export', data: { ...HEAVY, ...data } }))
const allDone = (world, n) => until(async () => (await world.queue.getCompletedCount()) === n)

/** One export has ended, two run until the gate opens, and four wait. */
async function throttled(world, config = {}, plan = {}) {
  await world.withWorkers(1, { ...TEN, ...config }, { ...SMALL_DYNO, ...plan })
  await world.work({ ...HEAVY, ms: 200 }, { name: 'export' })
  // A running job is given this long before it is taken for stuck.
  await world.queue.addBulk(Array(6).fill(heavy('go')))
}

describe.concurrent('the throttle', () => {
  test('starts only the jobs that fit, says why, and asks for no restart', async ({ world }) => {
    await throttled(world, { MAX_RSS: '300MB', JOBS_METRICS_LOG: '1s' })
    const line = await world.saw({ event: 'throttled' })
    expect(line.msg).toMatch(/^worker.1 is throttled, at 2 of 10 slots: export needs about 1[23]\d MB\./)
    const [ps, queues] = await Promise.all([world.ok('ps'), world.ok('queues --json')])
    expect(ps.stdout).toMatch(/throttled +2\/10[\s\S]*2 of 10 slots: export needs about/)
    expect(queues.json).toMatchObject([{ busy: 2, slots: 2, throttledSlots: 8 }])
    await world.saw(/throttled=1/)
    // The one that it had fetched goes back.
    await until(async () => (await world.queue.getWaitingCount()) === 4)
    world.open('go')
    await allDone(world, 7)
    expect(world.lines({ app: 'started' }).map(({ id }) => Number(id))).toEqual([1, 2, 3, 4, 5, 6, 7])
    for (const job of await world.queue.getCompleted()) expect([job.attemptsStarted, job.attemptsMade]).toEqual([1, 1])
    expect([mostAtOnce(world), world.lines({ event: 'throttled' }).length, world.calls()]).toEqual([2, 1, []])

    const [size] = await until(async () => {
      const { json } = await world.ok('size worker --json')
      return json[0].jobs[0]?.runs >= 3 && json
    })
    expect(size).toMatchObject({ type: 'worker', concurrency: 10, jobs: [{ name: 'export', fits: 2 }] })
    expect(size.sizes.find(({ names }) => names.includes('Standard-2X')).fits).toEqual([6])
    expect((await world.ok('size')).stdout).toMatch(/Memory limits "export" to 2 at once/)
    expect(await world.cli('size wroker')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('There are: worker'),
    })
  })

  test('lets light jobs of the same queue pass, and another dyno take what it cannot', async ({ world }) => {
    await world.withWorkers(1, TEN, SMALL_DYNO)
    for (let n = 0; n < 6; n++) await world.work({}, { name: 'mail' })
    await world.work({ ...HEAVY, ms: 200 }, { name: 'export' })
    await world.queue.addBulk(Array(3).fill(heavy('go')))
    await world.saw({ event: 'throttled' })
    await world.work({}, { name: 'mail' })
    expect(world.lines({ app: 'started', name: 'export' })).toHaveLength(3)
    await world.queue.addBulk([heavy('go')])
    await world.heroku.scale('worker', 2)
    await world.saw({ app: 'started', name: 'export', dyno: 'worker.2' }, 2)
  })

  test('starts another job when nothing ends, since one may wait for the next', async ({ world }) => {
    await world.withWorkers(1, TEN, SMALL_DYNO)
    await world.work({ ...HEAVY, ms: 200 }, { name: 'export' })
    await world.queue.addBulk([heavy('go'), heavy('go'), { name: 'export', data: { opens: 'go' } }])
    await allDone(world, 4)
    expect(world.lines({ event: 'throttled' })).toHaveLength(1)
  })

  test('learns from a kill, and a later boot starts wise', async ({ world }) => {
    await world.withWorkers(1, TEN, { ...SMALL_DYNO, size: 'private-S', memoryLogMs: 50 })
    await burst(world, 6, { waitMs: 1000, ms: 400 })
    await allDone(world, 6)
    const [death] = await world.events('death')
    expect(death.bytes > 300 * MB || /Jobs had just started/.test(death.message)).toBe(true)
    expect((await world.ok('memory')).stdout).toMatch(/^worker.1: killed or crashed once in the last hour/)
    await world.heroku.restart(world.heroku.dynos[0])
    await burst(world, 4, { waitMs: 1000, ms: 400 })
    await allDone(world, 10)
    expect(world.heroku.boots.map(({ exit }) => exit)).toEqual(['SIGKILL', 0, undefined])
  })

  test('restarts a process that has leaked until one job no longer fits', async ({ world }) => {
    await world.withWorkers(1, { ...TEN, MAX_RSS: '95%' }, { ...SMALL_DYNO, size: 'private-S', memoryLogMs: 50 })
    await burst(world, 10, { leakMb: 30, holdMb: 100, ms: 150 })
    await allDone(world, 10)
    expect((await world.saw({ event: 'restart' })).msg).toMatch(/between jobs, which leaves too little for "export"/)
    expect(world.heroku.boots.map(({ exit }) => exit)).not.toContain('SIGKILL')
  })

  test("counts the jobs of the dyno's other processes", async ({ world }) => {
    const plan = { quotaMb: 500, each: 2, processes: { worker: `node ${BIN} run test/fixtures/worker.mjs` } }
    await world.withWorkers(1, { ...TEN, JOBS_PROCESSES: '2' }, plan)
    await burst(world, 8, { ms: 400 })
    await allDone(world, 8)
    expect(mostAtOnce(world)).toBe(2)
  })

  test("counts them under Node's cluster too, on a host with no platform", async ({ world }) => {
    await world.start()
    world.local({ ...TEN, MEMORY_AVAILABLE: '500', HOSTNAME: undefined }, ['test/fixtures/clustered.cjs'])
    await world.registered(2)
    await burst(world, 8, { ms: 400 })
    await allDone(world, 8)
    expect(mostAtOnce(world)).toBe(2)
  })

  test.for([
    ['off', { JOBS_THROTTLE: 'off' }, []],
    [
      'in a dry run',
      { JOBS_DRY_RUN: '1' },
      [expect.stringMatching(/would be throttled \(2 of 10 slots: export needs/)],
    ],
  ])('holds no job when it is %s', async ([, config, said], { world }) => {
    await world.withWorkers(1, { ...TEN, ...config }, SMALL_DYNO)
    await world.work({ ...HEAVY, ms: 200 }, { name: 'export' })
    await world.queue.addBulk(Array(3).fill(heavy('never')))
    await world.saw({ app: 'started' }, 4)
    expect(world.lines(/throttled/).map(({ msg }) => msg)).toEqual(said)
  })

  test('has the doctor warn of a job that comes near the quota by itself', async ({ world }) => {
    await world.withWorkers(1, {}, { quotaMb: 220 })
    expect((await world.ok('size')).stdout).toMatch(/Too little data: no job has ended/)
    await world.work({ ...HEAVY, ms: 200 }, { name: '\u001b[31mexport' })
    const size = await until(async () => /.*export.*/.exec((await world.ok('size')).stdout)?.[0])
    expect([/too little data, after 1 run/.test(size), size.includes('\u001b')]).toEqual([true, false])
    expect((await world.cli('doctor')).stdout).toMatch(/warning +size +One ".*export" job alone needs 1\d\d MB/)
  })
})
