import { hostname } from 'node:os'
import { describe, expect, test, vi } from 'vitest'
import { matcher } from '../../src/base/dyno-name.js'
import { MB } from '../../src/base/text.js'
import { reword } from '../../src/core/platform.js'
import { timeoutProblem, warningsOf } from '../../src/core/process/warnings.js'
import { backoffMs, backoffOf } from '../../src/core/restart/policy.js'
import { shutdownTime } from '../../src/core/shutdown/time.js'
import { launcherAbove } from '../../src/machine/parents.js'
import { webConcurrency } from '../../src/operator/doctor/redis-checks.js'
import { platformHere } from '../../src/platforms/detect.js'
import { DeletionCost } from '../../src/platforms/kubernetes/kubernetes.js'
import { readSettings } from '../../src/settings/read.js'
import { PLATFORMS } from '../support/platforms.js'

const { kubernetes, fly, render, railway, ecs, scalingo, dokku, 'cloud-run': cloudRun } = PLATFORMS
const HEROKU = { DYNO: 'worker.1' }

function on(env, files = []) {
  const { settings } = readSettings({}, env)
  const platform = platformHere(settings, { HOSTNAME: 'box', ...env }, (file) => files.includes(file))
  return { platform, settings, ...platform.identify(settings), quota: platform.quota(settings) }
}

describe('the platform', () => {
  test.each(Object.keys(PLATFORMS))('%s is known by its variables, with two instances of one type', (id) => {
    const [one, other] = [1, 2].map((n) => on(PLATFORMS[id](n), ['/.dockerenv']))
    expect([one.platform.id, one.type, other.type, one.platform.api]).toEqual([id, 'mailer', 'mailer', undefined])
    expect(one.name).not.toBe(other.name)
    expect(matcher(PLATFORMS[id]().HOSTNAME)({ ...one, ...one.recorded })).toBe(id !== 'dokku')
  })

  test.each([
    ['heroku', { ...HEROKU, ...kubernetes() }],
    ['heroku', { ...HEROKU, DOKKU_HOST: 'next.example.com', FLY_APP_NAME: 'next' }, ['/.dockerenv']],
    ['heroku', { ...HEROKU, GIT_REV: 'abc' }],
    ['heroku', { ...HEROKU, GIT_REV: 'abc', HEROKU_API_TOKEN: 'x' }, ['/.dockerenv']],
    ['heroku', { ...dokku(), HEROKU_DYNO_ID: 'id' }],
    ['dokku', { ...HEROKU, GIT_REV: 'abc' }, ['/.dockerenv']],
    ['dokku', { ...HEROKU, HEROKU_APP_NAME: 'shop', HEROKU_API_TOKEN: 'x' }, ['/bin/herokuish']],
    ['dokku', { ...HEROKU, JOBS_PLATFORM: ' Dokku' }],
    ['fly', { ...HEROKU, ...fly() }],
    ['kubernetes', { ...kubernetes(), K_SERVICE: 'knative' }],
    ['cloud-run', { K_SERVICE: 'mailer' }],
    ['cloud-run', { JOBS_PLATFORM: 'cloud_run' }],
    ['other', { RAILWAY_SERVICE_NAME: 'mailer', CONTAINER: 'podman' }],
    ['other', { ...fly(), JOBS_PLATFORM: 'other' }],
    ['docker', { HOSTNAME: '0f1e2d3c4b5a' }],
    ['fly', { ...fly(), JOBS_PLATFORM: 'flyio' }],
  ])('is %s with %j', (id, env, files) => {
    expect(on(env, files).platform.id).toBe(id)
  })

  test('keeps the containers of one ECS task apart', () => {
    const nameOf = (end) => on({ ECS_CONTAINER_METADATA_URI_V4: `http://127.0.0.1:1/v4/${'a'.repeat(32)}-${end}` }).name
    expect(nameOf(111)).not.toBe(nameOf(222))
  })

  test.each(['0.0.0.0', '::'])('takes no name from HOSTNAME=%s', (HOSTNAME) => {
    expect(on({ ...kubernetes(), HOSTNAME }).name).toBe(hostname())
  })

  test('with a wrong name is detected, and the names are listed', () => {
    expect(readSettings({}, { JOBS_PLATFORM: 'k8s' }).problems).toEqual([
      expect.stringMatching(/k8s is not one of .*kubernetes/),
    ])
  })

  test.each([
    ['mail-worker-7d9c6b5f4-x2k9q', 'mail-worker', true],
    ['mail-worker-x2k9q', 'mail-worker', true],
    ['mail-worker-0', 'mail-worker', false],
    ['report-28934567-abcde', 'report', true],
    ['lone', 'lone', false],
  ])('gives the pod %s the type %s', (HOSTNAME, type, isRenamed) => {
    expect(on({ ...kubernetes(), HOSTNAME })).toMatchObject({ type, recorded: { isRenamed } })
  })

  test.each([
    [fly(), 512],
    [{ ...fly(), FLY_VM_MEMORY_MB: '2048', MEMORY_AVAILABLE: '512' }, 2048],
    [{ ...fly(), FLY_VM_MEMORY_MB: '2048', MEMORY_AVAILABLE: '512MB' }, 512],
    [{ ...fly(), MEMORY_AVAILABLE: '300' }, 300],
    [{ ...scalingo(), MEMORY_AVAILABLE: '129024', WEB_MEMORY: '2048' }, 512],
  ])("has a quota that the buildpack's guess does not replace: %j", (env, mb) => {
    expect(on(env).quota).toEqual({ bytes: mb * MB })
  })

  test.each([
    [{ ...dokku(), DYNO: 'run.4821' }],
    [{ ...scalingo(), CONTAINER: 'one-off-77' }],
    [{ ...render(), RENDER_SERVICE_TYPE: 'cron' }],
    [{ ...fly(), RELEASE_COMMAND: '1' }],
    [{ CLOUD_RUN_JOB: 'import' }],
  ])('never restarts the one-off instance %j', async (env) => {
    expect(await on(env).platform.isOneOff()).toBe(true)
  })
})

describe('a shutdown', () => {
  const [PLAIN, HANDLED, NONE] = ['signal', 'signal that the app handles', Number.POSITIVE_INFINITY]
  const draining = (seconds) => ({ ...railway(), RAILWAY_DEPLOYMENT_DRAINING_SECONDS: seconds })
  const timeout = (env, JOBS_SHUTDOWN_TIMEOUT) => ({ ...env, JOBS_SHUTDOWN_TIMEOUT })

  test.each([
    [HEROKU, PLAIN, 25, 29],
    [HEROKU, HANDLED, 25, 29],
    [timeout(HEROKU, '60'), PLAIN, 27, 29],
    [kubernetes(), PLAIN, 25, 29],
    [kubernetes(), HANDLED, NONE, NONE],
    [kubernetes(), 'own', 25, 29],
    [timeout(kubernetes(), '10'), HANDLED, 10, 29],
    [timeout(dokku(), '60'), PLAIN, 60, 64],
    [draining('8'), HANDLED, 6, 7.6],
    [draining('120'), PLAIN, 115, 119],
    [draining('120'), 'own', 25, 29],
    [draining('0'), PLAIN, 25, 29],
    [draining('soon'), PLAIN, 25, 29],
    [timeout(draining('8'), '20'), PLAIN, 20, 29],
    [cloudRun(), PLAIN, 7.5, 9.5],
    [scalingo(), HANDLED, 25, 29],
  ])('with %j after "%s" gives jobs %s s, and the app %s s', (env, reason, jobs, app) => {
    const { platform, settings } = on(env)
    const { jobsMs, stepsMs, exitMs } = shutdownTime(settings.shutdownMs, platform.shutdown, reason)
    expect([jobsMs / 1000, exitMs / 1000, jobsMs <= stepsMs && stepsMs <= exitMs]).toEqual([jobs, app, true])
  })

  test("that is set to outlast Heroku's 30 s is a problem", () => {
    expect([HEROKU, dokku()].map((env) => timeoutProblem(on(env).platform, 60_000))).toEqual([
      expect.stringMatching(/Using 27/),
      undefined,
    ])
  })

  test.each([
    [fly(), /5 s.*kill_timeout.*JOBS_SHUTDOWN_TIMEOUT/],
    [railway(), /0 s.*RAILWAY_DEPLOYMENT_DRAINING_SECONDS.*JOBS_SHUTDOWN_TIMEOUT/],
    [{ HOSTNAME: '0f1e2d3c4b5a' }, /10 s.*stop_grace_period.*JOBS_SHUTDOWN_TIMEOUT/],
    [timeout(draining('8'), '20'), /8 s.*JOBS_SHUTDOWN_TIMEOUT \(20 s\)/],
    [{ ...dokku(), MAX_RSS: '1GB' }, /on-failure:10.*heroku-jobs run/],
    ...[timeout(fly(), '50'), draining('8'), kubernetes(), render(), ecs(), HEROKU, {}].map((env) => [env, /^$/]),
  ])('with %j gets the warning %s', (env, text) => {
    const { platform, settings } = on(env)
    expect(
      warningsOf(platform, { settings })
        .map(({ detail, fix }) => `${detail} ${fix}`)
        .join(),
    ).toMatch(text)
  })
})

test.each([
  [kubernetes(), 'auto', [0, 0, 540, 1140]],
  [scalingo(), 'auto', [0, 540, 1140, 2340]],
  [fly(), 'auto', [0, 0, 0, 0]],
  [kubernetes(), 100_000, [0, 0, 0, 40]],
])(
  'a process of one minute with %j and a quick time of %s waits %j s before each exit in a row',
  (env, quickMs, waits) => {
    const backoff = backoffOf(quickMs, on(env).platform.exitCost)
    expect([0, 1, 2, 3].map((quick) => backoffMs(quick, 60_000, backoff) / 1000)).toEqual(waits)
  },
)

test.each([
  [['/bin/sh -c node worker.js'], {}, 'a shell'],
  [['bash start.sh', '/bin/sh -c ./start.sh'], {}, 'a shell'],
  [['sh -c node worker.js', 'node --run start'], { NODE_RUN_SCRIPT_NAME: 'start' }, 'node --run'],
  [['sh -c node worker.js', '/sbin/init splash'], {}, undefined],
  [['/sbin/tini -- node worker.js'], {}, undefined],
])('under %j, of which the last is process 1, the launcher is named', (commands, env, name) => {
  const pids = commands.map((_, index) => (index === commands.length - 1 ? 1 : 2))
  vi.spyOn(process, 'ppid', 'get').mockReturnValueOnce(pids[0])
  const look = (pid) => ({ command: commands[pids.indexOf(pid)], ppid: pid - 1 })
  expect(launcherAbove(env, false, look)).toBe(name)
})

test("a message has the platform's words, and users' text stays as it is", () => {
  const message =
    'A dyno runs "dyno jobs:x" (dyno.1, my-dyno). Dynos wait: see heroku jobs:ps, or jobs:dump --dyno-name.'
  expect(reword(message, { noun: 'dyno' })).toBe(message)
  expect(reword(message, { noun: 'instance' })).toBe(
    'An instance runs "dyno jobs:x" (dyno.1, my-dyno). Instances wait: see heroku-jobs ps, or heroku-jobs dump --dyno-name.',
  )
})

describe("a pod's deletion cost", () => {
  function writesIn(seconds, ageAt) {
    const cost = new DeletionCost()
    const writes = []
    for (let second = 0; second < seconds; second++) {
      const next = cost.next(writes.at(-1)?.[1] ?? 0, ageAt(second) * 1000, second * 1000)
      if (next !== undefined) writes.push([second, next])
    }
    return writes
  }

  test('rises with a long job, and falls after it', () => {
    expect(writesIn(3600, (second) => (second < 700 ? second : 0)).join(' ')).toBe('5,5 60,60 600,600 710,0')
  })

  test('is never written for short jobs, and about once a minute for any others', () => {
    expect(writesIn(3600, (second) => second % 4)).toEqual([])
    expect(writesIn(3600, (second) => (second % 20 < 7 ? second % 20 : 0)).length).toBeLessThanOrEqual(64)
  })
})

test.each([
  [14_336, {}, 28],
  [30_720, {}, 15],
  [2560, { WEB_MEMORY: '1024' }, 2],
  [512, { WEB_MEMORY: '1024' }, 1],
  [129_024, { WEB_MEMORY: '256' }, 1],
])('a dyno of %i MB with %j gets %i processes from the buildpack', (mb, variables, processes) => {
  expect(webConcurrency(mb, variables)).toBe(processes)
})
