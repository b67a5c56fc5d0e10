// What a feature adds to the dashboard's server. Each read and act is one call to the code that the commands use.

import { UsageError } from '../base/text.js'
import type { Fleet } from '../operator/fleet.js'

export interface DashboardPart {
  reads: Record<string, (fleet: Fleet, query: URLSearchParams) => Promise<object>>
  acts?: Record<string, (fleet: Fleet, act: Act, signal: AbortSignal) => Promise<ActResult>>
}

/** What the page gets from one of a part's reads. */
export type Read<Part extends DashboardPart, Name extends keyof Part['reads']> = Awaited<
  ReturnType<Part['reads'][Name]>
>

export interface Act {
  act: string
  /** A dyno, a job's id or a job name. */
  subject?: string
  set?: string
  queue?: string
}

export interface ActResult {
  /** False if it failed, or did not have the effect that the operator wanted. */
  ok: boolean
  message: string
}

export const SHOWN_ROWS = 25

export function subjectOfAct({ subject }: Act): string {
  if (typeof subject !== 'string' || subject === '') throw new UsageError('The act has no subject.')
  return subject
}

/** What the page asks for most often, to tell what is unreachable. It answers within 3 s whatever hangs. */
export interface Status {
  isReadOnly: boolean
  redisFault?: string
  herokuFault?: string
  /** Of Heroku's list of dynos. */
  listAgeMs?: number
}
