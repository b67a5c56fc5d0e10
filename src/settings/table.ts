// The one table of settings. docs/reference/settings.md is generated from it.
import * as parse from './parse.js'

interface Setting<Option extends string, Input, Value> {
  option: Option
  /** The first that is set wins. */
  variables: string[]
  parse(input: Input): Value
  /** As a user would type it; undefined for none. */
  fallback: string | undefined
  meaning: string
}

type Optional<Value, Fallback> = Fallback extends string ? Value : Value | undefined

function setting<Option extends string, Input, Value, Fallback extends string | undefined>(
  option: Option,
  variables: string,
  parser: (input: Input) => Value,
  fallback: Fallback,
  meaning: string,
): Setting<Option, Input, Optional<Value, Fallback>> {
  return { option, variables: variables.split(' '), parse: parser as never, fallback, meaning }
}

const none = undefined

const PLATFORM_NAMES = [
  'heroku',
  'kubernetes',
  'fly',
  'render',
  'railway',
  'ecs',
  'cloud-run',
  'scalingo',
  'dokku',
  'other',
] as const

// biome-ignore format: one setting is two lines
export const GROUPS = {
  'Memory and restarts': {
    maxRss: setting('maxRss', 'MAX_RSS', parse.limit, none,
      "A size (`450MB`, `1.5GB`, a bare number of KB) limits each process with its children. A percentage (`85%`) of the quota limits the whole dyno. `0` is off"),
    throttle: setting('throttle', 'JOBS_THROTTLE', parse.flag, 'on',
      'Where the quota is known, [start a job only when it fits in memory](../guides/heavy-jobs.md). `off` lets every free slot take a job'),
    graceMs: setting('graceTime', 'JOBS_GRACE_TIME', parse.durationOrAuto, 'auto',
      'Longest wait for running jobs before a memory restart. `auto` waits 120 s, and then interrupts jobs only close to the quota, or where no quota is known'),
    shutdownMs: setting('shutdownTimeout', 'JOBS_SHUTDOWN_TIMEOUT', parse.durationOrAuto, 'auto',
      "Longest wait for running jobs after SIGTERM. `auto` follows [the platform's shutdown time](platforms.md#shutdown-time), and is 25 s on Heroku. At most 27 there"),
    maxRestarting: setting('maxRestarting', 'JOBS_MAX_RESTARTING', parse.share, '25%',
      'How many dynos of one process type may restart at once: a number or a percentage, and at least 1'),
    checkMs: setting('checkInterval', 'JOBS_CHECK_INTERVAL', parse.interval, '1',
      'Time between memory checks when no job ends'),
    quickMs: setting('quickRestartTime', 'JOBS_QUICK_RESTART_TIME', parse.durationOrAuto, 'auto',
      'After three restarts in a row that each come this soon after boot, the dyno delays the next, at first by this long. `0` never delays one. `auto` is 60 s, or longer [where exits count as crashes](platforms.md#restarting-by-exiting)'),
    apiRetryMs: setting('apiRetryTime', 'JOBS_API_RETRY_TIME', parse.duration, '60',
      'How long to keep trying a failing Platform API. The dyno works between tries'),
    sigtermWaitMs: setting('sigtermWait', 'JOBS_SIGTERM_WAIT', parse.duration, '30',
      'Longest wait for SIGTERM after the API has accepted a restart'),
    minUptimeMs: setting('minUptime', 'JOBS_MIN_UPTIME', parse.duration, '20m',
      "When Heroku's API fails and Node cannot restart in place, a process this old exits. A younger one keeps working, to avoid Heroku's crash cool-off"),
    maxUptimeMs: setting('maxUptime', 'JOBS_MAX_UPTIME', parse.uptime, 'off',
      "Restart a dyno gracefully at this age, such as `23h`, before Heroku's daily cycle does it in 30 s"),
    exitCode: setting('exitCode', 'JOBS_EXIT_CODE', parse.integer(0, 255), '75',
      'Exit code that asks a platform other than Heroku for a restart. Not 0, since some restart only on failure'),
    dryRun: setting('dryRun', 'JOBS_DRY_RUN', parse.flag, 'off',
      "Log what the guard would do. It does not restart, throttle, collect garbage, look for leaks, or fail, return or set aside a job. An operator's commands and signals still work"),
    disabled: setting('disabled', 'JOBS_DISABLED', parse.flag, 'off',
      '`guard` does nothing'),
  },
  'Leaks and notices': {
    leakWatch: setting('leakWatch', 'JOBS_LEAK_WATCH', parse.flag, 'on',
      'A process that grows towards its limit looks for the leaking job, its holder and its source line by itself, for at most 5% of its time'),
    notifyUrl: setting('notifyUrl', 'JOBS_NOTIFY_URL', parse.webUrl, none,
      "A webhook that is told of memory restarts, failed restarts, deaths, jobs set aside and backlogs. [Slack, Discord, Google Chat and Teams](notices.md) each get their own format"),
  },
  'Queues and metrics': {
    maxLatencies: setting('maxLatency', 'JOBS_MAX_LATENCY', parse.latencies, 'off',
      "Send a `backlog` notice when a queue's oldest ready job has waited this long. By queue: `5m;mail=30s;archive=off`, or `{ '*': '5m', mail: '30s' }` in code"),
    metricsLogMs: setting('metricsLog', 'JOBS_METRICS_LOG', parse.period, 'off',
      'Write the metrics as `sample#name=value` log lines this often, such as `60s`'),
  },
  'Jobs and signals': {
    maxInterruptions: setting('maxInterruptions', 'JOBS_MAX_INTERRUPTIONS', parse.interruptions, '3',
      "How many interrupted runs in a row a job gets before it is no longer retried; `-1` for no limit. By job name: `3;import=10`, or `{ '*': 3, import: 10 }` in code"),
    jobTimeouts: setting('jobTimeout', 'JOBS_JOB_TIMEOUT', parse.timeouts, 'off',
      "Abort and fail a job that runs for this long. By job name: `10m;import=2h;sync=off`, or `{ '*': '10m', import: '2h' }` in code"),
    quarantine: setting('quarantine', 'JOBS_QUARANTINE', parse.list, '',
      'Job names to route to the quarantine queue, split on `;`'),
    signals: setting('signals', 'JOBS_SIGNALS', parse.flag, 'on',
      'Handle signals. Turn it off to call `close()` from a handler of your own'),
    watchdogMs: setting('watchdog', 'JOBS_WATCHDOG', parse.duration, '0',
      'Log the job, file and line of an event loop that is blocked for this long. `0` is off'),
    watchdogLimitMs: setting('watchdogLimit', 'JOBS_WATCHDOG_LIMIT', parse.duration, '5m',
      'With the watchdog on, replace a process that is blocked for this long. `0` never does'),
    pidfile: setting('pidfile', 'JOBS_PIDFILE', parse.text, none,
      'File for the process id, which `heroku-jobs ctl` reads'),
    logFile: setting('logFile', 'JOBS_LOG_FILE', parse.text, none,
      'Log to this file in place of stdout. SIGUSR2 reopens it'),
    processes: setting('processes', 'JOBS_PROCESSES WEB_CONCURRENCY', parse.integer(1, 256), '1',
      'How many processes `heroku-jobs run` starts'),
  },
  Liveness: {
    livenessPort: setting('livenessPort', 'JOBS_LIVENESS_PORT', parse.integer(0, 65535), none,
      'Port of the liveness server (7433 is customary; `0` picks a free one)'),
    livenessHost: setting('livenessHost', 'JOBS_LIVENESS_HOST', parse.text, '0.0.0.0',
      'Address that it listens on'),
    livenessPath: setting('livenessPath', 'JOBS_LIVENESS_PATH', parse.path, '/',
      'Path of the liveness check'),
    readinessPath: setting('readinessPath', 'JOBS_READINESS_PATH', parse.path, '/ready',
      'Path of the readiness check'),
    proofMs: setting('livenessTtl', 'JOBS_LIVENESS_TTL', parse.interval, '10m',
      'How long a finished job or probe proves that the process is alive'),
    livenessRestart: setting('livenessRestart', 'JOBS_LIVENESS_RESTART', parse.flag, 'off',
      'A failed liveness check starts the usual restart. Needs no port'),
    probePrefix: setting('probePrefix', 'JOBS_PROBE_PREFIX', parse.text, 'heroku-jobs-probe',
      "Start of the probe queues' names"),
  },
  'Log receiver': {
    logSecret: setting('logSecret', 'JOBS_LOG_SECRET', parse.text, none,
      'Secret that every request must carry'),
    restartUnguarded: setting('restartUnguarded', 'JOBS_RESTART_UNGUARDED', parse.list, '',
      'Process types whose dynos may be restarted though they have no guard, split on `;`'),
    logThreshold: setting('logThreshold', 'JOBS_LOG_THRESHOLD', parse.limit, none,
      'With `log-runtime-metrics` on, restart a dyno whose RSS and swap reach this size or share of its quota, before the first R14'),
    port: setting('port', 'PORT', parse.integer(0, 65535), none,
      'Port of `heroku-jobs listen`, and of the server that `heroku-jobs run` guards'),
  },
  'Platform and Redis': {
    platform: setting('platform', 'JOBS_PLATFORM', parse.oneOf(PLATFORM_NAMES), none,
      `Overrides the [detected platform](platforms.md): ${PLATFORM_NAMES.map((name) => `\`${name}\``).join(', ')}`),
    platformApi: setting('platformApi', 'JOBS_PLATFORM_API', parse.flag, 'off',
      "On Kubernetes, lets the guard [use the cluster's API](platforms.md#kubernetes). It changes nothing elsewhere"),
    kubernetesAccountDir: setting('kubernetesAccountDir', 'JOBS_KUBERNETES_ACCOUNT_DIR', parse.text, '/var/run/secrets/kubernetes.io/serviceaccount',
      "The folder with the service account's `token`, `ca.crt` and `namespace`"),
    apiToken: setting('apiToken', 'HEROKU_API_TOKEN HEROKU_API_KEY', parse.text, none,
      'Token for the Platform API'),
    appName: setting('appName', 'HEROKU_APP_NAME', parse.text, none,
      "The app's name, for the API and for our Redis keys"),
    dyno: setting('dyno', 'DYNO', parse.text, none,
      "The dyno's name, as Heroku and Dokku set it"),
    dynoId: setting('dynoId', 'HEROKU_DYNO_ID', parse.text, none,
      'The id of this run of the dyno. By default the host name'),
    processType: setting('processType', 'JOBS_PROCESS_TYPE', parse.text, none,
      "The group of instances that take turns to restart, in place of the platform's"),
    release: setting('release', 'HEROKU_RELEASE_VERSION', parse.text, none,
      "The release's name. Leak evidence adds up within one release"),
    quotaMb: setting('memoryAvailable', 'MEMORY_AVAILABLE', parse.megabytes, none,
      "The dyno's quota, in MB or with a unit; else the platform's or the cgroup's. It is at most the machine's memory"),
    apiUrl: setting('herokuHost', 'HEROKU_HOST', parse.herokuHost, 'heroku.com',
      'As in the Heroku CLI; `http://127.0.0.1:PORT` reaches a simulator'),
    redisUrl: setting('redisUrl', 'JOBS_REDIS_URL REDIS_URL', parse.redisUrl, none,
      'Redis 6 or later, or Valkey. `REDIS_PROVIDER` can name a variable to read in place of `REDIS_URL`'),
    redisVerify: setting('redisVerify', 'JOBS_REDIS_VERIFY', parse.flag, none,
      "Check the certificate of a `rediss://` server. By default it is checked, except for Heroku's own Redis"),
  },
}

type Merged<Union> = (Union extends unknown ? (all: Union) => void : never) extends (all: infer All) => void
  ? All
  : never
type Table = Merged<(typeof GROUPS)[keyof typeof GROUPS]>

export const TABLE: Table = Object.assign({}, ...Object.values(GROUPS))

/** Values that never reach a log or an error. */
export const SECRETS: ReadonlySet<string> = new Set(['apiToken', 'redisUrl', 'logSecret', 'notifyUrl'])

export type Settings = { [Key in keyof Table]: ReturnType<Table[Key]['parse']> }
export type SettingOptions = { [Key in keyof Table as Table[Key]['option']]?: Parameters<Table[Key]['parse']>[0] }

export function graceMsOf({ graceMs }: Pick<Settings, 'graceMs'>): number {
  return graceMs === 'auto' ? 120_000 : graceMs
}
