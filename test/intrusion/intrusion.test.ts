// What the gate allows, decided from plain values, and the undoing of patches.
import { execFileSync } from 'node:child_process'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { MB } from '../../src/base/text.js'
import { CollectionPace, waitsForV8 } from '../../src/core/memory/check.js'
import { HeapWatch } from '../../src/core/memory/heap-watch.js'
import { patch } from '../../src/intrusion/patch.js'
import { refusalOf } from '../../src/intrusion/policy.js'

const [AUTOMATIC, CHECK, ASKED] = ['leak detection', 'the memory check', "an operator's command"]

describe('the gate', () => {
  function verdict(purpose, { heapMb, limitMb = 4096, listens = false, collections = 1, ...rest }) {
    const idle = { swapBytes: 0, slowdown: 1, seenMsAMb: 0, sinceCollectionMs: 60_000, lockSlackMs: 15_000 }
    const host = { ...idle, heapBytes: heapMb * MB, heapLimitBytes: limitMb * MB, isListening: () => listens, ...rest }
    return refusalOf(purpose, host, { collections })?.kind ?? 'allowed'
  }

  test.each([
    [AUTOMATIC, { heapMb: 200 }, 'allowed'],
    [AUTOMATIC, { heapMb: 300 }, 'pause'],
    [AUTOMATIC, { heapMb: 200, slowdown: 3 }, 'pause'],
    [AUTOMATIC, { heapMb: 300, slowdown: 3, justSeen: { ms: 200, heapBytes: 295 * MB } }, 'allowed'],
    [AUTOMATIC, { heapMb: 300, slowdown: 3, justSeen: { ms: 200, heapBytes: 100 * MB } }, 'pause'],
    [CHECK, { heapMb: 1400, lockSlackMs: 2500, justSeen: { ms: 100, heapBytes: 1400 * MB } }, 'lock'],
    [AUTOMATIC, { heapMb: 200, seenMsAMb: 5 }, 'pause'],
    [AUTOMATIC, { heapMb: 200, swapBytes: 200 * MB }, 'pause'],
    [AUTOMATIC, { heapMb: 8, listens: true }, 'allowed'],
    [AUTOMATIC, { heapMb: 20, listens: true }, 'pause'],
    [AUTOMATIC, { heapMb: 190, limitMb: 256 }, 'heap'],
    [AUTOMATIC, { heapMb: 20, isDryRun: true }, 'dry run'],
    [CHECK, { heapMb: 20, isDryRun: true }, 'dry run'],
    [CHECK, { heapMb: 1400 }, 'pause'],
    [CHECK, { heapMb: 1400, lockSlackMs: 2500 }, 'lock'],
    [CHECK, { heapMb: 215, limitMb: 256 }, 'allowed'],
    [CHECK, { heapMb: 215, limitMb: 256, collections: 2 }, 'heap'],
    [CHECK, { heapMb: 215, limitMb: 256, sinceCollectionMs: 50 }, 'too soon'],
    [CHECK, { heapMb: 236, limitMb: 256 }, 'heap'],
    [ASKED, { heapMb: 1400, listens: true, isDryRun: true }, 'allowed'],
    [ASKED, { heapMb: 1400, lockSlackMs: 2500 }, 'lock'],
    [ASKED, { heapMb: 190, limitMb: 256 }, 'heap'],
  ])('for %s, on the host %j: %s', (purpose, host, expected) => {
    expect(verdict(purpose, host)).toBe(expected)
  })

  test.each([
    ['no server', '', false],
    ['a server', "require('net').createServer().listen(0, '127.0.0.1')", true],
    [
      'a server that has closed',
      "const one = require('net').createServer().listen(0, '127.0.0.1', () => one.close())",
      false,
    ],
    ['an HTTP/2 server', "require('http2').createServer().listen(0, '127.0.0.1')", true],
    ...(process.platform === 'linux'
      ? [['a server that is unreferenced', "require('net').createServer().listen(0, '127.0.0.1').unref()", true]]
      : []),
  ])('knows whether a process with %s listens', (_, script, listens) => {
    const look = "process.exit(console.log(require('./dist/src/intrusion/gate.js').isListening()))"
    const words = ['-e', `${script}; setImmediate(() => setImmediate(() => ${look}))`]
    expect(JSON.parse(execFileSync(process.execPath, words, { env: {} }))).toBe(listens)
  })
})

describe('a process over MAX_RSS', () => {
  function turnAfter(tookMs, afterMs, isUrgent = false) {
    const pace = new CollectionPace()
    let now = 0
    for (const ms of tookMs) {
      while (pace.turnAt(now, isUrgent) !== 'now') now += 100
      now += ms
      pace.note(now, ms)
    }
    return pace.turnAt(now + afterMs, isUrgent)
  }

  test.each([
    ['gets a collection each second while they are quick', [Array(100).fill(40), 1000], 'now'],
    ['gets none sooner', [[40], 500], 'soon'],
    ['gets another after one slow collection', [[1700], 1000], 'now'],
    ['waits for one that is due within 3 s', [Array(100).fill(150), 1000], 'soon'],
    ['decides without one where slow collections have used up their time', [[1700, 1700], 1000], 'too late'],
    ['waits for hardly any close to the quota', [[1700], 300, true], 'too late'],
  ])('%s', (_, history, turn) => {
    expect(turnAfter(...history)).toBe(turn)
  })
})

test.each([
  ['waits for V8 while its excess may be garbage', 300, 0, false, true],
  ['waits no longer than 30 s', 300, 30_000, false, false],
  ["does not wait if V8's last collection left it over", 50, 0, false, false],
  ['does not wait close to the quota', 300, 0, true, false],
])('a process of 100 MB over MAX_RSS, with a heap too large to collect, %s', (_, newMb, waitedMs, isUrgent, waits) => {
  expect(waitsForV8({ overBytes: 100 * MB, newBytes: newMb * MB, waitedMs, isUrgent })).toBe(waits)
})

test("with no collection of ours, a heap is judged by V8's own, and is not over for its garbage", () => {
  function isOver(...readings) {
    const heap = new HeapWatch(256 * MB)
    heap.noteBoot(10 * MB)
    for (const [oldMb, afterV8sOwnMb] of readings) heap.noteSkipped(oldMb * MB, afterV8sOwnMb * MB, 0)
    return heap.isOver
  }
  expect([isOver([205, 150], [220, 150]), isOver([210, 205], [230, 228]), isOver([246, 100])]).toEqual([
    false,
    true,
    true,
  ])
  expect([isOver([207, 189], [227, 227]), isOver([227, 227], [232, 227]), isOver([206, 184], [212, 205])]).toEqual([
    true,
    true,
    false,
  ])
})

describe('patches', () => {
  const passOn = (original) => () => original()

  test('are all undone, in any order', () => {
    fc.assert(
      fc.property(fc.shuffledSubarray([0, 1, 2, 3], { minLength: 4 }), (order) => {
        const make = () => 'made'
        const owner = { make }
        const undo = order.map(() => patch(owner, 'make', passOn))
        for (const index of order) {
          undo[index]()
          expect(owner.make()).toBe('made')
        }
        expect(owner.make).toBe(make)
      }),
      { seed: 1 },
    )
  })

  test("leave the app's wrapper in place, and go once that has gone", async () => {
    const make = () => 'made'
    const owner = { make }
    const undo = patch(owner, 'make', passOn)
    const [ours, apps] = [owner.make, passOn(owner.make)]
    owner.make = apps
    undo()
    expect(owner.make).toBe(apps)
    owner.make = ours
    await expect.poll(() => owner.make).toBe(make)
  })

  test('change nothing that is frozen', () => {
    const owner = Object.freeze({ make: () => 'made' })
    patch(owner, 'make', () => () => 'patched')()
    expect(owner.make()).toBe('made')
  })
})
