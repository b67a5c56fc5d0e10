// One line of `jobs:doctor`.

import type { Settings } from '../../settings/table.js'
import type { ProcessRow } from '../dynos/ps.js'
import type { Fleet } from '../fleet.js'

export interface Check {
  check: string
  status: 'ok' | 'warning' | 'fault'
  detail: string
  fix?: string
}

export function ok(check: string, detail: string): Check {
  return { check, status: 'ok', detail }
}

export function warning(check: string, detail: string, fix?: string): Check {
  return { check, status: 'warning', detail, fix }
}

export function fault(check: string, detail: string, fix?: string): Check {
  return { check, status: 'fault', detail, fix }
}

/** A feature's part in the doctor. */
export type FeatureChecks = (fleet: Fleet, settings: Settings, processes: ProcessRow[]) => Promise<Check[]>
