import { guardIfAny } from '../../guard.js'

export interface Checkpoint<Cursor> {
  /** What was last saved, by this run or an earlier one. Undefined before the first save. */
  readonly cursor: Cursor | undefined
  /**
   * Saves the job's position, which is any JSON value. In a process that is quiet, draining or stopping it throws, and
   * the job goes back to its queue with no attempt used. Await it, and let its error through.
   */
  save(cursor: Cursor): Promise<void>
}

/**
 * Lets a long job stop between two items, and resume from there in another process. Pass the job that your handler was
 * given, or Graphile Worker's `helpers`.
 */
export async function checkpoint<Cursor = unknown>(job: object): Promise<Checkpoint<Cursor>> {
  const { openCheckpoint } = require('./open.js') as typeof import('./open.js')
  const point = await openCheckpoint(job, guardIfAny())
  return {
    get cursor() {
      return point.cursor as Cursor | undefined
    },
    save: point.save,
  }
}
