// The throttle's decisions, on a virtual clock. The dyno has 512 MB and boots at 90, so three jobs of 120 MB fit.
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { seeded } from '../../../bench/support.js'
import { MB } from '../../../src/base/text.js'
import { playJobs } from '../../simulation/dyno-memory.js'

const times = (n, job) => Array.from({ length: n }, (_, index) => (typeof job === 'function' ? job(index) : job))
const HEAVY = { name: 'export', mb: 120, growMs: 600, holdMs: 400 }
const LIGHT = { name: 'mail', holdMs: 5000 }
const needMb = ({ planner }, name, queue = 'work') => Math.round(planner.kinds.of({ name, queue }).knownBytes / MB)
const learnedFrom = (jobs) => ({ learned: playJobs(jobs).learned })

describe('heavy jobs', () => {
  test.each(['children', 'heap', 'other'])('run three at once from a first boot, with their memory in %s', (area) => {
    const result = playJobs(times(30, { ...HEAVY, area }))
    expect([result.kills, result.mostAtOnce, needMb(result, 'export')]).toEqual([0, 3, 120])
    expect(result.ms).toBeLessThan(1.3 * 10 * 1000)
  })

  test.each([
    ['at once', { growMs: 5 }],
    ['for 9 s', { growMs: 9000 }],
    ['after 80 ms', { waitMs: 80 }],
    ['and then hold it for 8 s', { holdMs: 8000 }],
  ])('that grow %s cause no kill', (_, shape) => {
    expect(playJobs(times(12, { ...HEAVY, ...shape }))).toMatchObject({ kills: 0, left: 0 })
  })

  test.each([300, 1000, 2500])('that first wait for %i ms cause one kill, and none in a later boot', (waitMs) => {
    const jobs = times(30, { ...HEAVY, waitMs })
    const first = playJobs(jobs)
    expect(first).toMatchObject({ kills: 1, left: 0 })
    expect(playJobs(jobs, { learned: first.learned })).toMatchObject({ kills: 0, mostAtOnce: 3 })
  })

  test('that hold their memory for a minute are not taken for stuck, once that is known', () => {
    const jobs = times(9, { ...HEAVY, holdMs: 60_000 })
    expect(playJobs(jobs, learnedFrom(jobs.slice(0, 1)))).toMatchObject({ kills: 0, mostAtOnce: 3 })
  })

  test('of several new names are told apart', () => {
    const sizes = { resize: 60, export: 180, convert: 110 }
    const result = playJobs(times(10, () => Object.entries(sizes).map(([name, mb]) => ({ ...HEAVY, name, mb }))).flat())
    expect(result.kills).toBe(0)
    for (const [name, mb] of Object.entries(sizes)) expect(Math.abs(needMb(result, name) / mb - 1)).toBeLessThan(0.25)
  })

  test('whose names differ in an id are one kind', () => {
    expect(playJobs(times(30, (n) => ({ ...HEAVY, name: `export-${n}` })))).toMatchObject({ kills: 0, mostAtOnce: 3 })
  })

  test("stay under V8's limit", () => {
    const result = playJobs(times(12, { ...HEAVY, area: 'heap', mb: 60 }), { heapLimitMb: 200 })
    expect(result.mostHeapMb).toBe(120)
  })

  test('that do not fit at all run one at a time', () => {
    expect(playJobs(times(3, { ...HEAVY, mb: 400 }))).toMatchObject({ kills: 0, mostAtOnce: 1, left: 0, idleMs: 0 })
  })

  test('get all slots back when they have become small', () => {
    const learned = learnedFrom(times(6, HEAVY))
    expect(playJobs(times(600, { ...HEAVY, mb: 5 }), learned).mostAtOnce).toBe(10)
  })

  test('are not starved by a stream of small ones in another queue', () => {
    const small = times(3000, { name: 'thumb', queue: 'other', mb: 8, growMs: 20, holdMs: 300 })
    const { kills, startedAt, ms } = playJobs(
      [{ ...HEAVY, mb: 250, atMs: 0 }, { ...HEAVY, mb: 250, atMs: 5000 }, ...small],
      { slots: 40 },
    )
    expect(kills).toBe(0)
    expect(startedAt[1]).toBeLessThan(Math.min(6000, ms / 2))
  })
})

describe('a name with small and large jobs', () => {
  const uneven = (n) => (n % 4 === 0 ? HEAVY : { ...HEAVY, mb: 0, holdMs: 3000 })

  test('causes no kill, and runs more than three at once', () => {
    const result = playJobs(times(80, uneven))
    expect([result.kills, needMb(result, 'export') >= 110]).toEqual([0, true])
    expect(result.mostAtOnce).toBeGreaterThan(3)
  })

  test('in any order seldom gets a first boot killed, and never twice', () => {
    const kills = times(40, (seed) => {
      const random = seeded(seed + 1)
      const jobs = times(60, () => (random() < 0.3 ? { mb: 110, growMs: 150 } : { holdMs: 200 }))
      return playJobs(jobs).kills
    })
    expect([Math.max(...kills) <= 1, kills.filter(Boolean).length <= 4]).toEqual([true, true])
  })

  test('that was light until now is killed once at most', () => {
    const learned = learnedFrom(times(50, { ...HEAVY, mb: 0 }))
    const { kills, left } = playJobs(times(30, HEAVY), learned)
    expect([kills <= 1, left]).toEqual([true, 0])
  })
})

describe('light jobs', () => {
  test.each([
    ['of a new name', LIGHT, 200],
    ['that load 15 MB of code', { ...LIGHT, loadsMb: 15 }, 400],
    ['with a name each', (n) => ({ ...LIGHT, name: `to ${String.fromCharCode(97 + (n % 26), 103 + n / 26)}` }), 600],
  ])('%s all start at once, though they are long', (_, job, mostMs) => {
    expect(Math.max(...playJobs(times(100, job), { slots: 100 }).startedAt)).toBeLessThanOrEqual(mostMs)
  })

  test('that each open a connection, while the code for that is still being compiled, are not taken for heavy', () => {
    const job = { ...LIGHT, holdMs: 8000, area: 'other', mb: 0.2, growMs: 10 }
    const { startedAt } = playJobs(times(300, job), { slots: 300, steps: [{ atMs: 120, mb: 9 }] })
    expect(Math.max(...startedAt)).toBeLessThan(1000)
  })

  test('whose first run starts a browser of 300 MB get all slots once a second run has ended', () => {
    const jobs = times(100, { ...LIGHT, holdMs: 500, loadsMb: 300 })
    const first = playJobs(jobs)
    expect([first.mostAtOnce, needMb(first, 'mail'), first.ms < 7000]).toEqual([10, 0, true])
    expect(playJobs(jobs, { learned: first.learned }).ms).toBeLessThan(7000)
  })

  test('of a known name do not wait at all', () => {
    const learned = learnedFrom(times(10, { ...LIGHT, holdMs: 50 }))
    expect(Math.max(...playJobs(times(100, LIGHT), { slots: 100, ...learned }).startedAt)).toBe(0)
  })

  test.each([0, 3000])('that begin at %i ms keep flowing beside a throttled queue', (atMs) => {
    const light = times(200, { name: 'mail', queue: 'mail', holdMs: 100, atMs })
    const result = playJobs([...times(30, HEAVY), ...light])
    expect([result.kills, needMb(result, 'mail', 'mail')]).toEqual([0, 0])
    expect(Math.max(...result.startedAt.slice(30)) - atMs).toBeLessThan(2000 + 1300)
  })

  test('that were running in a kill with another cause soon have all slots again', () => {
    const jobs = [...times(20, LIGHT), { name: 'bomb', queue: 'other', atMs: 500, mb: 600, growMs: 5 }]
    const { planner, learned } = playJobs([])
    for (const { name, queue, peaks } of planner.learnFromKill(
      [{ ...jobs[0], queue: 'work', runs: 20, ageMs: 500 }],
      0,
    ))
      learned.set(JSON.stringify({ name, queue }), peaks)
    expect(Math.max(...playJobs(jobs.slice(0, 20), { slots: 20, learned }).startedAt)).toBeLessThan(2000)
  })
})

test("only a name that has given memory back has its running jobs' memory excused", () => {
  const passingMb = (job) => {
    const { planner } = playJobs(times(2, job))
    const run = { job: { name: job.name, queue: 'work' }, startedAt: 1e6 }
    planner.start(run, 1e6)
    planner.look({ ...planner.memory, bytes: planner.memory.bytes + 100 * MB }, { turnover: 0 }, 1e6 + 25)
    return Math.round(planner.load().passingBytes / MB)
  }
  expect([HEAVY, { ...HEAVY, mb: 0, leaksMb: 120 }].map(passingMb)).toEqual([100, 0])
})

test.each([
  ['leaves room for it', 200, 5000],
  ['leaves none', 300, 11_000],
])('a job that waits for the next one gets it, though it %s', (_, mb, mostMs) => {
  const jobs = [
    { ...HEAVY, mb, awaits: 1 },
    { ...HEAVY, mb: 0 },
  ]
  const { kills, left, startedAt } = playJobs(jobs)
  expect([kills, left]).toEqual([0, 0])
  expect(startedAt[1]).toBeLessThan(mostMs)
})

test("a job's child in another queue goes ahead of the next parent", () => {
  const parent = { ...HEAVY, mb: 200 }
  const child = { name: 'child', queue: 'children', mb: 60, holdMs: 100 }
  const learned = learnedFrom([parent, { ...child, atMs: 5000 }])
  const { kills, startedAt } = playJobs([{ ...parent, awaits: 2 }, parent, { ...child, atMs: 700 }], learned)
  expect([kills, startedAt[2] < 2000]).toEqual([0, true])
})

const anyJobs = (shape) =>
  fc
    .array(
      fc.record({
        mb: fc.constantFrom(0, 0, 1, 8, 40, 120, 250),
        growMs: fc.integer({ min: 5, max: 900 }),
        holdMs: fc.integer({ min: 0, max: 2000 }),
        area: fc.constantFrom('heap', 'children', 'other'),
        queue: fc.constantFrom('work', 'other'),
        ...shape,
      }),
      { minLength: 1, maxLength: 4 },
    )
    .chain((kinds) =>
      fc.array(
        fc.tuple(fc.nat(kinds.length - 1), fc.constantFrom(0, 0, 0, 4000)).map(([n, atMs]) => ({
          ...kinds[n],
          name: 'abcd'[n],
          atMs,
        })),
        { minLength: 12, maxLength: 30 },
      ),
    )

test('in any mix, every job runs, and the dyno is never idle while one waits', () => {
  const property = fc.property(anyJobs({ waitMs: fc.constantFrom(0, 0, 50, 1000) }), (jobs) => {
    expect(playJobs(jobs)).toMatchObject({ left: 0, idleMs: 0 })
  })
  fc.assert(property, { seed: 33, numRuns: 150, endOnFailure: true })
})

test('no mix of known jobs gets the dyno killed', () => {
  const property = fc.property(anyJobs({ waitMs: fc.constantFrom(0, 50, 1000) }), (jobs) => {
    const alone = [...new Map(jobs.map((job) => [job.name, job])).values()]
      .flatMap((job) => [job, job])
      .map((job, index) => ({ ...job, atMs: index * 4000 }))
    expect(playJobs(jobs, learnedFrom(alone)).kills).toBe(0)
  })
  fc.assert(property, { seed: 33, numRuns: 150, endOnFailure: true })
})
