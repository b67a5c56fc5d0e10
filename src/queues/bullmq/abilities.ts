// What this release of BullMQ, on this back end, lets us do. All is read from the worker, and none from a version number.
import { hasMethods } from '../shapes.js'
import type { Worker } from './internals.js'

export interface Abilities {
  isOnRedis: boolean
  /** A job tells how often it has stalled, and has a field for our notes. */
  canCountKills: boolean
  missingFeatures: string[]
}

const REPLACED = ['processJob', 'callProcessJob', '_getNextJob', 'moveToActive', 'waitForJob']

/** Undefined if we cannot follow its jobs at all. */
export function abilitiesOf(worker: Worker): Abilities | undefined {
  // The marker came with version 5. Before it, a fetch counts an attempt.
  if (!hasMethods(worker, ...REPLACED, 'toKey') || !(worker.backend || worker.keys?.marker)) return undefined
  const isOnRedis = 'client' in (worker.backend ?? worker)
  const job = sampleJob(worker)
  if (!job || !(hasMethods(job, 'moveToWait') || (isOnRedis && !worker.backend))) return undefined

  const canCountKills = isOnRedis && typeof job.stalledCounter === 'number'
  const missingFeatures: string[] = []
  if (!canCountKills) {
    const needs = isOnRedis ? 'That needs BullMQ 5.49 or later.' : 'No release brings that to Postgres.'
    missingFeatures.push(
      `A job that kills its process is left to BullMQ's maxStalledCount, and is not set aside. ${needs}`,
    )
  }
  if (!hasMethods(worker, 'cancelJob'))
    missingFeatures.push('Jobs get no abort signal. That needs BullMQ 5.64 or later.')
  return { isOnRedis, canCountKills, missingFeatures }
}

/** It is never saved. */
function sampleJob(worker: Worker): { stalledCounter?: number } | undefined {
  try {
    return new worker.Job(worker, 'sample', {})
  } catch {
    return undefined
  }
}
