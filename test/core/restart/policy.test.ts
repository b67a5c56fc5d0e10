import { expect, test } from 'vitest'
import {
  afterAsking,
  backoffMs,
  backoffOf,
  beforeCall,
  mayExit,
  REAL,
  TRIAL,
  whyWaitForJobs,
} from '../../../src/core/restart/policy.js'

test.each([
  [{}, 'wait'],
  [{ unknownsInARow: 13 }, 'go without'],
  [{ unknownsInARow: 4, unknownForMs: 10_000 }, 'go without'],
  [{ unknownsInARow: 3, unknownForMs: 60_000 }, 'wait'],
  [{ isUrgent: true }, 'go without'],
  [{ redis: 'not set' }, 'go without'],
  [{ redis: 'needed', unknownsInARow: 99, isUrgent: true }, 'wait'],
  [{ answer: 'no', unknownsInARow: 0 }, 'wait'],
  [{ answer: 'yes', unknownsInARow: 0 }, 'granted'],
])('an unknown answer about a turn, with %j, means %s', (facts, verdict) => {
  const asked = { answer: 'unknown', unknownsInARow: 1, unknownForMs: 0, redis: 'optional', isUrgent: false }
  expect(afterAsking({ ...asked, ...facts })).toBe(verdict)
})

test.each([
  ['yes', 'no', 'call', 'call'],
  ['no', 'no', 'wait', 'wait'],
  ['no', 'yes', 'called before', 'called before'],
  ['unknown', 'no', 'ask first', 'wait'],
  ['yes', 'unknown', 'ask first', 'wait'],
])('with the lock %s and an earlier call %s, a dyno does "%s" and an operator "%s"', (hasLock, wasCalled, ...both) => {
  expect([true, false].map((isOwnDyno) => beforeCall({ hasLock, wasCalled, isOwnDyno }))).toEqual(both)
})

test('the backoff begins with the fourth quick restart, doubles, and has a limit', () => {
  expect([2, 3, 4, 50].map((quick) => backoffMs(quick, 10, backoffOf(100)))).toEqual([0, 90, 190, 3190])
  expect(backoffMs(50, 100, backoffOf(100))).toBe(0)
})

test('only a real restart exits, of a process that is old enough and has no requests to come', () => {
  const old = { terms: REAL, uptimeMs: 10, minUptimeMs: 10, servesUntilSigterm: false }
  const changes = [{}, { terms: TRIAL }, { uptimeMs: 9 }, { servesUntilSigterm: true }]
  expect(changes.map((change) => mayExit({ ...old, ...change }))).toEqual([true, false, false, false])
})

test.each([
  ['memory', {}, 'room'],
  ['memory', { hasFreeMemory: false }, undefined],
  ['memory', { knowsQuota: false }, undefined],
  ['memory', { mayOutlastGrace: false }, undefined],
  ['memory', { hasFreeMemory: false, mustFinish: 'cutBefore' }, 'cutBefore'],
  ['uptime', { knowsQuota: false }, 'noHurry'],
  ['liveness', { mustFinish: 'runsOnce' }, undefined],
])('a restart for %s that meets a long job, with %j, waits for the reason %s', (kind, facts, why) => {
  const usual = { hasLongJob: true, mayOutlastGrace: true, knowsQuota: true, hasFreeMemory: true }
  expect(whyWaitForJobs({ cause: { kind }, ...usual, ...facts })).toBe(why)
})
