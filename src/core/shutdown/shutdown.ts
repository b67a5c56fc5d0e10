// What SIGTERM, SIGINT and `close()` do.
import { classOf, count, formatDuration } from '../../base/text.js'
import { cancel, every, tryWithin, until } from '../../base/time.js'
import { isOnTerminal } from '../../machine/parents.js'
import { namesOf, type RunningJob } from '../fleet/registry.js'
import type { Run } from '../jobs/run.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { Guarded, Workload } from '../jobs/workload.js'
import type { KillLine } from '../memory/meter.js'
import type { Config } from '../process/config.js'
import type { AppHooks } from '../process/hooks.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'
import type { Exit } from './exit.js'
import type { LastAct } from './last-act.js'
import { AFTER_TIMEOUT_MS, DEFAULT_TIMEOUT_MS } from './time.js'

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

// What a shutdown does with the jobs that are still running when its wait for them is over.

/** For aborted jobs to clean up and end. */
const ABORT_MS = 1000
const LOOK_MS = 200
/** The last act, which begins a second before a known deadline at the latest. */
const LAST_ACT_MS = { release: 2000, settling: 250, closing: 600, event: 50 }

interface UnfinishedNeeds {
  log: ProcessLog
  jobs: RunningJobs
  workload: Pick<Workload, 'isSettling' | 'killSandboxes' | 'close'>
  killLine: Pick<KillLine, 'isLastChanceTo'>
  exit: Pick<Exit, 'isComing'>
  lastAct: LastAct
}

export interface ShutdownTerms {
  /** Begins the log line. There is none if only jobs that have timed out are left. */
  why: string | undefined
  /** For the shutdown's own steps. */
  leftMs(): number
  /** Resolves when jobs that must not run twice have had their extra time. */
  waitForThoseThatRunOnce(): Promise<unknown>
  /** A person waits for the exit, and would not wait for an abort. */
  isInHaste(): boolean
  /** Until the last act must begin. */
  lastActInMs(): number
}

/** Aborts them, and hands back each whose code ends. The others stay ours until `lastAct`. */
export async function endUnfinished(needs: UnfinishedNeeds, terms: ShutdownTerms): Promise<void> {
  const { log, jobs, workload, killLine, exit, lastAct } = needs
  const { leftMs } = terms
  const unfinished = jobs.list(20).filter((job) => !job.runsOnce)
  jobs.abortAll()
  await until(() => !jobs.hasAborted, { timeoutMs: terms.isInHaste() ? 0 : Math.min(ABORT_MS, leftMs() / 4) })
  await terms.waitForThoseThatRunOnce()

  const runOnce = jobs.list().filter((job) => job.runsOnce)
  const givenUp = jobs.giveUp()
  const timer = every(LOOK_MS, () => {
    if (jobs.kept.size === 0) void lastAct.run()
    else if (exit.isComing && killLine.isLastChanceTo('hand back')) lastAct.force()
  })
  lastAct.plan(terms.lastActInMs(), async () => {
    cancel(timer)
    await release(needs)
    const { handedBack } = jobs
    const message = `${terms.why}. Handed back ${count(handedBack, 'job')}.${whatIsLeft(jobs, runOnce)}`
    if (terms.why) log.report('warn', 'hand-back', message, { handedBack, jobs: unfinished })
    await Promise.all([
      tryWithin(LAST_ACT_MS.event, () => log.sent),
      workload.close({ force: true, keeps: ({ isOwn }) => !isOwn }, LAST_ACT_MS.closing),
    ])
  })
  workload.killSandboxes()
  await tryWithin(leftMs() / 2, () => givenUp)
  if (jobs.kept.size === 0) await lastAct.run()
  else if (!exit.isComing) {
    const message = `The guard has closed under ${count(jobs.kept.size, 'running job')}. A job goes back to its queue when its code ends, or this process does.`
    log.say('warn', message, { event: 'shutdown' })
  }
  // A job that has just finished still has its result to write.
  await until(() => !workload.isSettling, { timeoutMs: Math.min(250, leftMs() / 4) })
}

/** A job that has timed out is kept before any shutdown, and the app may end the process without one. */
export function lastActForKept(
  needs: Pick<UnfinishedNeeds, 'jobs' | 'workload' | 'lastAct'> & { state: ProcessState },
): (isAnyKept: boolean) => void {
  const { lastAct, state } = needs
  const act = (): Promise<void> => {
    state.change({ kind: 'stop' })
    return release(needs)
  }
  return (isAnyKept) => {
    if (!isAnyKept) lastAct.callOff(act)
    else if (!lastAct.isDue) lastAct.plan(Number.POSITIVE_INFINITY, act)
  }
}

async function release({ jobs, workload }: Pick<UnfinishedNeeds, 'jobs' | 'workload'>): Promise<void> {
  await tryWithin(LAST_ACT_MS.release, () => jobs.release())
  // A free slot that is still blocked on its queue takes such a job at once, and must put it back.
  await until(() => !workload.isSettling, { timeoutMs: LAST_ACT_MS.settling, everyMs: 1 })
}

function whatIsLeft(jobs: RunningJobs, runOnce: RunningJob[]): string {
  const others = jobs.list().filter((job) => !job.runsOnce).length + jobs.refused
  const left = others > 0 ? ` ${count(others, 'job or request', 'jobs or requests')} could not be handed back.` : ''
  if (runOnce.length === 0) return left
  return `${left} ${count(runOnce.length, 'job')} must not run twice, and will fail: ${namesOf(runOnce)}. A longer JOBS_SHUTDOWN_TIMEOUT helps if the platform waits that long.`
}

/** The shutdown's own line counts the other hand-backs. */
export function logHandBack(log: ProcessLog, run: Run): void {
  if (!run.why || !(run.why.hasFailed || run.code === 'stopped')) return
  const job = { ...run.describe(), mustFinish: undefined, runsOnce: undefined }
  const which = `The job "${job.name}"${job.id ? ` (${job.id})` : ''}`
  if (run.code === 'stopped') {
    const message = `${which} stopped at its checkpoint, and is back in its queue with no attempt used.`
    return log.say('info', message, { event: 'checkpoint', job })
  }
  const errorClass = classOf(run.why.error)
  const message = `${which} failed during the shutdown (${errorClass}), and was handed back with no attempt used. ${run.job.whereErrorIs ?? ''}`
  log.report('warn', 'hand-back', message.trimEnd(), { handedBack: 1, jobs: [job], errorClass })
}
