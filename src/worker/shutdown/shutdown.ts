// What SIGTERM, SIGINT and `close()` do.
import { count, formatDuration } from '../../base/text.js'
import { until } from '../../base/time.js'
import { namesOf } from '../../fleet/awaited-jobs.js'
import { AFTER_TIMEOUT_MS, DEFAULT_TIMEOUT_MS } from '../../platform/shutdown-time.js'
import { isOnTerminal } from '../../platform/signals.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { Guarded, Workload } from '../jobs/workload.js'
import type { Config } from '../process/config.js'
import type { AppHooks } from '../process/hooks.js'
import type { KillLine } from '../process/kill-line.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'
import type { Exit } from './exit.js'
import type { LastAct } from './last-act.js'
import { endUnfinished } from './unfinished.js'

/** To close the queues and run the app's hook. A job that must not run twice gets all the time up to then. */
const CLOSING_MS = 1300
const LEAST_STEPS_MS = 200
const STEPS_IN_HASTE_MS = 2000
/** A developer waits for the next start, and `tsx watch` kills the process after 5 s. */
const UNDER_FILE_WATCHER_MS = 500

interface Needs {
  config: Config
  log: ProcessLog
  hooks: Pick<AppHooks, 'call'>
  state: ProcessState
  jobs: RunningJobs
  workload: Pick<Workload, 'servers' | 'isIdle' | 'isSettling' | 'killSandboxes' | 'close'>
  killLine: KillLine
  exit: Exit
  lastAct: LastAct
}

export async function shutDown(needs: Needs): Promise<void> {
  const { config, hooks, state, jobs, workload, killLine, exit, lastAct } = needs
  const { settings } = config
  const isSave = (exit.signal !== undefined || !settings.signals) && config.isUnderFileWatcher
  const startedAt = exit.signalledAt ?? performance.now()
  const timeoutMs = (): number => (isSave ? Math.min(exit.time.jobsMs, UNDER_FILE_WATCHER_MS) : exit.time.jobsMs)
  let waitedUntil = startedAt
  /** With no deadline, the last steps still end. A deadline that came late leaves them a moment. */
  const leftMs = (): number => {
    if (exit.haste) return Math.max(0, waitedUntil + STEPS_IN_HASTE_MS - performance.now())
    const stepsMs = Math.min(exit.time.stepsMs, timeoutMs() + AFTER_TIMEOUT_MS)
    const deadline = Number.isFinite(stepsMs) ? startedAt + stepsMs : waitedUntil + DEFAULT_TIMEOUT_MS
    return Math.max(0, Math.max(deadline, waitedUntil + LEAST_STEPS_MS) - performance.now())
  }

  // With signals off, the app calls us on hearing one.
  if (!settings.signals) jobs.noteStopSignal()
  if (state.life.drains.some((drain) => drain.isForMemory)) jobs.noteRestartForMemory()
  if (isSave) jobs.noteDeveloperStop()
  state.change({ kind: 'stop' })
  logWait(needs, timeoutMs())
  await Promise.allSettled(workload.servers.map((server) => server.beginShutdown(timeoutMs() / 2)))
  const isIdle = (): boolean => jobs.busy === 0 && workload.isIdle
  const isOver = (): boolean => isIdle() || exit.haste !== undefined || killLine.isLastChanceTo('abort')
  const isTimeUp = (): boolean => performance.now() - startedAt >= timeoutMs()
  await until(() => isOver() || isTimeUp(), { everyMs: 5 })
  const isEarly = !isTimeUp()
  // After a blocked event loop the deadline may have passed, and an attempt to hand jobs back is still worth making.
  waitedUntil = performance.now()
  const isDrained = isIdle()

  if (!isDrained || jobs.kept.size > 0) {
    const over = isSave
      ? 'A file watcher is stopping this process'
      : `The shutdown timeout (${formatDuration(timeoutMs())}) is over`
    const isInHaste = (): boolean => exit.haste !== undefined
    await endUnfinished(needs, {
      why: isDrained ? undefined : (exit.haste ?? (isEarly ? 'The dyno is about to be killed for its memory' : over)),
      leftMs,
      async waitForThoseThatRunOnce() {
        const waitMs = isSave ? 0 : Number.isFinite(timeoutMs()) ? leftMs() - CLOSING_MS : Number.POSITIVE_INFINITY
        await until(() => !jobs.hasOneThatRunsOnce || isInHaste(), { timeoutMs: waitMs })
        waitedUntil = performance.now()
      },
      isInHaste,
      lastActInMs() {
        if (!exit.isUnderWay) return Number.POSITIVE_INFINITY
        return exit.waitsForApp && !isSave ? startedAt + exit.appDeadlineMs - performance.now() : leftMs()
      },
    })
  }

  const force = !isDrained || jobs.handedBack + jobs.hung > 0
  if (force) workload.killSandboxes()
  // The last act then needs no new connection, and the exit closes them.
  const keepsQueues = lastAct.isDue && exit.isNext
  const keeps = ({ isOwn }: Guarded): boolean => (isOwn ? jobs.kept.needOwnAdapter : keepsQueues)
  await workload.close({ force, leavesOpen: exit.waitsForApp, keeps }, Math.min(1000, leftMs() / 4))
  await Promise.race([hooks.call('onShutdown', leftMs()), lastAct.forced])
}

function logWait({ config, log, jobs, exit }: Needs, timeoutMs: number): void {
  const running = jobs.list()
  if (!exit.signal || (running.length === 0 && !exit.waitsForApp)) return
  const limit = Number.isFinite(timeoutMs) ? `up to ${formatDuration(timeoutMs)}` : 'with no time limit'
  const what =
    running.length > 0
      ? `${limit} for ${count(running.length, jobs.busyWithJobs > 0 ? 'running job' : 'request')}: ${namesOf(running)}`
      : `for the app's own ${exit.signal} handler`
  const again = exit.signal === 'SIGINT' && isOnTerminal() ? ' Press Ctrl-C again to stop waiting and exit now.' : ''
  log.say('info', `${config.me.dyno} got ${exit.signal}. Waiting ${what}.${again}`, { event: 'shutdown' })
}
