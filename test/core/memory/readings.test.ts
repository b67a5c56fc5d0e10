// The analyses, on made-up readings whose truth is known. bench/leaks.ts tries them on real collections.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { describe, expect, test } from 'vitest'
import { seeded } from '../../../bench/support.js'
import { MB } from '../../../src/base/text.js'
import { HeapWatch } from '../../../src/core/memory/heap-watch.js'
import { GrowthForecast } from '../../../src/core/memory/limits.js'
import { agreedTrendOf, trendOf } from '../../../src/features/leaks/analysis/trend.js'
import { TimelineRecorder } from '../../../src/features/leaks/timeline.js'
import { childBytesFromPs, parseStatus } from '../../../src/machine/processes.js'

test('swap is read beside RSS', () => {
  expect(parseStatus('Name:\tnode\nVmRSS:\t  524288 kB\nVmSwap:\t  1024 kB\n')).toEqual({
    rssBytes: 512 * MB,
    swapBytes: MB,
  })
})

test('children are found with ps, as on macOS', async () => {
  const child = spawn(process.execPath, ['-e', 'console.log(1); setInterval(() => {}, 1000)'])
  await once(child.stdout, 'data')
  const [withIt, without] = [await childBytesFromPs(), await childBytesFromPs([child.pid])]
  child.kill()
  expect(withIt).toBeGreaterThan(without)
})

describe('a timeline', () => {
  /** An hour of readings, with garbage that comes and goes. `grown` gives the MB kept in each area by each minute. */
  function trend(grown) {
    const [recorder, random] = [new TimelineRecorder(), seeded(1)]
    for (let second = 0; second < 3600; second++) {
      const { heap = 0, buffers = 0, native = 0 } = grown(second / 60)
      const [heapBytes, bufferBytes] = [(20 + heap + 15 * random()) * MB, buffers * MB]
      const bytes = heapBytes + bufferBytes + (60 + native) * MB
      recorder.notice(second * 1000, bytes, () => [{ name: `job-${Math.floor(second / 60)}` }])
      recorder.sample(second * 1000, { bytes, heapBytes, bufferBytes })
    }
    expect(recorder.snapshot().points.length).toBeLessThanOrEqual(360)
    return trendOf(recorder.snapshot(450 * MB))
  }

  test('is steady when flat, after a warm-up, and after a passing spike', () => {
    for (const heap of [
      () => 0,
      (minute) => Math.min(60, minute * 5),
      (minute) => (Math.floor(minute) === 30 ? 200 : 0),
    ]) {
      expect(trend((minute) => ({ heap: heap(minute) })).kind).toBe('steady')
    }
  })

  test.each(['heap', 'buffers', 'native'])('is a leak in %s when it slopes', (area) => {
    const found = trend((minute) => ({ [area]: 2 * minute }))
    expect(found).toMatchObject({ kind: 'leak', area })
    expect(found.bytesPerHour / MB / 120).toBeCloseTo(1, 1)
    expect(found.leftMs / 3_600_000).toBeCloseTo(2, 0)
  })

  test.each(['sandbox', 'children'])('is a leak in the %s, even after the steps in which they start', (area) => {
    const recorder = new TimelineRecorder()
    for (let second = 0; second < 60; second++) {
      const grown = (Math.min(second, 4) * 40 + second) * MB
      const reading = {
        bytes: 100 * MB + grown,
        heapBytes: MB,
        bufferBytes: 0,
        [area === 'sandbox' ? 'sandboxBytes' : 'childBytes']: grown,
      }
      recorder.notice(second * 1000, reading.bytes, () => [{ name: 'job' }])
      recorder.sample(second * 1000, reading)
    }
    expect(trendOf(recorder.snapshot())).toMatchObject({ kind: 'leak', area })
  })

  test.each([
    ['a new process', { seconds: 120 }, 'warming up'],
    ['an older one', { seconds: 600 }, 'leak'],
    ['a new one whose leak a watch has confirmed', { seconds: 120, isConfirmed: true }, 'leak'],
    ['a new one that has reached its limit', { seconds: 120, limitBytes: 150 * MB }, 'leak'],
    ['a new one that has grown by 240 MB', { seconds: 120, mb: 4 }, 'leak'],
    ['one in which a long watch saw nothing grow', { seconds: 600, cleanWatchMs: 400_000 }, 'steady'],
  ])('that slopes in %s', (_, { seconds, mb = 1, isConfirmed = false, ...rest }, kind) => {
    const points = Array.from({ length: 60 }, (_, n) => [
      (n * seconds * 1000) / 60,
      (100 + n * mb) * MB,
      n * mb * MB,
      0,
    ])
    expect(agreedTrendOf({ points, steps: [], ...rest }, isConfirmed).kind).toBe(kind)
  })

  test('is a leak once that is confirmed, though it flattens at the end', () => {
    const points = Array.from({ length: 60 }, (_, n) => [n * 1000, (100 + 3 * Math.min(n, 32)) * MB, 3 * n * MB, 0])
    expect([false, true].map((is) => agreedTrendOf({ points, steps: [] }, is).kind)).toEqual(['steady', 'leak'])
  })

  test('lays a rise of several readings on the job that ran through all of it', () => {
    const recorder = new TimelineRecorder()
    const [small, large] = [(id) => ({ name: 'mail', queue: 'q', id }), { name: 'export', queue: 'q', id: '7' }]
    for (const n of [0, 1, 2, 3]) recorder.notice(n * 100, (100 + 40 * n) * MB, () => [small(`${n}0`), large])
    expect(recorder.mainStep(100 * MB, 220 * MB)).toMatchObject({ bytes: 120 * MB, runs: [large] })
    recorder.sample(1000, { bytes: 110 * MB, heapBytes: 0, bufferBytes: 0 })
    expect(recorder.mainStep(100 * MB, 220 * MB)).toBeUndefined()
  })

  test('is bloat when it steps, and names the jobs', () => {
    const found = trend((minute) => ({ native: (minute >= 20 ? 80 : 0) + (minute >= 45 ? 60 : 0) }))
    expect(found).toMatchObject({ kind: 'bloat', area: 'native', steps: [{ jobs: ['job-20'] }, { jobs: ['job-45'] }] })
  })
})

describe("a heap with V8's limit at 256 MB", () => {
  /** The verdict after a collection has left each of these sizes. */
  function verdicts(bootMb, ...liveMb) {
    const heap = new HeapWatch(256 * MB)
    heap.noteBoot(bootMb * MB)
    return liveMb.map((mb) => {
      heap.noteCollection(mb * MB, 0)
      return heap.isUrgent ? 'urgent' : heap.isOver ? 'over' : 'fine'
    })
  }

  test('is over once it goes on growing, and urgent only much later', () => {
    expect(verdicts(10, 184, 201, 204, 208, 230, 240)).toEqual(['fine', 'fine', 'fine', 'over', 'over', 'urgent'])
  })

  test('may stay high, after one step or from boot, but not grow from there', () => {
    expect(verdicts(10, 220, 218, 221, 226)).toEqual(['fine', 'fine', 'fine', 'over'])
    expect(verdicts(10, 232)).toEqual(['over'])
    expect(verdicts(228, 228, 234, 242)).toEqual(['fine', 'fine', 'urgent'])
  })

  test('is not urgent for its garbage', () => {
    const heap = new HeapWatch(256 * MB)
    heap.noteCollection(232 * MB, 0)
    heap.note(250 * MB)
    expect([heap.isOver, heap.isUrgent, heap.needsCollection(1, true)]).toEqual([true, false, true])
  })

  test('that fills just after a collection found only garbage is collected at once, but not again in vain', () => {
    const heap = new HeapWatch(256 * MB)
    for (const at of [0, 1, 2]) heap.noteCollection(202 * MB, at)
    heap.note(242 * MB)
    expect(heap.needsCollection(3, false)).toBe(true)
    heap.noteCollection(202 * MB, 3)
    heap.note(242 * MB)
    expect([heap.needsCollection(4, false), heap.needsCollection(4, true)]).toEqual([false, true])
  })

  test('that is steady is collected less and less often', () => {
    const heap = new HeapWatch(256 * MB)
    const collectedAt = []
    for (let second = 0; second < 200; second++) {
      heap.note(215 * MB)
      if (!heap.needsCollection(second * 1000, true)) continue
      collectedAt.push(second)
      heap.noteCollection(184 * MB, second * 1000)
    }
    expect(collectedAt).toEqual([0, 1, 3, 7, 15, 31, 63, 123, 183])
  })
})

test.each([
  ['--max-heap-size=259', 256],
  ['--max-heap-size=259 --max-semi-space-size=16', 211],
  ['--max_old_space_size=300', 300],
])("V8's limit under %s is %i MB", (flags, mb) => {
  const script = "require('./dist/src/machine/heap.js').heapLimitBytes()"
  expect(Number(execFileSync(process.execPath, [...flags.split(' '), '-p', script], { env: {} }))).toBe(mb * MB)
})

describe('the growth ahead of a drain', () => {
  function aheadMb(seconds, mbAt, drainMs = 3000) {
    const growth = new GrowthForecast()
    for (let s = 0; s <= seconds; s++) growth.note(s * 1000, () => ({ bytes: mbAt(s) * MB, drainMs }))
    return Math.round(growth.aheadBytes / MB)
  }

  test.each([
    ['a fast leak, with short jobs', 80, [4, (s) => 10 * s]],
    ['a slow leak, with long jobs', 60, [60, (s) => s / 2, 115_000]],
    ['a burst of 3 s, which is not trusted for minutes', 120, [60, (s) => Math.max(0, s - 57) * 10, 115_000]],
    ['one step', 0, [60, (s) => (s < 59 ? 100 : 400)]],
    ['garbage that comes and goes', 0, [60, (s) => 100 + (s % 2) * 50]],
    ['a cache that has levelled off', 0, [60, (s) => Math.min(s, 20) * 10]],
  ])('%s: %d MB', (_, mb, history) => {
    expect(aheadMb(...history)).toBe(mb)
  })
})
