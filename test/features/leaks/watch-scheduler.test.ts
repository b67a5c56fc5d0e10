// When a process looks by itself, on a made-up clock and made-up readings.
import { afterEach, expect, test, vi } from 'vitest'
import { MB } from '../../../src/base/text.js'
import '../../../src/features/leaks/analysis/findings.js'
import { LeakWatchScheduler } from '../../../src/features/leaks/watch-scheduler.js'

afterEach(() => vi.useRealTimers())

const SUSPECT = { name: 'resize', area: 'heap', bytesPerJob: MB, bytes: 50 * MB }

/** What it says in 300 s, at 10 jobs a second. Each watch accuses while memory grows. */
async function said(mbAt) {
  vi.useFakeTimers({ toFake: ['performance'] })
  const messages = []
  const [meter, jobs] = [{ boot: { bytes: 100 * MB } }, { finished: 0 }]
  let [second, own] = [0, undefined]
  const watch = async () => {
    const suspects = mbAt(second) > mbAt(second - 1) ? [SUSPECT] : []
    own = {
      at: Date.now(),
      isSure: true,
      findings: { verdict: suspects[0] ? 'suspects' : 'clean', suspects, growth: [], jobs: 200 },
    }
    return own.findings
  }
  const watchScheduler = new LeakWatchScheduler({
    config: { settings: { leakWatch: true }, me: { dyno: 'worker.1', release: 'v1' } },
    log: { say: (_, message) => messages.push(message), report: (_level, _kind, message) => messages.push(message) },
    state: { current: 'working' },
    tell: () => [],
    jobs,
    meter,
    leakFinder: { watch, traced: async () => own },
    store: () => undefined,
  })
  for (; second < 300; second++) {
    Object.assign(meter, { reading: { bytes: mbAt(second) * MB }, leftBytes: (1000 - mbAt(second)) * MB })
    jobs.finished += 10
    vi.advanceTimersByTime(1000)
    watchScheduler.tick()
    await new Promise(setImmediate)
  }
  return messages.map((message) => /looks \w+|Top suspect|Nothing/.exec(message)[0])
}

test.each([
  ['a steady process never looks', (s) => 100 + Math.min(s, 20) * 2 + (s % 7) * 5, []],
  ['a leak is looked for once', (s) => 100 + 2.5 * s, ['looks for', 'Top suspect']],
  [
    'a cache that has filled is looked at again, and cleared',
    (s) => 100 + 2.5 * Math.min(s, 120),
    ['looks for', 'Top suspect', 'looks again', 'Nothing'],
  ],
])('%s', async (_, mbAt, expected) => {
  expect(await said(mbAt)).toEqual(expected)
})
