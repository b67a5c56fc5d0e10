import { expect, test } from 'vitest'
import { nextTurn } from '../../../src/base/time.js'
import { FetchSwitch } from '../../../src/core/jobs/fetch-switch.js'

function switchOver(act, forCall = 60_000) {
  const [calls, faults] = [[], []]
  const method = (name) => () => calls.push(name) && act(name)
  const adapter = { quiet: method('quiet'), resume: method('resume') }
  return { fetching: new FetchSwitch(adapter, (fault) => faults.push(fault), { forCall, toRetry: 1 }), calls, faults }
}

test('an adapter is called at once, and only on a change', () => {
  const { fetching, calls } = switchOver(() => undefined)
  for (const isQuiet of [false, true, true, false, false]) fetching.set(isQuiet)
  expect([calls, fetching.isSwitching]).toEqual([['quiet', 'resume'], false])
})

test('a call waits for the one before it, and only the last wish counts', async () => {
  const ends = []
  const { fetching, calls } = switchOver(() => new Promise((end) => ends.push(end)))
  for (const isQuiet of [true, false, true, false]) fetching.set(isQuiet)
  expect([calls, fetching.isSwitching]).toEqual([['quiet'], true])
  for (const _ of [1, 2]) {
    ends.shift()()
    await nextTurn()
  }
  expect([calls, fetching.isSwitching]).toEqual([['quiet', 'resume'], false])
})

test.each([
  ['quiet', ['quiet', 'quiet']],
  ['resume', ['quiet', 'resume', 'resume']],
])('a %s that has failed is told, and made again', async (failing, expected) => {
  const fail = (name) => name === failing && faults.length === 0 && Promise.reject(new Error('not now'))
  const { fetching, calls, faults } = switchOver(fail)
  fetching.set(true)
  fetching.set(failing === 'quiet')
  await expect.poll(() => faults).toEqual([`${failing}() failed: not now`, undefined])
  expect(calls).toEqual(expected)
})

test('a quiet that ends late, after the resume that followed it, is undone', async () => {
  let end
  const { fetching, calls } = switchOver((name) => name === 'quiet' && new Promise((resolve) => (end = resolve)), 1)
  fetching.set(true)
  fetching.set(false)
  await expect.poll(() => calls).toEqual(['quiet', 'resume'])
  end()
  await expect.poll(() => calls).toEqual(['quiet', 'resume', 'resume'])
})
