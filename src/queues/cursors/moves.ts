// BullMQ and Bull move a job through methods of the job itself. Once it has moved, its lock allows no write.
import { tryWithin } from '../../base/time.js'
import type { CursorStore, RunOfStore } from './store.js'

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
