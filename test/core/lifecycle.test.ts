import fc from 'fast-check'
import { expect, test } from 'vitest'
import { holdsOf, next, nextTickAt, stateOf, WORKING } from '../../src/core/process/state.js'

const id = fc.constantFrom('a', 'b', 'c')
const change = fc.oneof(
  fc.record({ kind: fc.constantFrom('quiet', 'resume'), by: fc.constantFrom('operator', 'signal', 'app') }),
  fc.record({ kind: fc.constant('drain'), id, forMs: fc.integer({ min: 1, max: 500 }) }),
  fc.record({ kind: fc.constant('release'), id }),
  fc.record({
    kind: fc.constant('pause'),
    reason: fc.constantFrom('starting', 'isolating'),
    forMs: fc.integer({ min: 1, max: 500 }),
  }),
  fc.constantFrom({ kind: 'tick' }, { kind: 'end pause', reason: 'isolating' }),
)
const story = fc.array(fc.tuple(fc.nat(200), change), { maxLength: 30 })
const check = (...arbitrariesAndTest) => fc.assert(fc.property(...arbitrariesAndTest), { seed: 7, numRuns: 500 })

function play(steps, start = WORKING) {
  let [life, now] = [start, 0]
  for (const [ms, one] of steps) {
    now += ms
    life = next(life, one, now)
  }
  return { life, now }
}

function waitOut(life) {
  for (let at = nextTickAt(life); at !== undefined; at = nextTickAt(life)) life = next(life, { kind: 'tick' }, at)
  return life
}

test('nothing stays quiet by accident: with time alone, only a quiet that was asked for and not undone is left', () => {
  check(story, (steps) => {
    const changes = steps.map(([, one]) => one)
    const isUndone = (quiet, index) =>
      changes.slice(index).some(({ kind, by }) => kind === 'resume' && (by === 'operator' || by === quiet.by))
    const lasts = changes.some((one, index) => one.kind === 'quiet' && !isUndone(one, index))
    expect(stateOf(waitOut(play(steps).life))).toBe(lasts ? 'quiet' : 'working')
  })
})

test('a drain holds for its whole time, whatever others do', () => {
  check(story, (steps) => {
    expect(stateOf(play(steps, next(WORKING, { kind: 'drain', id: 'ours', forMs: 10_000 }, 0)).life)).toBe('draining')
  })
})

test('stopping is final', () => {
  check(story, story, (before, after) => {
    expect(stateOf(waitOut(play([...before, [0, { kind: 'stop' }], ...after]).life))).toBe('stopping')
  })
})

test('every hold but a quiet ends by itself, and a process that is not working has a hold that says why', () => {
  check(story, (steps) => {
    const { life, now } = play(steps)
    const reasons = holdsOf(life, now).map(({ reason }) => reason)
    if (stateOf(life) !== 'working') expect(reasons).toContain(stateOf(life))
    expect(holdsOf(waitOut(life), now)).toEqual(life.quiet.length > 0 ? [{ reason: 'quiet' }] : [])
  })
})
