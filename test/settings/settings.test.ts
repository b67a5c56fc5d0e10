import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { backoffMs } from '../../src/adapters/bullmq/retries.js'
import { GB, MB } from '../../src/base/text.js'
import { limitsOf } from '../../src/core/memory/limits.js'
import { guard, quarantine, retries } from '../../src/index.js'
import { cgroupQuotaBytes } from '../../src/machine/processes.js'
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
    '460,800',
    '450 megabytes',
    '450 Megs',
    '450\u00a0MB',
    '460,800 kilobytes',
  ])('%j is 450 MB', (MAX_RSS) => {
    expect(read({ MAX_RSS })).toMatchObject({ settings: { maxRss: { bytes: 450 * MB } }, problems: [] })
  })

  test.each([
    ['MAX_RSS', '1.5g', { maxRss: { bytes: 1.5 * GB } }],
    ['MAX_RSS', '1,024MB', { maxRss: { bytes: GB } }],
    ['MAX_RSS', '1,024M', { maxRss: { bytes: GB } }],
    ['MAX_RSS', '1 gigabyte', { maxRss: { bytes: GB } }],
    ['MAX_RSS', '85 percent', { maxRss: { percent: 85 } }],
    ['MEMORY_AVAILABLE', '512', { quotaMb: 512 }],
    ['MEMORY_AVAILABLE', '512MB', { quotaMb: 512 }],
    ['MEMORY_AVAILABLE', '2.5 GB', { quotaMb: 2560 }],
    ['MEMORY_AVAILABLE', '14,336', { quotaMb: 14_336 }],
    ['JOBS_GRACE_TIME', '1h30m', { graceMs: 5_400_000 }],
    ['JOBS_GRACE_TIME', '1 hour, 30 minutes and 5 s', { graceMs: 5_405_000 }],
    ['JOBS_GRACE_TIME', '1,500ms', { graceMs: 1500 }],
    ['JOBS_GRACE_TIME', '3600', { graceMs: 3_600_000 }],
    ['JOBS_GRACE_TIME', '120000s', { graceMs: 120_000_000 }],
    ['JOBS_MAX_UPTIME', '23 hours', { maxUptimeMs: 82_800_000 }],
    ['JOBS_MAX_UPTIME', 'Off', { maxUptimeMs: 0 }],
    [
      'JOBS_JOB_TIMEOUT',
      '10m; import = 2h;a=b=off;',
      {
        jobTimeouts: new Map([
          ['*', 600_000],
          ['import', 7_200_000],
          ['a=b', 0],
        ]),
      },
    ],
    ['JOBS_MIN_UPTIME', '1d', { minUptimeMs: 86_400_000 }],
    ['JOBS_QUARANTINE', 'Report, weekly;', { quarantine: ['Report, weekly'] }],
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
    ['MAX_RSS', '1,500GB', /Did you mean 1\.500GB\?/],
    ['MAX_RSS', '0.85', /Did you mean 85%\?/],
    ['MAX_RSS', '0,85', /Did you mean 85%\?/],
    ['MAX_RSS', '.9', /Did you mean 90%\?/],
    ['MAX_RSS', '85', /Did you mean 85% or 85MB\?/],
    ['MEMORY_AVAILABLE', '50%', /not a size/],
    ['JOBS_MAX_RESTARTING', '0.25', /Did you mean 25%\?/],
    ['JOBS_GRACE_TIME', '1h30', /not a duration/],
    ['JOBS_GRACE_TIME', '30m1h', /not a duration/],
    ['MAX_RSS', 'lots', /not a size/],
    ['MAX_RSS', '450constructor', /not a size/],
    ['MAX_RSS', '120%', /more than 100%/],
    ['JOBS_GRACE_TIME', '-5', /not a duration.*Using auto/],
    ['JOBS_MAX_RESTARTING', '0', /Using 25%/],
    ['JOBS_MAX_INTERRUPTIONS', '0', /Using 3/],
    ['REDIS_URL', 'http://:hunter2@host', /^REDIS_URL is not a Redis URL/],
    ['REDIS_PROVIDER', 'NOTHING', /names no variable/],
  ])('%s=%j gives one problem, and the default', (name, value, problem) => {
    const { settings, problems } = read({ [name]: value })
    expect([settings, problems]).toEqual([read({}).settings, [expect.stringMatching(problem)]])
  })

  test.each([
    ['JOBS_GRACE_TIME', '120000', { graceMs: 120_000_000 }, /33 h\. Did you mean 120000ms\?/],
    ['JOBS_SIGTERM_WAIT', '30000', { sigtermWaitMs: 30_000_000 }, /Did you mean 30000ms\?/],
    ['JOBS_CHECK_INTERVAL', '250', { checkMs: 250_000 }, /Did you mean 250ms\?/],
    ['JOBS_QUARANTINE', 'Report,Import', { quarantine: ['Report,Import'] }, /Did you mean "Report;Import"\?/],
    ['JOBS_RESTART_UNGUARDED', 'web, clock', { restartUnguarded: ['web, clock'] }, /"web;clock"/],
    ['JOBS_MAX_INTERRUPTIONS', '3,import=10', {}, /"3;import=10"/],
    ['MAX_RSS', '0.85%', { maxRss: { percent: 0.85 } }, /Did you mean 85%\?/],
    ['MEMORY_AVAILABLE', '524288', { quotaMb: 524_288 }, /Give it a unit/],
    ['MEMORY_AVAILABLE', '536870912', { quotaMb: 536_870_912 }, /Give it a unit/],
  ])('%s=%j stays in force, with a question', (name, value, settings, question) => {
    const asked = [expect.stringMatching(question)]
    expect(read({ [name]: value })).toMatchObject({ settings, problems: asked, doubts: asked })
  })

  test('gets the question as an option too, and does not throw', () => {
    expect(read({}, { graceTime: 120_000, quarantine: ['a,b'] }).doubts).toEqual([
      expect.stringMatching(/^graceTime=120000 .*120000ms/),
    ])
  })

  test.each([
    ['JOBS_MAX_RSS', '450MB', 'MAX_RSS'],
    ['HEROKU_JOBS_MAX_RSS', '450MB', 'MAX_RSS'],
    ['max_rss', '450MB', 'MAX_RSS'],
    ['MAX_RSS_MB', '450', 'MAX_RSS'],
    ['MAX_RRS', '85%', 'MAX_RSS'],
    ['JOBS_GRACETIME', '5', 'JOBS_GRACE_TIME'],
    ['JOB_GRACE_TIME', '5', 'JOBS_GRACE_TIME'],
    ['JOBS_GRACE_PERIOD_MS', '5000', 'JOBS_GRACE_TIME'],
    ['JOBS_GRAEC_TIME', '5', 'JOBS_GRACE_TIME'],
    ['JOBS_QUARENTINE', 'import', 'JOBS_QUARANTINE'],
    ['JOBS_DISABLE', 'true', 'JOBS_DISABLED'],
    ['JOBS_REDIS_URI', 'redis://:hunter2@host', 'JOBS_REDIS_URL'],
  ])('%s is taken for a slip', (name, value, meant) => {
    expect(read({ [name]: value }).problems).toEqual([
      `${name} is not a setting, and is ignored. Did you mean ${meant}?`,
    ])
  })

  test("says nothing of the app's own variables, nor of those that our manager sets", () => {
    const names = `JOBS_ENABLED JOBS_PORT JOBS_CONCURRENCY JOBS_QUEUE JOBS_TIMEOUT JOBS_LOG_LEVEL JOBS_API_TOKEN JOBS_REDIS_DB
      JOBS_MAX_RETRIES JOBS_MAX_RPS JOBS_URL JOBS MAX_RPS DRY_RUN SHUTDOWN_TIMEOUT HEROKU_APP_ID JOBS_PROCESS_INDEX JOBS_LINEAGE`
    for (const value of ['1', '20000', 'true'])
      expect(read(Object.fromEntries(names.split(/\s+/).map((name) => [name, value]))).problems).toEqual([])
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
  expect(limitsOf({ bytes: GB }, 512 * MB).problem).toMatch(/1024 MB\) is above the quota \(512 MB/)
  expect(limitsOf({ percent: 85 }, undefined, 'Set one.')).toEqual({
    isShared: false,
    problem: expect.stringMatching(/needs a quota/),
  })
  expect(limitsOf({ percent: 50 }, GB)).toEqual({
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
    Array.from({ length: 25 }, (_, failures) => backoffMs(failures, 0.5)).reduce((a, b) => a + b) / 86_400_000
  expect([retries().attempts, retries(3).attempts, retries(false).attempts, Math.round(days)]).toEqual([26, 4, 1, 20])
})

test.each([
  ['JOBS_MAX_UPTIME', '23', /means 23 seconds. Did you mean 23h\? Using off/],
  ['JOBS_MAX_UPTIME', '1d', /the daily cycle may come first/],
  ['JOBS_JOB_TIMEOUT', '10m,import=2h', /Did you mean "10m;import=2h"/],
  ['JOBS_JOB_TIMEOUT', '10m;import=600000', /Did you mean 600000ms/],
  ['JOBS_JOB_TIMEOUT', 'import:2h', /is not a limit.* Using off/],
])('%s=%s is asked about', (name, value, question) => {
  expect(read({ [name]: value }).problems).toEqual([expect.stringMatching(question)])
})
