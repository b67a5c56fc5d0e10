// What SIGTERM, SIGINT and `close()` do.
import { clip, count, formatDuration, messageOf } from '../../base/text.js'
import { tryWithin, until } from '../../base/time.js'
import type { RunningJob } from '../../fleet/registry.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { Workload } from '../jobs/workload.js'
import type { Config } from '../process/config.js'
import type { AppHooks } from '../process/hooks.js'
import type { KillLine } from '../process/kill-line.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'
import type { Exit } from './exit.js'

/** The steps after JOBS_SHUTDOWN_TIMEOUT share this time, so that the default of 25 s ends inside Heroku's 30. */
const AFTER_TIMEOUT_MS = 3800
const HEROKU_BUDGET_MS = 28_800
/** For aborted jobs to clean up and throw. */
const ABORT_MS = 1000

interface Needs {
  config: Config
  log: ProcessLog
  hooks: Pick<AppHooks, 'call'>
  state: ProcessState
  jobs: RunningJobs
  workload: Pick<Workload, 'servers' | 'isIdle' | 'close'>
  killLine: KillLine
  exit: Pick<Exit, 'waitsForApp' | 'isHurried'>
}

export async function shutDown({ config, log, hooks, state, jobs, workload, killLine, exit }: Needs): Promise<void> {
  const { settings } = config
  const budgetMs = settings.shutdownMs + AFTER_TIMEOUT_MS
  const deadline = performance.now() + (config.me.onHeroku ? Math.min(budgetMs, HEROKU_BUDGET_MS) : budgetMs)
  const leftMs = (): number => Math.max(0, deadline - performance.now())

  // With signals off, the app calls us on hearing one.
  if (!settings.signals) jobs.noteStopSignal()
  if (state.life.drains.some((drain) => drain.isForMemory)) jobs.noteRestartForMemory()
  state.change({ kind: 'stop' })
  const timeoutAt = performance.now() + settings.shutdownMs
  await Promise.allSettled(workload.servers.map((server) => server.beginShutdown?.(settings.shutdownMs / 2)))
  const isIdle = (): boolean => jobs.busy === 0 && workload.isIdle
  const isOver = (): boolean => isIdle() || exit.isHurried || killLine.isLastChanceTo('hand back')
  const isEarly = await until(isOver, { timeoutMs: timeoutAt - performance.now(), everyMs: 5 })
  const isDrained = isIdle()

  if (!isDrained) {
    const unfinished = jobs.list(20)
    const stoppedBefore = jobs.stopped
    jobs.abortAll()
    await until(() => !jobs.hasAborted, { timeoutMs: exit.isHurried ? 0 : Math.min(ABORT_MS, leftMs() / 4) })
    await tryWithin(leftMs() / 2, () => jobs.handBackAll())
    // A job that finished on being aborted still has its result to write.
    await until(() => workload.isIdle, { timeoutMs: Math.min(250, leftMs() / 4) })
    const cut =
      jobs.busy > 0 ? ` ${count(jobs.busy, 'job or request', 'jobs or requests')} could not be handed back.` : ''
    const why = exit.isHurried
      ? "The cluster's primary process has ended"
      : isEarly
        ? 'The dyno is about to be killed for its memory'
        : `The shutdown timeout (${formatDuration(settings.shutdownMs)}) is over`
    const handedBack = jobs.handedBack + jobs.stopped - stoppedBefore
    const message = `${why}. Handed back ${count(handedBack, 'job')}.${cut}`
    log.report('warn', 'hand-back', message, { handedBack, jobs: unfinished })
  }

  const force = !isDrained || jobs.handedBack + jobs.hung > 0
  await workload.close({ force, leavesOpen: exit.waitsForApp }, Math.min(1000, leftMs() / 4))
  await hooks.call('onShutdown', leftMs())
}

export function logFailureHandedBack(log: ProcessLog, job: RunningJob, cause: unknown): void {
  const error = clip(messageOf(cause), 2000)
  const message = `The job "${job.name}"${job.id ? ` (${job.id})` : ''} failed during the shutdown, and was handed back with no attempt used: ${error}`
  log.report('warn', 'hand-back', message, { handedBack: 1, jobs: [job], error })
}

export function logStop(log: ProcessLog, job: RunningJob): void {
  const message = `The job "${job.name}" (${job.id}) stopped at its checkpoint, and is back in its queue with no attempt used.`
  log.say('info', message, { event: 'checkpoint', job })
}
