import { expect, test } from 'vitest'
import { looksOneOff, typeOf } from '../../src/base/dyno-name.js'
import { plain } from '../../src/base/text.js'
import { matching } from '../../src/operator/fleet.js'
import { platformOf } from '../../src/platforms/detect.js'
import { tlsFor } from '../../src/redis/connection.js'
import { keysFor } from '../../src/redis/keys.js'

const FIR = 'worker-12a34bcd56-7efgh'
const DYNOS = [
  'worker.1',
  'worker.10',
  'workerX1.1',
  'worker_slow.1',
  'worker-slow.1',
  FIR,
  'worker-slow-12a34bcd56-7efgh',
].map((name) => ({ name, type: typeOf(name) }))

test.each([
  ['worker.1', ['worker.1']],
  ['worker', ['worker.1', 'worker.10', FIR]],
  ['worker.*', ['worker.1', 'worker.10', FIR]],
  ['worker.?', ['worker.1']],
  ['worker-slow', ['worker-slow.1', 'worker-slow-12a34bcd56-7efgh']],
  [FIR, [FIR]],
])('the pattern %s matches %j', (pattern, names) => {
  expect(matching(DYNOS, [pattern]).map(({ name }) => name)).toEqual(names)
})

test.each(['', 'work', '(', 'worker.1|worker.10'])('the pattern %j matches nothing', (pattern) => {
  expect(() => matching(DYNOS, [pattern])).toThrow(/No dyno matches/)
})

test('one-off dynos are known by name', () => {
  expect(['run.1234', 'scheduler.5', 'release.1', 'runner.1', 'worker.1'].map(looksOneOff)).toEqual([
    true,
    true,
    true,
    false,
    false,
  ])
})

test("users' text stays text", () => {
  expect(plain('a\x1b[2J\r\n\u202eb')).toBe('a\\u001b[2J\\u000d\\n\\u202eb')
  expect(keysFor('a}:b').orders('x:y *')).toBe('heroku-jobs:v1:{a%7d%3ab}:orders:x%3ay%20%2a')
})

test.each([
  ['rediss://:pabc@ec2-1-2-3-4.compute-1.amazonaws.com:1', true, false],
  ['rediss://:pabc@ec2-1-2-3-4.eu-west-1.compute.amazonaws.com:1', false, true],
  ['rediss://:secret@ec2-1-2-3-4.compute-1.amazonaws.com:1', false, true],
  ['rediss://:pabc@cache.example.com:1', true, true],
  ['rediss://:pabc@ec2-1-2-3-4.compute-1.amazonaws.com.example.com:1', true, true],
])('the certificate of %s, on Heroku %s, is checked: %s', (url, onHeroku, isChecked) => {
  const platform = platformOf([{ onHeroku }], undefined)
  expect(tlsFor({ url, platform }).tls.rejectUnauthorized).toBe(isChecked)
})
