import { classOf, commandFor, count, formatDuration } from '../../base/text.js'
import { ignore, systemClock, tryWithin } from '../../base/time.js'
import { tryRedis } from '../../fleet/answers.js'
import { addInterrupted, LOST_LOCK_FIX, noteLostLock, removeInterrupted } from '../../fleet/interrupted.js'
import { areConnected } from '../../fleet/registry.js'
import type { Store } from '../../fleet/store.js'
import { DEFAULT_TIMEOUT_MS } from '../../platform/shutdown-time.js'
import type { GuardForAdapters } from '../../queues/attached.js'
import { DEFAULT_INTERRUPTIONS } from '../../settings/parse.js'
import type { Config } from '../process/config.js'
import type { AppHooks } from '../process/hooks.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'
import { LastTries } from './last-tries.js'
import type { RunningJobs } from './running-jobs.js'
import type { Workload } from './workload.js'

const WHERE = {
  copy: 'See heroku jobs:interrupted.',
  bare: 'heroku-jobs has too little space left in Redis for a copy of its data, so retry it before its queue trims its failed jobs. See heroku jobs:interrupted.',
  nothing:
    'heroku-jobs has too little space left in Redis to list it, so it is only among the failed jobs of its queue. See heroku jobs:dead.',
}

interface Needs {
  config: Config
  log: ProcessLog
  hooks: Pick<AppHooks, 'emit'>
  state: ProcessState
  jobs: Pick<RunningJobs, 'run' | 'busyWithJobs' | 'list' | 'hasHadStopSignal'>
  workload: Pick<Workload, 'reopen'>
  store(): Store | undefined
  onSandbox: GuardForAdapters['onSandbox']
  waitsForApp(): boolean
  shutdownTimeoutMs(): number
}

/** What queue adapters may ask of the guard. */
export function guardForAdapters(needs: Needs): GuardForAdapters {
  const { config, log, hooks, state, jobs, workload } = needs
  const lastTries = new LastTries({ log, state, jobs, clock: systemClock, dyno: () => config.me.dyno })
  /** An observer's error must not reach the job that it is told of. */
  const observer =
    <All extends unknown[], Result>(observe: (...all: All) => Result | Promise<Result>) =>
    (...all: All): Promise<Result | undefined> =>
      (async () => observe(...all))().catch((error) => void log.onError('record a job', error))
  return {
    run: (job, work) => jobs.run(job, work),
    abortAfterMs: () => (Number.isFinite(needs.shutdownTimeoutMs()) ? Number.POSITIVE_INFINITY : DEFAULT_TIMEOUT_MS),
    shutdown() {
      if (!jobs.hasHadStopSignal && state.current !== 'stopping') return undefined
      return needs.waitsForApp() ? "the app's too" : 'ours alone'
    },
    processId: () => config.me.id,
    async isAlive(id) {
      // Unknown counts as killed. A run that has only lost its lock corrects that when it ends.
      return (
        id === config.me.id || (await tryRedis(needs.store(), (store) => areConnected(store, [{ id }])))?.[0] === 'yes'
      )
    },
    dyno: () => config.me.dyno,
    onError: log.onError,
    isDryRun: () => config.settings.dryRun,
    onDryRun: observer((job, what) => {
      const message = `The job "${job.name}" (${job.id}) would ${what}, but this is a dry run (JOBS_DRY_RUN).`
      log.report('warn', 'dry-run', message, { job })
    }),
    onSandbox: needs.onSandbox,
    onReopened: (library, attachment) => workload.reopen({ library, attachment }),
    beginLastTry: (job, waitedMs) => lastTries.begin(job, waitedMs),
    maxInterruptions(name, libraryRuns = 0) {
      // nodemon kills the process at each save, which is no fault of its jobs.
      if (config.isUnderFileWatcher) return Number.POSITIVE_INFINITY
      const limits = config.settings.maxInterruptions
      const general = limits.get('*') ?? DEFAULT_INTERRUPTIONS
      return limits.get(name) ?? (general === DEFAULT_INTERRUPTIONS ? Math.max(general, libraryRuns) : general)
    },
    onSetAside: observer(async (job) => {
      const store = needs.store()
      // A job can come up for this in the first moments after boot.
      const kept = store && (await tryWithin(3000, () => store.connected().then(() => addInterrupted(store, job))))
      const facts = { queue: job.queue.name, id: job.id, name: job.name, runs: job.runs.length }
      const message = `The job "${job.name}" (${job.id}) is set aside after ${count(facts.runs, 'interrupted run')}. ${WHERE[kept ?? 'copy']}`
      log.report('error', 'interrupted', message, { job: facts })
      hooks.emit('interrupted', facts)
      return kept === 'copy'
    }),
    onRetried: observer((job) => {
      const store = needs.store()
      store
        ?.connected()
        .then(() => removeInterrupted(store, job))
        .catch(ignore)
    }),
    onLostLock: observer((job, { stall, lockMs }) => {
      const message = `The job "${job.name}" (${job.id}) lost its lock of ${formatDuration(lockMs)}, so its result is dropped. ${LOST_LOCK_FIX}`
      log.report('warn', 'lost-lock', message, { job: { queue: job.queue.name, id: job.id, name: job.name } })
      const store = needs.store()
      if (store) noteLostLock(store, job, stall).catch(ignore)
    }),
    onExhausted: observer((job, isListed) => {
      const { error, ...facts } = job
      const errorClass = classOf(error)
      const where = isListed ? `See ${commandFor('dead', job)}.` : "The worker's `failed` event has the error."
      // With one attempt this is an ordinary failure, which the app logs as it likes.
      if (job.attempts > 1)
        log.say('warn', `The job "${job.name}" (${job.id}) has failed (${errorClass}), with no retry left. ${where}`, {
          event: 'exhausted',
          job: facts,
          errorClass,
        })
      hooks.emit('exhausted', job)
    }),
  }
}
