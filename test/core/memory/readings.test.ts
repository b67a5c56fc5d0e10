import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { describe, expect, test } from 'vitest'
import { MB } from '../../../src/base/text.js'
import { HeapWatch } from '../../../src/core/memory/heap-watch.js'
import { GrowthForecast } from '../../../src/core/memory/limits.js'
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
