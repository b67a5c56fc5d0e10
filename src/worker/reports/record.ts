// What `jobs:ps`, operators' acts and siblings know of this process.

import type { ProcessRecord } from '../../fleet/registry.js'
import { dynoBytesOf } from '../../memory/verdict.js'
import type { RunningJobs } from '../jobs/running-jobs.js'
import { slotsOf } from '../jobs/slots.js'
import { shownState } from '../jobs/tracking.js'
import type { Workload } from '../jobs/workload.js'
import type { Config } from '../process/config.js'
import type { MemoryMeter } from '../process/memory-meter.js'
import type { Orders } from '../process/orders.js'
import type { ProcessState } from '../process/state.js'

const LISTED_JOBS = 50

interface Needs {
  config: Config
  state: Pick<ProcessState, 'current' | 'holds'>
  jobs: Pick<RunningJobs, 'busy' | 'list' | 'since' | 'hasOneThatMustFinish' | 'runs' | 'paces'>
  workload: Pick<
    Workload,
    | 'isReady'
    | 'isAtRest'
    | 'takesJobs'
    | 'concurrency'
    | 'names'
    | 'servers'
    | 'queues'
    | 'guarded'
    | 'unseen'
    | 'missingFeatures'
    | 'limits'
  >
  meter: Pick<MemoryMeter, 'read' | 'boot' | 'usage' | 'sharedBytes' | 'smallHeap'>
  orders: Pick<Orders, 'obeys'>
  /** Set under `heroku-jobs run`. */
  processes: number | undefined
}

export function recordOf({ config, state, jobs, workload, meter, orders, processes }: Needs): ProcessRecord {
  const { me, limits, problems, doubts, warnings } = config
  const { unseen, missingFeatures } = workload
  const { holds } = state
  const fullWorkers = jobs.paces.fullWorkers(jobs.runs, workload.queues)
  const isAtRest = (state.current !== 'working' || !workload.takesJobs) && workload.isAtRest
  return {
    ...me,
    state: shownState(state.current, unseen),
    holds: holds.length > 0 ? holds : undefined,
    ready: workload.isReady,
    idle: isAtRest && unseen.length === 0,
    unseen: unseen.length > 0 ? { reasons: unseen, restIsIdle: isAtRest } : undefined,
    obeys: orders.obeys,
    busy: jobs.busy,
    concurrency: workload.concurrency,
    processes,
    jobs: jobs.list(LISTED_JOBS),
    jobsSince: jobs.since,
    hasJobThatMustFinish: jobs.hasOneThatMustFinish,
    fullWorkers: fullWorkers.length > 0 ? fullWorkers : undefined,
    slots: slotsOf(workload.guarded, jobs.runs).slice(0, LISTED_JOBS),
    guards: workload.names.slice(0, LISTED_JOBS),
    restartsInPlace: config.restartsInPlace || undefined,
    canDrill: true,
    canHold: true,
    takesJobs: workload.takesJobs,
    servesRequests: workload.servers.length > 0,
    rssBytes: meter.read().bytes,
    bootBytes: meter.boot.bytes,
    sharedBytes: meter.sharedBytes,
    dynoBytes: dynoBytesOf(meter.usage),
    smallHeap: meter.smallHeap,
    limitBytes: limits.limitBytes,
    quotaBytes: limits.quotaBytes,
    problems,
    warnings: warnings.length > 0 ? warnings : undefined,
    doubts: doubts.length > 0 ? doubts : undefined,
    limits: [...missingFeatures, ...workload.limits],
    gaps: missingFeatures.length > 0 ? missingFeatures : undefined,
  }
}
