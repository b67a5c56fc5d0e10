// Where one run of one job keeps its cursor. None of this needs a guard.
import { tryWithin } from '../../base/time.js'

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

// BullMQ and Bull move a job through methods of the job itself. Once it has moved, its lock allows no write.

const CLEAR_MS = 1000

type Move = (...all: unknown[]) => Promise<unknown>

/** The same store, which follows the job's moves once it is open. */
export function followingMoves(job: object, store: CursorStore): CursorStore {
  return {
    ...store,
    async open(run) {
      const opened = await store.open(run)
      if (opened) watchMoves(job, store, run)
      return opened
    },
  }
}

function watchMoves(job: object, store: CursorStore, run: RunOfStore): void {
  const around = (name: string, before: () => Promise<unknown>, after?: () => unknown): void => {
    const move = (job as Record<string, Move | undefined>)[name]
    if (!move) return
    const value: Move = async (...all) => {
      await before()
      const result = await move.apply(job, all)
      if (after) await tryWithin(CLEAR_MS, after)
      return result
    }
    Object.defineProperty(job, name, { value, writable: true, configurable: true })
  }
  for (const name of ['moveToDelayed', 'moveToWait', 'moveToWaitingChildren']) around(name, () => run.flush())
  around('moveToFailed', () => run.end())
  // Only afterwards: a kill before that must still find the cursor.
  around(
    'moveToCompleted',
    () => run.end(true),
    () => store.clear?.(),
  )
}
