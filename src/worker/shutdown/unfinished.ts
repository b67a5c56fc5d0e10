// What a shutdown does with the jobs that are still running when its wait for them is over.
import { classOf, count } from '../../base/text.js'
import { cancel, every, tryWithin, until } from '../../base/time.js'
import { namesOf } from '../../fleet/awaited-jobs.js'
import type { RunningJob } from '../../fleet/registry.js'
import { describeEnded, type EndedRun } from '../jobs/run.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import type { Workload } from '../jobs/workload.js'
import type { KillLine } from '../process/kill-line.js'
import type { ProcessLog } from '../process/log.js'
import type { ProcessState } from '../process/state.js'
import type { Exit } from './exit.js'
import type { LastAct } from './last-act.js'

/** For aborted jobs to clean up and end. */
const ABORT_MS = 1000
const LOOK_MS = 200
/** The last act, which begins a second before a known deadline at the latest. */
const LAST_ACT_MS = { release: 2000, settling: 250, closing: 600, event: 50 }

interface Needs {
  log: ProcessLog
  jobs: RunningJobs
  workload: Pick<Workload, 'isSettling' | 'killSandboxes' | 'close'>
  killLine: Pick<KillLine, 'isLastChanceTo'>
  exit: Pick<Exit, 'isComing'>
  lastAct: LastAct
}

export interface Terms {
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
export async function endUnfinished(needs: Needs, terms: Terms): Promise<void> {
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
  needs: Pick<Needs, 'jobs' | 'workload' | 'lastAct'> & { state: ProcessState },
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

async function release({ jobs, workload }: Pick<Needs, 'jobs' | 'workload'>): Promise<void> {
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

/** An observer of every run. The shutdown's own line counts the other hand-backs. */
export function logHandBack(log: ProcessLog, run: EndedRun): void {
  if (!run.why || !(run.why.hasFailed || run.code === 'stopped')) return
  const job = describeEnded(run)
  const which = `The job "${job.name}"${job.id ? ` (${job.id})` : ''}`
  if (run.code === 'stopped') {
    const message = `${which} stopped at its checkpoint, and is back in its queue with no attempt used.`
    return log.say('info', message, { event: 'checkpoint', job })
  }
  const errorClass = classOf(run.why.error)
  const message = `${which} failed during the shutdown (${errorClass}), and was handed back with no attempt used. ${run.job.whereErrorIs ?? ''}`
  log.report('warn', 'hand-back', message.trimEnd(), { handedBack: 1, jobs: [job], errorClass })
}
