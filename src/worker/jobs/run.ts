// One run of a job, and what can be told from it.
import { clip } from '../../base/text.js'
import { steadyNow } from '../../base/time.js'
import type { RunningJob } from '../../fleet/registry.js'
import type { Code } from '../../queues/ending.js'
import type { Interruption, Job, JobFacts, RunView } from '../../queues/job.js'
import type { Link } from './chain.js'

const SHOWN_CHARACTERS = 200
/** A drain waits at least this long for a job that must not run twice, whatever the grace time. */
export const RUN_ONCE_DRAIN_MS = 120_000

/** `postponed` is a job that has asked its library to run it later. */
export type Outcome = 'completed' | 'failed' | 'postponed' | 'handed_back'

/** All that an observer sees of a run. Its times are the steady clock's. */
export interface EndedRun {
  readonly job: JobFacts
  readonly startedAt: number
  readonly endedAt: number
  readonly outcome: Outcome
  readonly code: Code
  readonly checkpoints: readonly Pick<RunCheckpoint, 'json' | 'savedAt'>[] | undefined
  /** Of a hand-back. */
  readonly why: Readonly<Interruption> | undefined
}

/** A checkpoint, as its run sees it. Another copy of the package may have made it, so these names stay. */
export interface RunCheckpoint {
  /** By `performance.now()`. */
  readonly savedAt: number | undefined
  /** The last cursor, as JSON. */
  readonly json: string | undefined
  /** What `save` threw, if that is why the run has ended. `error` is what the run threw. */
  stopBehind(error?: unknown): Stop | undefined
  /** Stores the last cursor, unless the job is done. No later `save` counts. False if the job is no longer ours. */
  end(isDone?: boolean): Promise<boolean>
}

export interface Stop extends Error {
  isLost?: boolean
}

export class Run implements Link<Run>, EndedRun, RunView {
  readonly startedAt = steadyNow()
  endedAt = 0
  outcome: Outcome = 'completed'
  why: Interruption | undefined
  code: Code = 'still runs'
  /** What its code returned or threw. */
  result: unknown
  /** A batch may have several. */
  checkpoints: RunCheckpoint[] | undefined
  /** What the guard has done to it, where that decides its ending whatever else happens. */
  fate: 'timed it out' | 'gave up on it' | 'lost it' | 'is quiet' | undefined
  /** A shutdown or a timeout waits no longer. Its code may have no signal to hear of that. */
  isAborted = false
  cannotGoBack = false
  /** The error that it fails with, whatever its code does. */
  timeout: Error | undefined
  onCodeEnd: (() => void) | undefined
  /** While its ending is being carried out, and from then on. */
  ending: Promise<void> | undefined
  before: Run | undefined
  after: Run | undefined

  constructor(
    readonly job: Job,
    /** These two tell its library. */
    readonly resolve: (value: never) => void,
    readonly reject: (error: unknown) => void,
  ) {}

  overrules(code: 'returned' | 'threw', error?: unknown): boolean {
    const wasCutShort = code === 'returned' && this.job.signal?.wasHeard === true
    return wasCutShort || this.fate !== undefined || this.code === 'stopped' || this.stopBehind(error) !== undefined
  }

  stopBehind(error?: unknown): Stop | undefined {
    return this.checkpoints?.map((checkpoint) => checkpoint.stopBehind(error)).find(Boolean)
  }
}

export function runsOnce({ job }: Run): boolean {
  return job.runsOnce === true
}

/** When it last saved a cursor, or else started. */
export function movedAt({ checkpoints = [], startedAt }: Run): number {
  const savedAt = Math.max(...checkpoints.map((one) => one.savedAt ?? -1), -1)
  return savedAt < 0 ? startedAt : Math.round(steadyNow() - (performance.now() - savedAt))
}

/** A drain ends such a run at its next save, and costs it nothing. */
export function stopsByItself({ job, checkpoints }: Run): boolean {
  return checkpoints?.some(({ savedAt }) => savedAt !== undefined) === true && job.checkpoints?.canStop !== false
}

export function mustFinish(run: Run): boolean {
  // A worker may always have a job that runs once, and would then never drain. So a drain waits for the young ones.
  const isLongAndRunsOnce = runsOnce(run) && steadyNow() - run.startedAt >= RUN_ONCE_DRAIN_MS - 1000
  return (run.job.mustFinish === true || isLongAndRunsOnce) && !stopsByItself(run)
}

export function describe(run: Run): RunningJob {
  return { ...describeEnded(run), mustFinish: mustFinish(run) || undefined, runsOnce: runsOnce(run) || undefined }
}

export function describeEnded({ job, startedAt, checkpoints }: EndedRun): RunningJob {
  const json = checkpoints?.at(-1)?.json
  return {
    name: clip(String(job.name), SHOWN_CHARACTERS),
    id: job.id && clip(String(job.id), SHOWN_CHARACTERS),
    queue: job.queue,
    ageMs: steadyNow() - startedAt,
    isRequest: job.isRequest,
    cursor: json && (json.length > SHOWN_CHARACTERS ? clip(json, SHOWN_CHARACTERS) : JSON.parse(json)),
  }
}
