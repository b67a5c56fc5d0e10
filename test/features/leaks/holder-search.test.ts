import { performance } from 'node:perf_hooks'
import { afterEach, expect, test, vi } from 'vitest'
import { HolderSearch } from '../../../src/features/leaks/holders/search.js'
import { gate } from '../../../src/intrusion/gate.js'

afterEach(() => vi.restoreAllMocks())

/** The slices of a walk, on a virtual clock, in a process that gets this share of a core. Each step takes 1 ms. */
async function walkedMs(share) {
  let now = 0
  vi.spyOn(gate, 'afterDueTimers').mockResolvedValue(undefined)
  vi.spyOn(gate, 'allows').mockReturnValue(true)
  vi.spyOn(performance, 'now').mockImplementation(() => now++)
  vi.spyOn(process, 'cpuUsage').mockImplementation((since) => ({
    user: now * share * 1000 - (since?.user ?? 0),
    system: 0,
  }))
  const roots = Array.from({ length: 2000 }, () => [])
  return Math.round((await new HolderSearch('a test').walk(roots, 100)) / 100) * 100
}

test('the time that a walk waits for a core does not use up its budget', async () => {
  expect(await walkedMs(1)).toBe(100)
  expect(await walkedMs(0.5)).toBe(200)
})

test('a walk that gets hardly any CPU still ends within five times its budget', async () => {
  expect(await walkedMs(0.01)).toBeLessThanOrEqual(500)
})
