// What queue adapters may ask of the guard. Each question about interruptions has a safe answer if no feature gives one.

import { classOf, commandFor, orNothing } from '../base/text.js'
import { ignore } from '../base/time.js'
import type { Store } from '../redis/store.js'
import type { Features } from './features.js'
import type { GuardEvents } from './guard-types.js'
import type { GuardForAdapters, LastTry } from './jobs/attached.js'
import type { RunningJobs } from './jobs/running-jobs.js'
import type { Workload } from './jobs/workload.js'
import type { Config } from './process/config.js'
import type { AppHooks } from './process/hooks.js'
import type { ProcessLog } from './process/log.js'
import type { ProcessState } from './process/state.js'
import type { Exit } from './shutdown/exit.js'
import { DEFAULT_TIMEOUT_MS } from './shutdown/time.js'

interface Needs {
  config: Config
  log: ProcessLog
  hooks: Pick<AppHooks, 'emit'>
  state: ProcessState
  jobs: RunningJobs
  workload: Pick<Workload, 'reopen' | 'holdUntil'>
  exit: Pick<Exit, 'waitsForApp' | 'time'>
  features: Pick<Features, 'tell' | 'hasListener'>
  store(): Store | undefined
}

const IN_COMPANY: LastTry = { isAlone: false, end: ignore }

export function guardForAdapters({
  config,
  log,
  hooks,
  state,
  jobs,
  workload,
  exit,
  features,
  store,
}: Needs): GuardForAdapters {
  const { tell } = features
  return {
    run: jobs.run.bind(jobs),
    begin: jobs.begin.bind(jobs),
    turnAway: (job) => jobs.turnAway(job),
    turnFor: jobs.admission.turnFor.bind(jobs.admission),
    mayHold: jobs.admission.mayHold.bind(jobs.admission),
    holdUntil: (attachment, end) => workload.holdUntil(attachment, end),
    dyno: () => config.me.dyno,
    processId: () => config.me.id,
    store,
    isDryRun: () => config.settings.dryRun,
    isQuiet: () => jobs.quiet !== undefined,
    firstOrders: () => state.endOf('starting'),
    abortAfterMs: () => (Number.isFinite(exit.time.jobsMs) ? Number.POSITIVE_INFINITY : DEFAULT_TIMEOUT_MS),
    shutdown() {
      if (!jobs.hasHadStopSignal && state.current !== 'stopping') return undefined
      return exit.waitsForApp ? "the app's too" : 'ours alone'
    },
    onReopened: (library, attachment) => workload.reopen({ library, attachment }),
    onSandbox: (sandbox) => tell('onSandbox', sandbox)[0] ?? ignore,
    onError: log.onError,

    setsJobsAside: features.hasListener('onSetAside'),
    isAlive: async (id) => (await tell('isAlive', id)[0]) ?? false,
    maxInterruptions: (...all) => tell('maxInterruptions', ...all)[0] ?? Number.POSITIVE_INFINITY,
    beginLastTry: async (...all) => (await tell('beginLastTry', ...all)[0]) ?? IN_COMPANY,
    onSetAside: async (job) => (await tell('onSetAside', job)[0]) ?? false,
    onRetried: (job) => void tell('onRetried', job),
    onLostLock: (...all) => void tell('onLostLock', ...all),

    onDryRun(job, what) {
      const message = `The job "${job.name}" (${job.id}) would ${what}, but this is a dry run (JOBS_DRY_RUN).`
      orNothing(() => log.report('warn', 'dry-run', message, { job }))
    },
    onExhausted(job, isListed) {
      // With one attempt this is an ordinary failure, which the app logs as it likes.
      if (job.attempts > 1) orNothing(() => logExhausted(log, job, isListed))
      hooks.emit('exhausted', job)
    },
  }
}

function logExhausted(log: ProcessLog, { error, ...job }: GuardEvents['exhausted'], isListed: boolean): void {
  const errorClass = classOf(error)
  const where = isListed ? `See ${commandFor('dead', job)}.` : "The worker's `failed` event has the error."
  const message = `The job "${job.name}" (${job.id}) has failed (${errorClass}), with no retry left. ${where}`
  log.say('warn', message, { event: 'exhausted', job, errorClass })
}
