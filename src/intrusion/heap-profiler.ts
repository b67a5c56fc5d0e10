// V8's sampling heap profiler. A thread has one, and nothing tells that the app or an APM agent has come to share it.
// Some agents crash the process when they find it stopped. So once we have started it, we never stop it.
import type { HeapProfiler, Session } from 'node:inspector'
import { performance } from 'node:perf_hooks'
import { KB } from '../base/text.js'
import { gate } from './gate.js'
import type { Cost, Purpose } from './policy.js'
import { askInspector, lastingSession } from './v8.js'

export type ProfileNode = HeapProfiler.SamplingHeapProfileNode & { id: number }

export interface Profile {
  head: ProfileNode
  /** Those that are still held. Ordinals count all that were ever taken. */
  samples: { size: number; nodeId: number; ordinal: number }[]
}

/** V8 collects for each reading, and then writes the samples out. */
export const READING: Cost = { collections: 1, ms: 20 }
/** A sample takes about 5 µs, and a busy thread may allocate 200 MB a second. */
const INTERVAL_BYTES = { idle: 32 * KB, busy: 96 * KB }

/** Set once we have asked for the profiler. */
let session: Session | undefined
/** Since we first asked for it. It is ours only if we saw that it was not running before. */
let run: { since: number; intervalBytes: number; isOurs: boolean } | undefined

/** Where a user of the profiler comes in. What it holds from before then is not that user's. */
export interface Start {
  since: number
  ordinal: number
  intervalBytes: number
}

/** Starts it unless it runs. It throws where Node denies us the inspector. */
export function joinProfiler(purpose: Purpose): Start {
  session = lastingSession()
  const isKnown = !gate.refusal(purpose, READING)
  const before = isKnown ? read() : undefined
  if (!run || (isKnown && !before)) {
    const busyBytes = INTERVAL_BYTES.busy * (performance.eventLoopUtilization().utilization || 0)
    start(Math.max(INTERVAL_BYTES.idle, busyBytes), isKnown && !before)
  }
  const { since, intervalBytes } = run as NonNullable<typeof run>
  return before
    ? { since: performance.now(), ordinal: lastOrdinalOf(before), intervalBytes }
    : { since, ordinal: 0, intervalBytes }
}

/**
 * Starts it again at once with another interval, so that it is never found stopped. That drops its samples, so only an
 * operator's command may ask. Undefined if it is not ours to change.
 */
export function resample(purpose: Purpose, intervalBytes: number): Start | undefined {
  if (!session || !run?.isOurs || purpose !== "an operator's command") return undefined
  askInspector(session, 'HeapProfiler.disable')
  start(intervalBytes, true)
  return { since: run.since, ordinal: 0, intervalBytes }
}

/** 'skipped' if the host cannot afford it now, and undefined if the profiler does not run. */
export function readProfile(purpose: Purpose): Profile | 'skipped' | undefined {
  if (!session) return undefined
  return gate.allows(purpose, READING) ? read() : 'skipped'
}

export function lastOrdinalOf({ samples }: Profile): number {
  return samples.reduce((last, { ordinal }) => Math.max(last, ordinal), 0)
}

function read(): Profile | undefined {
  return session && askInspector<{ profile: Profile }>(session, 'HeapProfiler.getSamplingProfile')?.profile
}

function start(intervalBytes: number, isOurs: boolean): void {
  if (session) askInspector(session, 'HeapProfiler.startSampling', { samplingInterval: Math.round(intervalBytes) })
  run = { since: performance.now(), intervalBytes, isOurs }
}
