// Where one run of one job keeps its cursor. None of this needs a guard.

export const CURSOR_FIELD = 'heroku-jobs:v1:cursor'

export interface CursorStore {
  /** Makes this run the only writer. Undefined if the job is not running here. */
  open(run: RunOfStore): Promise<{ json: string | undefined } | undefined>
  /** False if the job is no longer ours. */
  write(json: string): Promise<boolean>
  /** For a job that has succeeded. */
  clear?(): Promise<unknown>
}

/** For a store that sees its library move the job, as it must where there is no guard. */
export interface RunOfStore {
  readonly json: string | undefined
  flush(): Promise<unknown>
  end(isDone?: boolean): Promise<unknown>
}
