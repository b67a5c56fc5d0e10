import { describe, expect, test } from 'vitest'
import { seeded } from '../../../bench/support.js'
import { MB } from '../../../src/base/text.js'
import { agreedTrendOf, trendOf } from '../../../src/features/leaks/analysis/trend.js'
import { TimelineRecorder } from '../../../src/features/leaks/timeline.js'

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

  // Each second's heap, in MB, while exceljs jobs ran.
  test.each([
    ['that V8 collects now and then', [18, 18, 18, 18, 18, 79, 152, 227, 94, 168, 243, 305, 230, 292, 315, 310], 290],
    [
      'that V8 has not collected since it began',
      [18, 18, 18, 18, 18, 40, 79, 110, 152, 190, 227, 250, 280, 300, 320],
      18,
    ],
  ])('is no leak in a burst of jobs %s', (_, heap, collectedMb) => {
    const points = heap.map((mb, second) => [second * 1000, (80 + mb) * MB, mb * MB, 0])
    for (const limitBytes of [undefined, 380 * MB]) {
      const timeline = { points, steps: [], limitBytes, collectedHeapBytes: collectedMb * MB }
      expect(agreedTrendOf(timeline, false).kind).toBe('warming up')
    }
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
