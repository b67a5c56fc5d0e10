// One run of a job, and what can be told from it.

import type { Link } from '../../base/chain.js'
import { clip } from '../../base/text.js'
import { steadyNow } from '../../base/time.js'
import type { RunningJob } from '../fleet/registry.js'
import type { Code } from './ending.js'
import type { Interruption, Job, JobFacts, Library, RunView } from './job.js'

const SHOWN_CHARACTERS = 200
/** A drain waits at least this long for a job that must not run twice, whatever the grace time. */
export const RUN_ONCE_DRAIN_MS = 120_000

/** A checkpoint, as its run sees it. */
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

/** All that a feature sees of a run. Its times are the steady clock's. */
export interface RunFacts {
  readonly job: JobFacts
  readonly startedAt: number
  /** 0 until then, and for a run that was taken from us. */
  readonly endedAt: number
  /** When it last saved a cursor, or else started. */
  readonly movedAt: number
  /** Its code still runs, we would see it end, and nothing else has decided its ending. */
  readonly mayTimeOut: boolean
  describe(): RunningJob
}

interface Ender {
  returned(run: Run, value: unknown): void
  threw(run: Run, error: unknown): unknown
}

export class Run implements Link<Run>, RunFacts, RunView {
  readonly startedAt = steadyNow()
  endedAt = 0
  /** Of a hand-back. */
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

  #library: Library | undefined

  constructor(
    readonly job: Job,
    library: Library,
    private readonly ender: Ender,
  ) {
    this.#library = library
  }

  get movedAt(): number {
    const savedAt = Math.max(...(this.checkpoints ?? []).map((one) => one.savedAt ?? -1), -1)
    return savedAt < 0 ? this.startedAt : Math.round(steadyNow() - (performance.now() - savedAt))
  }

  get mayTimeOut(): boolean {
    return !this.job.isRequest && this.job.canTimeOut !== false && this.code === 'still runs' && !this.fate
  }

  returned(value?: unknown): void {
    this.ender.returned(this, value)
  }

  threw(error: unknown): void {
    this.ender.threw(this, error)
  }

  /** Only the first call counts. */
  tellLibrary(how: keyof Library, value: unknown): void {
    const library = this.#library
    this.#library = undefined
    if (how === 'resolve') library?.resolve(value, this)
    else library?.reject(value, this)
  }

  describe(): RunningJob {
    const { job, startedAt, checkpoints } = this
    const json = checkpoints?.at(-1)?.json
    return {
      name: clip(String(job.name), SHOWN_CHARACTERS),
      id: job.id && clip(String(job.id), SHOWN_CHARACTERS),
      queue: job.queue,
      ageMs: steadyNow() - startedAt,
      isRequest: job.isRequest,
      cursor: json && (json.length > SHOWN_CHARACTERS ? clip(json, SHOWN_CHARACTERS) : JSON.parse(json)),
      mustFinish: mustFinish(this) || undefined,
      runsOnce: runsOnce(this) || undefined,
    }
  }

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

/** A drain ends such a run at its next save, and costs it nothing. */
export function stopsByItself({ job, checkpoints }: Run): boolean {
  return checkpoints?.some(({ savedAt }) => savedAt !== undefined) === true && job.checkpoints?.canStop !== false
}

export function mustFinish(run: Run): boolean {
  // A worker may always have a job that runs once, and would then never drain. So a drain waits for the young ones.
  const isLongAndRunsOnce = runsOnce(run) && steadyNow() - run.startedAt >= RUN_ONCE_DRAIN_MS - 1000
  return (run.job.mustFinish === true || isLongAndRunsOnce) && !stopsByItself(run)
}

/** A run, as its checkpoint sees it. */
export interface FollowedRun {
  startedAt: number
  /** `isEarly`: the run has not yet made up for its slow start. */
  mustStop(isEarly: boolean): boolean
  /** False if its queue would not take it back now. */
  canGoBack(): Promise<boolean>
  /** A shutdown waits no longer. */
  isCut(): boolean
  /** Without waiting for the job's code to end. */
  handBack(stop: Stop): void
  onProgress(): unknown
  onError(what: string, error: unknown): void
}
