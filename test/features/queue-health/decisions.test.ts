// The decisions behind `jobs:queues`, backlog notices and the dashboard, with no process and no real clock.
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { boundOf, quantileMs } from '../../../src/base/histogram.js'
import { RUN_TIME_BOUNDS_MS } from '../../../src/base/metrics.js'
import { EndedCounts } from '../../../src/core/jobs/ended.js'
import { nextBacklog } from '../../../src/features/queue-health/backlogs.js'
import { nameRows } from '../../../src/features/queue-health/commands/names.js'
import { verdictOf } from '../../../src/features/queue-health/commands/verdict.js'
import { JobStats } from '../../../src/features/queue-health/stats.js'
import { lastRestarts } from '../../../src/operator/restarts.js'
import { readSettings } from '../../../src/settings/read.js'

const START = 1_800_000_000_000

/** One run, as the core tells of it. */
function note(stats, job, outcome, now, tookMs) {
  const counts = new EndedCounts({ onFirstEnded() {}, onEnded: ([ended], at) => stats.note(ended, at) })
  counts.note({ name: 'job', ...job }, outcome, now - tookMs, now)
  counts.tell()
}

/** One queue and one worker, a tenth of a second at a time. `added(second)` and `speed` are jobs a second. */
function play({ seconds, added, speed, workerFrom = 0, downFrom = workerFrom }) {
  const waiting = []
  const stats = new JobStats(START + workerFrom * 1000)
  let [owed, credit, now] = [0, 0, START]
  for (let tick = 0; tick < seconds * 10; tick++) {
    now += 100
    for (owed += added(tick / 10) / 10; owed >= 1; owed--) waiting.push(now)
    if (tick >= downFrom * 10 && tick < workerFrom * 10) continue
    for (credit = Math.min(credit, 1) + speed / 10; credit >= 1 && waiting.length > 0; credit--) {
      const addedAt = waiting.shift()
      if (tick >= workerFrom * 10) note(stats, { queue: 'q', addedAt }, 'completed', now, 50)
    }
  }
  const since = (ms) => waiting.filter((at) => at > now - ms).length
  const depth = {
    waiting: waiting.length,
    latencyMs: now - (waiting[0] ?? now),
    newlyWaiting: { long: since(60_000), short: since(10_000) },
  }
  return { waiting: waiting.length, ...verdictOf({ depth, workers: 'working', rates: [stats.rates('q', [], now)] }) }
}

const near = (value) => expect.toSatisfy((found) => Math.abs(found - value) <= value * 0.1, `within 10% of ${value}`)

describe('a queue', () => {
  test.each([
    ['with spare capacity', { seconds: 90, added: () => 5, speed: 10 }, 'keeping up', 300, 300],
    ['that has been overloaded for long', { seconds: 400, added: () => 20, speed: 10 }, 'falling behind', 1200, 600],
    [
      'that has just become overloaded',
      { seconds: 110, added: (s) => (s < 80 ? 1 : 20), speed: 10 },
      'falling behind',
      1200,
      600,
    ],
    ['just after a burst', { seconds: 100, added: (s) => (s === 85 ? 20_000 : 0), speed: 10 }, 'catching up', 0, 600],
    [
      'after an hour of overload',
      { seconds: 600, added: (s) => (s < 400 ? 30 : 5), speed: 10 },
      'catching up',
      300,
      600,
    ],
    [
      'whose worker has just restarted',
      { seconds: 600, added: (s) => (s < 400 ? 30 : 5), speed: 10, workerFrom: 592 },
      'catching up',
      300,
      600,
    ],
    ...[20, 40].map((ago) => [
      `whose new worker cleared a backlog, ${ago} s after its start`,
      { seconds: 200, added: () => 7, speed: 100, workerFrom: 200 - ago, downFrom: 100 },
      'keeping up',
      420,
      (7 * 100 * 60) / ago,
    ]),
    [
      'that gets too large a batch twice a minute',
      { seconds: 625, added: (s) => (s % 30 ? 0 : 6000), speed: 10 },
      'falling behind',
      1200,
      600,
    ],
    ['whose slots are all stuck', { seconds: 200, added: (s) => (s < 5 ? 1 : 0), speed: 0 }, 'falling behind', 0, 0],
  ])('%s', (_, story, state, added, finished) => {
    expect(play(story)).toMatchObject({ state, addedPerMinute: near(added), finishedPerMinute: near(finished) })
  })

  test('is never said to fall behind while it works off one batch of slow jobs', () => {
    const states = [4, 8, 12, 20].map(
      (s) => play({ seconds: 100 + s, added: (at) => (at === 100 ? 400 : 0), speed: 0.7 }).state,
    )
    expect(states).toEqual(['behind', 'behind', 'catching up', 'catching up'])
  })

  test('does not count a failed run that will be retried as progress, nor its retry as a new job', () => {
    const stats = new JobStats(START)
    for (let second = 0; second < 120; second++) {
      const now = START + second * 1000
      note(stats, { queue: 'q', addedAt: START - 600_000, hasAttemptsLeft: true }, 'failed', now, 5)
      note(stats, { queue: 'q' }, 'completed', now, 5)
    }
    const depth = { waiting: 500, latencyMs: 600_000, newlyWaiting: { long: 90, short: 15 } }
    expect(verdictOf({ depth, workers: 'working', rates: [stats.rates('q', [], START + 120_000)] })).toMatchObject({
      state: 'falling behind',
      addedPerMinute: 90,
      finishedPerMinute: 120,
    })
  })

  test('is empty when its waiting jobs have run at the difference of the two rates', () => {
    const { waiting, timeToEmptyMs } = play({ seconds: 600, added: (s) => (s < 400 ? 30 : 5), speed: 10 })
    expect(timeToEmptyMs).toEqual(near((waiting / 5) * 1000))
  })

  test('is not said to fall behind or catch up where its rates are not known', () => {
    const depth = { waiting: 500, latencyMs: 90_000, newlyWaiting: { long: 0, short: 0 } }
    const young = [new JobStats(START).rates('q', [], START + 1000)]
    expect([
      verdictOf({ depth, workers: 'working' }),
      verdictOf({ depth, workers: 'working', rates: young }),
      verdictOf({ workers: 'working', rates: young }),
      verdictOf({ depth: { ...depth, isPaused: true }, workers: 'none', rates: [] }),
      verdictOf({ depth, workers: 'quiet', rates: young }),
    ]).toMatchObject([
      { state: 'behind', addedPerMinute: null, timeToEmptyMs: null },
      { state: 'behind' },
      { state: 'unknown' },
      { state: 'paused' },
      { state: 'workers quiet' },
    ])
  })
})

describe('the counts in a worker', () => {
  test('give any quantile of run times within 8%', () => {
    const times = fc.array(fc.integer({ min: 50, max: 36_000_000 }), { minLength: 1, maxLength: 60 })
    const property = fc.property(times, fc.constantFrom(0.5, 0.95), (all, share) => {
      const exact = all.toSorted((a, b) => a - b)[Math.ceil(share * all.length) - 1]
      return (
        Math.abs(
          quantileMs(
            all.map((ms) => [boundOf(ms), 1]),
            share,
          ) /
            exact -
            1,
        ) < 0.08
      )
    })
    fc.assert(property, { seed: 1 })
    expect(RUN_TIME_BOUNDS_MS.map(boundOf)).toEqual(RUN_TIME_BOUNDS_MS)
  })

  test('leave a postponed or handed-back run out of the rates, and forget after the window', () => {
    const stats = new JobStats(START)
    for (const outcome of ['completed', 'failed', 'postponed', 'handed_back'])
      note(stats, { queue: 'q', size: 2 }, outcome, START, 5)
    expect([stats.rates('q', [], START + 30_000), stats.rates('q', [], START + 64_000).long]).toMatchObject([
      { long: { finished: 4, failed: 2 }, short: { finished: 0 } },
      { finished: 0, failed: 0 },
    ])
  })

  test('keep a few hundred of 100,000 names, lose no job, and show names with an id as one', () => {
    const stats = new JobStats(START)
    const word = (n) =>
      [...n.toString(26)].map((digit) => String.fromCharCode(97 + Number.parseInt(digit, 26))).join('')
    for (let n = 0; n < 100_000; n++) {
      const name = n % 10 === 0 ? 'mail' : n % 2 ? `report-${n}` : word(n)
      note(stats, { queue: 'q', name }, 'completed', START + n, 100)
    }
    const byName = stats.byName('q', START + 100_000)
    const rows = nameRows(undefined, [{ byName }])
    expect([byName.names.length <= 601, rows.reduce((sum, row) => sum + row.finished, 0)]).toEqual([true, 100_000])
    expect(rows.slice(0, 3).map(({ name }) => name)).toEqual(['report-*', '(other names)', 'mail'])
  })
})

describe('JOBS_MAX_LATENCY', () => {
  test('gives one backlog and one recovery for a queue that hovers at its limit', () => {
    let state
    const changes = [...'__XX_X__X______'].flatMap((mark, second) => {
      const { backlog, change } = nextBacklog(state, { key: 'q', isOver: mark === 'X', settleMs: 3000 }, second * 1000)
      state = backlog
      return change ? [[second, change.lastedMs]] : []
    })
    expect(changes).toEqual([
      [2, undefined],
      [12, 7000],
    ])
  })

  test('is read by queue, and a wrong value says how to write it', () => {
    const read = (JOBS_MAX_LATENCY) => readSettings({}, { JOBS_MAX_LATENCY })
    expect([...read(' 5m; mail = 30s;{a}=off').settings.maxLatencies]).toEqual([
      ['*', 300_000],
      ['mail', 30_000],
      ['{a}', 0],
    ])
    expect([read('soon').problems, read('30000').problems]).toEqual([
      [expect.stringContaining('5m;mail=30s. Using off.')],
      [expect.stringContaining('Did you mean 30000ms?')],
    ])
  })
})

test("a dyno's last restart is the one that began its process", () => {
  const row = (dyno, release = 'v1') => ({ dyno, pid: 1, uptimeMs: 60_000, release })
  const event = (dyno, agoMs, message, kind = 'restart') => ({ dyno, at: START - agoMs, kind, message, release: 'v1' })
  const events = [
    event('a', 1000, 'announced, and not yet done'),
    event('b', 50_000, 'killed', 'death'),
    event('a', 70_000, 'over MAX_RSS'),
    event('c', 70_000, 'before the deploy'),
    event('d', 7_200_000, 'long ago'),
    event('e', 70_000, 'went quiet', 'order'),
  ]
  const found = lastRestarts([row('a'), row('b'), row('c', 'v2'), row('d'), row('e')], events, START)
  expect(Object.entries(found).map(([dyno, { why }]) => `${dyno} ${why.split('. ')[0]}`)).toEqual([
    'a over MAX_RSS',
    'b killed',
    'c A deploy: it now runs v2',
    'd A deploy, or the platform',
  ])
})
