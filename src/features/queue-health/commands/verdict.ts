// Whether a queue is keeping up, from its depth and from what its workers have counted. Pure.
import { type QueueDepth, WINDOWS_MS } from '../../../core/fleet/queues.js'
import type { QueueWork, Rates } from '../stats.js'

export type QueueState =
  | 'keeping up'
  | 'catching up'
  | 'falling behind'
  | 'paused'
  | 'workers quiet'
  | 'no worker'
  /** Jobs are waiting, and it is not yet known whether their number will rise or fall. */
  | 'behind'
  | 'unknown'

export interface Flow {
  addedPerMinute: number | null
  finishedPerMinute: number | null
  /** The share of the finished runs that failed, from 0 to 1. */
  failureRate: number | null
}

export interface QueueVerdict extends Flow {
  state: QueueState
  timeToEmptyMs: number | null
}

export interface QueueEvidence {
  depth: QueueDepth | undefined
  workers: 'working' | 'quiet' | 'none'
  /** Of each worker. Undefined if any of them does not count its jobs. */
  rates: QueueWork['rates'][] | undefined
}

/** A library that polls leaves a job waiting this long even with free slots. */
const POLLING_MS = 3000
/** A queue is behind once a job has waited this long, or a new job would. */
const BEHIND_MS = 10_000
const FEW_JOBS = 10
/** With fewer finished jobs than this, the short window is mostly chance. */
const ENOUGH_FOR_A_RATE = 3
/** A process that is younger than this says little about its rate. */
const LEAST_SPAN_MS = 5000

type FullFlow = Flow & { retriedPerMinute?: number }

const UNKNOWN: FullFlow = { addedPerMinute: null, finishedPerMinute: null, failureRate: null }

export function verdictOf({ depth, workers, rates }: QueueEvidence): QueueVerdict {
  // A backlog that began within the last minute is judged by what has happened since, not by the calm before it.
  const isNew = depth !== undefined && depth.latencyMs >= POLLING_MS && depth.latencyMs < WINDOWS_MS.long
  const finishedRecently = total(rates, ({ short }) => short.finished)
  const window = isNew && finishedRecently >= ENOUGH_FOR_A_RATE ? 'short' : 'long'
  const { retriedPerMinute: retried = 0, ...flow } = rates ? flowOf(depth, rates, window) : UNKNOWN
  const as = (state: QueueState, timeToEmptyMs: number | null = null): QueueVerdict => ({
    ...flow,
    state,
    timeToEmptyMs,
  })

  if (depth?.isPaused) return as('paused')
  if (workers !== 'working') return as(workers === 'none' ? 'no worker' : 'workers quiet')
  if (!depth) return as('unknown')
  const { waiting, latencyMs } = depth
  const { addedPerMinute: added, finishedPerMinute: finished } = flow
  const wouldWaitLong = finished !== null && waiting > Math.max(FEW_JOBS, (finished * BEHIND_MS) / 60_000)
  if (latencyMs < (wouldWaitLong ? POLLING_MS : BEHIND_MS)) return as('keeping up')
  // Until a batch has left the short window, it looks the same as an overload.
  const isTooSoon =
    latencyMs < WINDOWS_MS.short + 1000 ||
    (finishedRecently < FEW_JOBS && rates?.every(({ long }) => long.spanMs < LEAST_SPAN_MS))
  if (added === null || finished === null || isTooSoon) return as('behind')
  const shrinking = finished - retried - added
  return shrinking > 0 ? as('catching up', Math.round((waiting / shrinking) * 60_000)) : as('falling behind')
}

function flowOf(depth: QueueDepth | undefined, all: QueueWork['rates'][], window: 'long' | 'short'): FullFlow {
  const rates = all.map((one) => one[window])
  // A process that has just replaced another stands for it too.
  const perMinute = (field: keyof Rates, span: keyof Rates = 'spanMs'): number =>
    total(rates, (one) => rateOf(one[field], one[span]))
  const stillWaiting = depth?.newlyWaiting && (depth.newlyWaiting[window] * 60_000) / WINDOWS_MS[window]
  const ended = (field: keyof Rates): number => total(all, ({ long }) => long[field])
  return {
    addedPerMinute: stillWaiting === undefined ? null : Math.round(stillWaiting + perMinute('added', 'addedSpanMs')),
    finishedPerMinute: Math.round(perMinute('finished')),
    retriedPerMinute: Math.round(perMinute('retried')),
    failureRate: failureRateOf(ended('failed'), ended('finished')),
  }
}

/** In jobs a minute. */
export function rateOf(jobs: number, spanMs: number): number {
  return (jobs * 60_000) / Math.max(spanMs, LEAST_SPAN_MS)
}

export function failureRateOf(failed: number, finished: number): number | null {
  return finished > 0 ? Number((failed / finished).toFixed(4)) : null
}

export function total<Item>(items: Item[] | undefined, pick: (item: Item) => number): number {
  return (items ?? []).reduce((sum, item) => sum + pick(item), 0)
}
