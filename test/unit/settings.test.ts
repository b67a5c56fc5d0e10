import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { GB, MB } from '../../src/base/text.js'
import { guard, quarantine, retries } from '../../src/index.js'
import { cgroupQuotaBytes } from '../../src/memory/cgroup.js'
import { limitsOf } from '../../src/memory/limits.js'
import { retryDelayMs } from '../../src/queues/bullmq/retries.js'
import { readSettings } from '../../src/settings/read.js'
import { TABLE } from '../../src/settings/table.js'

const read = (variables, options = {}) => readSettings(options, variables)

describe('a setting, as people type it', () => {
  test.each([
    '450MB',
    '450mb',
    '450 MB',
    '450M',
    '450Mi',
    '450MiB',
    '"450MB"',
    "'450 mb'",
    '  450MB ',
    '450MB\r',
    '460800',
  ])('%j is 450 MB', (MAX_RSS) => {
    expect(read({ MAX_RSS })).toMatchObject({ settings: { maxRss: { bytes: 450 * MB } }, problems: [] })
  })

  test.each([
    ['MAX_RSS', '1.5g', { maxRss: { bytes: 1.5 * GB } }],
    ['MAX_RSS', '85 %', { maxRss: { percent: 85 } }],
    ['MAX_RSS', '0', { maxRss: undefined }],
    ['MAX_RSS', '', { maxRss: undefined }],
    ['JOBS_GRACE_TIME', '2m', { graceMs: 120_000 }],
    ['JOBS_GRACE_TIME', '500ms', { graceMs: 500 }],
    ['JOBS_GRACE_TIME', ' Auto', { graceMs: 'auto' }],
    ['JOBS_GRACE_TIME', '1.5', { graceMs: 1500 }],
    ['JOBS_DRY_RUN', 'TRUE', { dryRun: true }],
    ['JOBS_DISABLED', 'false', { disabled: false }],
    ['JOBS_QUARANTINE', ' a b ;; c;', { quarantine: ['a b', 'c'] }],
    [
      'JOBS_MAX_INTERRUPTIONS',
      '-1; import = 9',
      {
        maxInterruptions: new Map([
          ['*', Number.POSITIVE_INFINITY],
          ['import', 9],
        ]),
      },
    ],
    ['WEB_CONCURRENCY', '4', { processes: 4 }],
    ['HEROKU_HOST', 'http://127.0.0.1:5/', { apiUrl: 'http://127.0.0.1:5' }],
  ])('%s=%j', (name, value, settings) => {
    expect(read({ [name]: value })).toMatchObject({ settings, problems: [] })
  })

  test.each([
    ['MAX_RSS', '450', /Did you mean 450MB\? The memory limit is off/],
    ['MAX_RSS', '1,5GB', /Did you mean 1\.5GB\?/],
    ['MAX_RSS', 'lots', /not a size/],
    ['MAX_RSS', '450constructor', /not a size/],
    ['MAX_RSS', '120%', /more than 100%/],
    ['JOBS_GRACE_TIME', '-5', /not a duration.*Using auto/],
    ['JOBS_MAX_RESTARTING', '0', /Using 25%/],
    ['JOBS_MAX_INTERRUPTIONS', '0', /Using 3/],
    ['REDIS_URL', 'http://:hunter2@host', /^REDIS_URL is not a Redis URL/],
    ['REDIS_PROVIDER', 'NOTHING', /names no variable/],
  ])('%s=%j gives one problem, and the default', (name, value, problem) => {
    expect(read({ [name]: value })).toEqual({ settings: read({}).settings, problems: [expect.stringMatching(problem)] })
  })

  test('never throws as a variable', () => {
    const names = Object.values(TABLE).flatMap(({ variables }) => variables)
    fc.assert(
      fc.property(
        fc.constantFrom(...names),
        fc.string({ unit: 'binary' }),
        (name, value) => read({ [name]: value }).problems.length <= 1,
      ),
      { seed: 1, numRuns: 500 },
    )
  })

  test('wins as an option, and REDIS_PROVIDER names the variable', () => {
    const { settings } = read(
      { MAX_RSS: 'lots', REDIS_PROVIDER: 'OTHER', OTHER: 'redis://b', REDIS_URL: 'redis://a' },
      { maxRss: '1GB' },
    )
    expect(settings).toMatchObject({ maxRss: { bytes: GB }, redisUrl: 'redis://b' })
  })

  test("cannot outlast Heroku's 30 s", () => {
    expect(read({ DYNO: 'worker.1', JOBS_SHUTDOWN_TIMEOUT: '60' })).toMatchObject({
      settings: { shutdownMs: 27_000 },
      problems: [expect.any(String)],
    })
    expect(read({ JOBS_SHUTDOWN_TIMEOUT: '60' }).settings.shutdownMs).toBe(60_000)
  })
})

test('a wrong option or target in code throws, and says what to do', () => {
  expect(() => guard({ maxRss: 450 })).toThrow(/Did you mean 450MB/)
  expect(() => guard({ maxRSS: '1GB' })).toThrow(/Did you mean maxRss/)
  expect(() => guard({ onShutdown: 'soon' })).toThrow(/must be a function/)
  for (const target of [new Map(), null, 'worker']) expect(() => guard(target)).toThrow(/Pass a BullMQ Worker/)
  expect(() => quarantine({})).toThrow(/takes a BullMQ Queue/)
  expect(() => retries(-1)).toThrow(/whole number or false/)
})

test('a limit is checked against the quota', () => {
  const none = () => undefined
  expect(limitsOf({ maxRss: { bytes: GB }, quotaMb: 512 }, none).problem).toMatch(
    /1024 MB\) is above the quota \(512 MB/,
  )
  expect(limitsOf({ maxRss: { percent: 85 } }, none)).toEqual({
    isShared: false,
    problem: expect.stringMatching(/needs a quota/),
  })
  expect(limitsOf({ maxRss: { percent: 50 } }, () => GB)).toEqual({
    limitBytes: 512 * MB,
    isShared: true,
    quotaBytes: GB,
  })
})

test.each([
  ['536870912\n', 512 * MB],
  ['max\n', undefined],
  ['9223372036854771712\n', undefined],
])("the cgroup's %j is a quota of %s", (text, bytes) => {
  const folder = mkdtempSync(`${tmpdir()}/cgroup-`)
  writeFileSync(`${folder}/limit`, text)
  expect(cgroupQuotaBytes([`${folder}/missing`, `${folder}/limit`])).toBe(bytes)
  rmSync(folder, { recursive: true })
})

test('the retry preset gives 25 retries over about three weeks', () => {
  const days =
    Array.from({ length: 25 }, (_, failures) => retryDelayMs(failures, 0.5)).reduce((a, b) => a + b) / 86_400_000
  expect([retries().attempts, retries(3).attempts, retries(false).attempts, Math.round(days)]).toEqual([26, 4, 1, 20])
  expect(retries().removeOnFail).toEqual({ age: 183 * 86_400, count: 10_000 })
})
