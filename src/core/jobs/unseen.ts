// Can we see every job of this process? Where we cannot, it is never called idle or quiet.
import { ignore } from '../../base/time.js'
import type { State } from '../process/state.js'
import type { Attached, AttachedServer } from './attached.js'

export interface View {
  /** All that is open, also what is left to its library. */
  attachments: Attached[]
  servers: AttachedServer[]
  /** A guarded queue has had a worker here, or a thread has a guard that speaks for its own. */
  hasSeenWorker: boolean
  /** The app tells us of its jobs, through `wrap` or an adapter of its own. */
  appReportsJobs: boolean
  /** A wrapped job has started in spite of a quiet. */
  ignoresQuiet: boolean
  /** Requests may be all that it does. On Heroku only `web` gets any, and a worker may listen for a health check. */
  mayOnlyServe: boolean
}

export const NO_WORKER =
  'No worker is guarded here. Add guard(worker), or for a library with no adapter, guard().wrap() with mayTakeJob().'
const IGNORES_QUIET = 'Wrapped jobs go on starting while it should be quiet. Await mayTakeJob() before each fetch.'

/** Each with its fix. Empty if we see all. */
export function whyUnseen(view: View): string[] {
  const { attachments, appReportsJobs } = view
  const reasons = attachments.flatMap(({ tracking }) =>
    tracking?.needsWrap && appReportsJobs ? [] : (tracking?.unseen() ?? []),
  )
  if (view.ignoresQuiet) reasons.push(IGNORES_QUIET)
  const serves = view.servers.some((server) => view.mayOnlyServe || !server.wasFound)
  if (reasons.length === 0 && !(view.hasSeenWorker || appReportsJobs || serves || isClusterPrimary()))
    return [NO_WORKER]
  return [...new Set(reasons)]
}

/** For all that leaves the process. The app's own handle has the state that was asked for. */
export function shownState(state: State, unseen: string[]): State {
  return state === 'quiet' && unseen.length > 0 ? 'working' : state
}

/** As with throng. Its workers have the jobs, and speak for themselves. */
function isClusterPrimary(): boolean {
  const { workers = {} } = require('node:cluster') as { workers?: object }
  return Object.keys(workers).length > 0
}

/** Work that we know of and cannot follow. Its library is not changed, and its process is never called idle. `why` has the fix. */
export function leftToLibrary(
  why: string,
  { needsWrap, ...more }: Pick<Attached, 'isClosed' | 'locks'> & { needsWrap?: boolean } = {},
): Attached {
  return {
    tracking: { isLeftToLibrary: true, needsWrap, unseen: () => why },
    concurrency: () => 0,
    quiet: ignore,
    resume: ignore,
    close: async () => {},
    ...more,
  }
}
