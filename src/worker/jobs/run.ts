// One run of a job, and what can be told from it.

import { clip } from '../../base/text.js'
import { steadyNow } from '../../base/time.js'
import type { RunningJob } from '../../fleet/registry.js'
import type { GuardedJob } from '../../queues/adapter.js'
import type { Link } from './chain.js'

const SHOWN_CHARACTERS = 200
/** A drain waits at least this long for a job that must not run twice, whatever the grace time. */
export const RUN_ONCE_DRAIN_MS = 120_000

/** `postponed` is a job that has asked its library to run it later. */
export type Outcome = 'completed' | 'failed' | 'postponed' | 'handed_back'

export interface Run extends Link<Run> {
  job: GuardedJob
  startedAt: number
  reject(error: unknown): void
  isAborted: boolean
  /** As far as is known. */
  outcome: Outcome
  /** Its code has ended, and we have not yet done with it. */
  hasEnded: boolean
  /** Set when it times out. The end of its code then calls this, and counts for nothing else. */
  onLateEnd?(): void
  /** True once the job is back in its queue. */
  handingBack: Promise<boolean> | undefined
}

export function canHandBack(job: GuardedJob): boolean {
  return !job.runsOnce && (job.interrupt !== undefined || job.handBack !== undefined)
}

/** When it last saved a cursor, or else started. */
export function movedAt({ job, startedAt }: Run): number {
  const savedAt = Math.max(...(job.checkpoints ?? []).map((one) => one.savedAt ?? -1), -1)
  return savedAt < 0 ? startedAt : Math.round(steadyNow() - (performance.now() - savedAt))
}

/** A drain ends such a run at its next save, and costs it nothing. */
export function stopsByItself({ job }: Run): boolean {
  return job.canStop !== false && job.checkpoints?.some(({ savedAt }) => savedAt !== undefined) === true
}

export function mustFinish(run: Run): boolean {
  // A worker may always have a job that runs once, and would then never drain. So a drain waits for the young ones.
  const isLongAndRunsOnce = run.job.runsOnce === true && steadyNow() - run.startedAt >= RUN_ONCE_DRAIN_MS - 1000
  return (run.job.mustFinish === true || isLongAndRunsOnce) && !stopsByItself(run)
}

export function describe(run: Run): RunningJob {
  const { job, startedAt } = run
  const json = job.checkpoints?.at(-1)?.json
  return {
    name: clip(String(job.name), SHOWN_CHARACTERS),
    id: job.id && clip(job.id, SHOWN_CHARACTERS),
    queue: job.queue,
    ageMs: steadyNow() - startedAt,
    isRequest: job.isRequest,
    mustFinish: mustFinish(run) || undefined,
    runsOnce: job.runsOnce || undefined,
    cursor: json && (json.length > SHOWN_CHARACTERS ? clip(json, SHOWN_CHARACTERS) : JSON.parse(json)),
  }
}
