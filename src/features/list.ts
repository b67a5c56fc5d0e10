// Each feature's part in a worker, and the setting, order or event that starts it. It is loaded only then.
import type { ListedFeature, Stored } from '../core/feature.js'

const hasAny = (limits: Map<string, number>): boolean => [...limits.values()].some(Boolean)

/** Every copy of `@opentelemetry/api` 1.x keeps the app's provider here, so we need not import it. */
const hasMeterProvider = (): unknown => Reflect.get(globalThis, Symbol.for('opentelemetry.js.api.1'))?.metrics

// biome-ignore format: a table
export const FEATURES: ListedFeature[] = [
  { name: 'leak detection', load: () => require('./leaks/worker.js') },
  { name: 'count of jobs', load: () => require('./queue-health/worker.js') },
  { name: 'throttle', load: () => require('./throttle/worker.js'),
    isOn: ({ config, workload }) => config.limits.quotaBytes && workload.takesJobs },
  { name: 'backlog check', load: () => require('./queue-health/backlogs.js'),
    isOn: ({ config }) => hasAny(config.settings.maxLatencies) },
  { name: 'search for killed processes', load: () => require('./recovery/deaths.js'),
    isOn: ({ store }) => store() },
  { name: 'count of interruptions', load: () => require('./recovery/interruptions.js'),
    startsFor: ['isAlive', 'maxInterruptions', 'beginLastTry', 'onSetAside', 'onRetried', 'onLostLock'] },
  { name: 'notifier', load: () => require('./notices/worker.js'),
    isOn: ({ config }) => config.settings.notifyUrl },
  { name: 'liveness check', load: () => require('./liveness/worker.js'), startsFor: ['health'],
    isOn: ({ config: { settings }, hooks }) => settings.livenessPort !== undefined || settings.livenessRestart || hooks.has('onProof') },
  { name: 'metrics for Prometheus', load: () => require('./metrics/prometheus.js'),
    startsFor: ['prometheusMetrics'] },
  { name: 'log of metrics', load: () => require('./metrics/log-lines.js'),
    isOn: ({ config }) => config.settings.metricsLogMs },
  { name: 'metrics for OpenTelemetry', load: () => require('./metrics/open-telemetry.js'),
    isOn: hasMeterProvider },
  { name: 'watchdog', load: () => require('./watchdog/worker.js'),
    isOn: ({ config }) => config.settings.watchdogMs },
  { name: 'job timeout', load: () => require('./time-limits/job-timeout.js'),
    isOn: ({ config }) => hasAny(config.settings.jobTimeouts) },
  { name: 'uptime limit', load: () => require('./time-limits/uptime.js'),
    isOn: ({ config }) => config.settings.maxUptimeMs },
  { name: 'drill', load: () => require('./drill/worker.js'),
    startsFor: ['onOrder'] },
  { name: 'pidfile', load: () => require('./pidfile/pidfile.js'),
    isOn: ({ config, manager }) => config.settings.pidfile && !manager },
  { name: 'check of throng', load: () => require('./throng/worker.js'),
    isOn: () => process.send },
]

/** Those that keep enough in Redis to count towards its budget. */
export const STORED: (() => Stored)[] = [
  () => require('./leaks/redis.js').STORED_LEAKS,
  () => require('./throttle/redis.js').STORED_PEAKS,
  () => require('./recovery/lives.js').STORED_LIVES,
  () => require('./recovery/interrupted.js').STORED_INTERRUPTED,
  () => require('./notices/redis.js').STORED_NOTICES,
  () => require('./quarantine/redis.js').STORED_QUARANTINE,
]
