// The analyses of a leak, on made-up readings whose truth is known. The `.leaks` files try them on real collections.
import { describe, expect, test } from 'vitest'
import { seeded } from '../../../bench/support.js'
import { keyOf, nameOf, patternOf, Tally } from '../../../src/base/job-names.js'
import { KB, MB } from '../../../src/base/text.js'
import { merged, withHolders, withLines, withMarked } from '../../../src/features/leaks/analysis/merge.js'
import { findSuspects } from '../../../src/features/leaks/analysis/suspects.js'
import { verdictInWords } from '../../../src/features/leaks/commands/words.js'
import { sitesOf } from '../../../src/features/leaks/lines/sites.js'
import { Approach } from '../../../src/features/leaks/watch-scheduler.js'
import { fromChunk, toChunk } from '../../../src/features/leaks/windows.js'

describe('suspects', () => {
  /** Windows of 40 job names. `kept` gives the bytes that a window's jobs keep. */
  function life(seed, length, kept) {
    const random = seeded(seed)
    return Array.from({ length }, (_, index) => {
      const ms = 100 + 100 * random()
      const finished = new Map()
      for (let job = 0; job < ms; job++) {
        const name = `job-${Math.floor(40 * random() ** 2)}`
        finished.set(name, (finished.get(name) ?? 0) + 1)
      }
      const count = (name) => finished.get(name) ?? 0
      return {
        ms,
        exact: true,
        finished,
        running: new Map(),
        bufferBytes: 0,
        heapBytes: kept({ count, ms, index }) + 200 * KB * (random() - 0.5),
      }
    })
  }
  const leak = ({ count }) => 50 * KB * count('job-7')
  const stored = (windows) => fromChunk(JSON.parse(JSON.stringify(toChunk(windows))))

  test('name a leaking job and its size, from evidence that adds up across processes', () => {
    const lives = [1, 2, 3, 4, 5, 6].map((seed) => stored(life(seed, 15, leak)))
    expect(findSuspects(lives.slice(0, 1))).toMatchObject({ verdict: 'too little evidence', suspects: [] })
    const { suspects } = findSuspects(lives)
    expect(suspects).toMatchObject([{ name: 'job-7', area: 'heap' }])
    expect(suspects[0].bytesPerJob / (50 * KB)).toBeCloseTo(1, 0)
  })

  test.each([
    ['nothing leaks', 'clean', () => () => 0],
    [
      'a timer leaks',
      'unattributed',
      () =>
        ({ ms }) =>
          5 * KB * ms,
    ],
    [
      'every job leaks',
      'unattributed',
      () =>
        ({ count }) =>
          Array.from({ length: 40 }, (_, n) => 20 * KB * count(`job-${n}`)).reduce((a, b) => a + b),
    ],
    ['a cache fills', 'clean', () => (window) => (window.index < 90 ? leak(window) : 0)],
    [
      'garbage outlives one collection, beside a timer that leaks',
      'unattributed',
      () => {
        let floating = 0
        return (window) => {
          const freed = floating
          floating = 4 * leak(window)
          return floating - freed + 10 * KB * window.ms
        }
      },
    ],
  ])('are none when %s', (_, verdict, kept) => {
    for (const seed of [1, 2, 3])
      expect(findSuspects([life(seed, 150, kept())])).toMatchObject({ verdict, suspects: [] })
  })

  describe('that keep typed arrays, and so their wrappers in the heap,', () => {
    const typed = (length, buffersOf = (window) => 8 * window.heapBytes) =>
      life(1, length, (window) => 10 * leak(window)).map((window) => ({ ...window, bufferBytes: buffersOf(window) }))

    test('are put down to buffers when there are few collections, although the marks see only the heap', () => {
      const marked = findSuspects([typed(60, () => 0)])
      expect(marked.suspects).toMatchObject([{ name: 'job-7', area: 'heap' }])
      const holder = { path: 'kept', kind: 'array', jobs: [{ name: 'job-7', jobs: 60, jobsPerHour: 100_000 }] }
      const { suspects } = withHolders(withMarked(findSuspects([typed(15)]), marked), [holder])
      expect(suspects).toMatchObject([{ name: 'job-7', area: 'buffers' }])
    })

    test('are named by the marks, if those see the buffers', () => {
      const { suspects } = withMarked(findSuspects([typed(15)]), findSuspects([typed(60)]))
      expect(suspects).toMatchObject([{ name: 'job-7', area: 'buffers' }])
    })

    test("explain the growth in both, but not a timer's", () => {
      const words = (windows) => verdictInWords({ ...findSuspects([windows]), processes: 1 })
      expect(words(typed(150))).toMatch(/in buffers; and by .* in the JavaScript heap/)
      expect(words(typed(150))).not.toContain('No job explains')
      expect(words(typed(150, ({ ms }) => 50 * KB * ms))).toContain('No job explains the growth in buffers')
    })
  })

  test('a frequent name wins a place among 100,000 others, and no job goes uncounted', () => {
    const tally = new Tally()
    let taken
    for (const window of [0, 1]) {
      for (let job = 0; job < 50_000; job++)
        tally.add(job % 50 === 49 && window > 0 ? 'frequent' : `id-${window}-${job}`)
      taken = tally.take()
    }
    expect([taken.get('frequent'), [...taken.values()].reduce((a, b) => a + b)]).toEqual([1000, 50_000])
    expect(taken.size).toBeLessThan(260)
    expect(taken.get('id-*')).toBeGreaterThan(48_000)
  })
})

/** Stored windows of a worker whose jobs come from `next`. Each says its name, its queue and what it keeps. */
function lifeOf(next, { seed = 1, length = 150, jobs = 8, change = () => ({}) } = {}) {
  const [random, tally] = [seeded(seed), new Tally()]
  const windows = Array.from({ length }, (_, index) => {
    const kept = { heapBytes: 50 * KB * (random() - 0.5), nativeBytes: 0, nativeObjects: 0, sockets: 0 }
    for (let n = Math.floor(2 * jobs * random()); n > 0; n--) {
      const { name, queue, ...own } = next(random)
      tally.add(name, queue)
      for (const [field, value] of Object.entries(own)) kept[field] += value
    }
    const { heapBytes, ...watched } = { ...kept, ...change(kept, index) }
    return {
      ms: 200 + 100 * random(),
      exact: true,
      heapBytes,
      bufferBytes: 0,
      watched,
      finished: tally.take(),
      running: new Map(),
    }
  })
  const chunks = Array.from({ length: length / 25 }, () => JSON.stringify(toChunk(windows.splice(0, 25))))
  return chunks.flatMap((json) => fromChunk(JSON.parse(json)))
}

const oneOf = (random, all) => all[Math.floor(random() * all.length)]
const textOf = (random, letters, length) => Array.from({ length }, () => oneOf(random, letters)).join('')
const slug = (random) => textOf(random, 'abcdefghijklmnopqrstuvwxyz', 7)
const hex = (random, length) => textOf(random, '0123456789abcdef', length)
const LEAK = { heapBytes: 100 * KB }

describe('a name with an id', () => {
  const FORMS = [
    ['KIND-*', (random) => Math.floor(random() * 1e6)],
    ['KIND:*', (random) => [8, 4, 4, 4, 12].map((length) => hex(random, length)).join('-')],
    ['KIND_*_pdf', (random) => hex(random, 24)],
    ['KIND-*', (random) => textOf(random, 'abcdefXYZWVUT0123_-', 21)],
    ['KIND *.com', (random) => `${slug(random)}@${slug(random)}`],
    ['KIND-*', slug],
    ['KIND*', (random) => Math.floor(random() * 1e4)],
    ['KIND-*', (random) => 10 + Math.floor(random() * 20)],
    ['*:KIND', (random) => Math.floor(random() * 1e6)],
    ['GET /teams/*/KIND', slug],
  ]
  test.each(FORMS)('of the form %s is accused as that pattern (%#)', (form, id) => {
    const next = (random) => {
      const kind = oneOf(random, ['report', 'invoice', 'sync'])
      return { name: form.replace('KIND', kind).replace('*', id(random)), ...(kind === 'report' && LEAK) }
    }
    expect(findSuspects([lifeOf(next)]).suspects).toMatchObject([{ name: form.replace('KIND', 'report') }])
  })

  test('is accused when thousands come in each window, and when there is no other job', () => {
    const next = (random) => ({ name: `report-${Math.floor(random() * 1e9)}`, heapBytes: KB })
    const mixed = (random) => (random() < 0.3 ? next(random) : { name: `sync-${hex(random, 12)}` })
    expect(findSuspects([lifeOf(mixed, { jobs: 1000, length: 50 })]).suspects).toMatchObject([{ name: 'report-*' }])
    expect(findSuspects([lifeOf(next, { jobs: 50 })]).suspects).toMatchObject([{ name: 'report-*' }])
  })

  test('is told from a fixed name with a number in it', () => {
    const next = (random) => {
      const name = oneOf(random, ['resize-720', 'resize-1080', 'resize-2160', 'mail'])
      return { name, ...(name === 'resize-1080' && LEAK) }
    }
    expect(findSuspects([lifeOf(next)]).suspects).toMatchObject([{ name: 'resize-1080' }])
    expect(['s3-upload', 'sync-v2'].map(patternOf)).toEqual(['s3-upload', 'sync-v2'])
  })
})

test('a cache that fills ever more slowly is not accused on middling evidence', () => {
  for (const seed of [1, 2, 3]) {
    let jobs = 0
    const next = (random) =>
      random() < 0.1
        ? { name: 'lookup', heapBytes: (jobs++ < 60 ? 100 : 35) * KB }
        : { name: 'mail', heapBytes: 190 * KB * (random() - 0.5) }
    expect(findSuspects([lifeOf(next, { seed })]).suspects).toEqual([])
  }
})

describe('a queue', () => {
  const next = (random) =>
    random() < 0.3 ? { name: 'default', queue: 'images', ...LEAK } : { name: 'default', queue: 'mail' }

  test('tells two jobs of one name apart', () => {
    const { suspects } = findSuspects([lifeOf(next)])
    expect(suspects).toMatchObject([{ name: 'default', queue: 'images' }])
    expect(suspects[0].bytesPerJob / LEAK.heapBytes).toBeCloseTo(1, 1)
  })

  test('is added to what was stored with none, so that the evidence adds up', () => {
    const of = (queue) => (random) => (random() < 0.3 ? { name: 'resize', queue, ...LEAK } : { name: 'mail', queue })
    const lives = [lifeOf(of(undefined)).slice(0, 15), lifeOf(of('work'), { seed: 2 }).slice(0, 15)]
    expect(findSuspects(lives).suspects).toMatchObject([{ name: 'resize', queue: 'work' }])
  })

  test('cannot be forged by a name', () => {
    expect(nameOf(keyOf('mail\x1fsend'))).toEqual({ name: 'mail\x1fsend' })
  })
})

describe('native memory', () => {
  /** RSS rises only when the job that makes garbage needs room, as freed buffers stay with the allocator. */
  function ratchet(leak) {
    let owed = 0
    return (random) => {
      const name = oneOf(random, ['canvas', 'garbage', 'mail'])
      if (name === 'canvas') owed += 200 * KB
      if (name !== 'garbage') return { name, ...(name === 'canvas' && leak) }
      const nativeBytes = owed
      owed = 0
      return { name, nativeBytes }
    }
  }

  test('is laid on the job that keeps native objects, not on the one for which RSS rises', () => {
    const { suspects } = findSuspects([lifeOf(ratchet({ nativeObjects: 2 }))])
    expect(suspects).toMatchObject([{ name: 'canvas', area: 'native' }])
    expect(suspects[0].bytesPerJob / (200 * KB)).toBeCloseTo(1, 1)
  })

  test('that grows with no object behind it is told, and laid on nobody', () => {
    expect(findSuspects([lifeOf(ratchet({}))])).toMatchObject({
      verdict: 'unattributed',
      suspects: [],
      growth: [{ area: 'native' }],
    })
  })

  test("is not told where only V8's records of a leaking heap lift it out of the noise", () => {
    const areasWith = (nativeKb) => {
      const change = () => ({ heapBytes: 450 * KB, nativeBytes: nativeKb * KB })
      const { growth } = findSuspects([lifeOf(() => ({ name: 'mail' }), { length: 50, change })])
      return growth.map(({ area }) => area)
    }
    expect([270, 340].map(areasWith)).toEqual([['heap'], ['heap']])
    expect(areasWith(600)).toEqual(['native', 'heap'])
  })

  test('is not laid on a job for the native objects that its sockets are', () => {
    const { suspects } = findSuspects([lifeOf(ratchet({ nativeObjects: 2, sockets: 1 }))])
    expect(suspects).toMatchObject([{ name: 'canvas', area: 'sockets', bytes: 0 }])
  })

  test('that has stopped growing is no leak, whatever objects there are', () => {
    const change = (_, index) => index > 60 && { nativeBytes: 0 }
    expect(findSuspects([lifeOf(ratchet({ nativeObjects: 2 }), { change })]).suspects).toEqual([])
  })

  test.each([
    ['slowly', ({ nativeBytes }) => ({ nativeBytes: nativeBytes / 12 })],
    ['in two steps', (_, index) => ({ nativeBytes: index % 100 === 5 ? 8192 * KB : 0 })],
  ])('that grows %s is a leak, where its objects keep adding up', (_, change) => {
    const verdictWith = (leak) => findSuspects([lifeOf(ratchet(leak), { change })])
    expect(verdictWith({ nativeObjects: 2 }).suspects).toMatchObject([{ name: 'canvas', area: 'native' }])
    expect(verdictWith({}).verdict).toBe('clean')
  })

  describe('beside sandboxes', () => {
    const mail = () => ({ name: 'mail' })
    const THREAD = { nativeBytes: undefined }
    /** From outside they grow by 400 KB a window, after their heaps have shrunk. */
    function seenWith(inside) {
      const outside = lifeOf(mail, { change: (_, index) => ({ sandboxBytes: (index === 3 ? -70_000 : 400) * KB }) })
      const within = lifeOf(mail, { change: () => inside }).map((window) => ({ ...window, inSandbox: true }))
      return findSuspects([[...outside, ...within]])
    }

    test('that are threads is what their heaps do not account for', () => {
      const { verdict, growth } = seenWith(THREAD)
      expect([verdict, growth]).toMatchObject(['unattributed', [{ area: 'native' }]])
      expect(growth[0].bytesPerHour / (400 * KB * 4 * 3600)).toBeCloseTo(1, 1)
      expect(seenWith({ ...THREAD, heapBytes: 300 * KB }).growth).toMatchObject([{ sandboxArea: 'heap' }])
    })

    test('that are processes is read inside them', () => {
      expect(seenWith({}).verdict).toBe('clean')
    })
  })
})

describe('a line', () => {
  const stackOf = (...files) => files.map((file, line) => ({ function: `f${line}`, file, line, column: 0 }))
  const OURS = '/app/node_modules/heroku-jobs/dist/src/factors/leaks/history.js'

  test("is the app's nearest, with the library that it calls, and never ours", () => {
    const stacks = [
      stackOf(
        '',
        'node:buffer',
        '/app/node_modules/a/node_modules/b/x.js',
        '/app/node_modules/@aws/s3/y.js',
        '/app/job.js',
        '/app/main.js',
      ),
      stackOf('/app/node_modules/ioredis/parser.js', OURS),
      stackOf('', OURS, '/app/main.js'),
    ]
    expect(sitesOf(stacks.map((stack) => ({ bytes: 1, samples: 1, stack })))).toMatchObject([
      { at: '/app/job.js:5', function: 'f4', library: '@aws/s3' },
      { at: '/app/node_modules/ioredis/parser.js:1', library: 'ioredis' },
    ])
  })

  test.each([
    [[100], [90, 10], ['line-0']],
    [
      [100, 30],
      [28, 105],
      ['line-1', 'line-0'],
    ],
    [
      [100, 90],
      [95, 96],
      [undefined, undefined],
    ],
    [[100], [5], [undefined]],
  ])('goes to suspects of the rates %j, from lines of %j, as %j', (ofSuspects, ofLines, expected) => {
    const growth = [{ area: 'heap', bytesPerHour: ofSuspects.reduce((a, b) => a + b) }]
    const suspects = ofSuspects.map((bytesPerHour) => ({ area: 'heap', bytesPerHour }))
    const lines = ofLines.map((bytesPerHour, index) => ({ area: 'heap', at: `line-${index}`, bytesPerHour }))
    expect(withLines({ suspects, growth }, lines).suspects.map(({ line }) => line)).toEqual(expected)
  })
})

test.each([
  ['a fast leak', true, (s) => 100 + 4 * s],
  ['a leak of hours, under garbage', true, (s) => 100 + s / 50 + (s % 40)],
  ['a leak that begins on an old process', true, (s) => 100 + Math.max(0, s - 7000) * 2],
  ['a warm-up', false, (s) => 100 + Math.min(s, 20) * 2],
  ['one step', false, (s) => (s < 100 ? 100 : 300)],
  ['spikes', false, (s) => (s % 30 < 2 ? 350 : 100)],
])('%s is an approach to the limit: %s', (_, expected, mbAt) => {
  const approach = new Approach(100 * MB)
  let isSeen = false
  for (let s = 0; s < 8000 && mbAt(s) < 400; s++) {
    approach.note(s * 1000, mbAt(s) * MB)
    isSeen ||= approach.isUnderWay(mbAt(s) * MB, (450 - mbAt(s)) * MB)
  }
  expect(isSeen).toBe(expected)
})

describe("clean windows beside a watch's suspect", () => {
  const clean = { verdict: 'clean', suspects: [], growth: [], windows: 20, jobs: 200, growthBytesPerHour: 0 }
  const traced = { ...clean, verdict: 'suspects', windows: 30, suspects: [{ name: 'thumbnail', line: 'jobs.js:3' }] }

  test('do not overrule a watch that saw the same time more closely', () => {
    expect(merged(clean, traced, [], 2000)).toEqual(traced)
  })

  test('overrule it once they have gone on for longer', () => {
    expect(merged(clean, traced, [], 600_000)).toMatchObject({ verdict: 'clean', suspects: [] })
  })
})
