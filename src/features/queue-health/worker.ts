// Counts this process's jobs and slots by queue, for `jobs:queues`, the doctor and the metrics.

import type { Sample } from '../../base/metrics.js'
import { steadyNow } from '../../base/time.js'
import type { Core, Feature, WorkerFacts } from '../../core/feature.js'
import { keyOfQueue, type QueueDepth, type QueueSlots } from '../../core/fleet/queues.js'
import type { FullWorker } from '../../core/fleet/registry.js'
import type { EndedRuns } from '../../core/jobs/ended.js'
import type { RunFacts } from '../../core/jobs/run.js'
import { bucketsOf, JobStats, noTotals, type QueueTotals, type QueueWork } from './stats.js'

declare module '../../core/fleet/questions.js' {
  interface Answers {
    /** `subjects` are the queues to break down by job name. */
    queues: QueueWork[]
    /** `subjects` are libraries. */
    depths: QueueDepth[]
  }
}

const LISTED_QUEUES = 50

export function start({ jobs, workload, tell }: Core): Feature {
  const stats = new JobStats(steadyNow())
  const paces = new Paces()
  /** A slot that waits for memory is not free. */
  const usableSlots = (): QueueSlots[] => {
    const throttled = tell('throttledQueues').flat()
    return slotsOf(workload.guarded, jobs.runs).map((one) =>
      throttled.includes(one.name)
        ? { ...one, slots: one.busy, throttledSlots: Math.max(0, one.slots - one.busy - (one.busyElsewhere ?? 0)) }
        : one,
    )
  }
  const depths = (): typeof import('./depths.js') => require('./depths.js')

  return {
    onEnded(all, at) {
      for (const ended of all.filter(({ isRequest }) => !isRequest)) {
        stats.note(ended, at)
        paces.note(ended)
      }
    },
    addToRecord() {
      const fullWorkers = paces.fullWorkers(jobs.runs, workload.queues)
      const slots = usableSlots().slice(0, LISTED_QUEUES)
      return { slots, fullWorkers: fullWorkers.length > 0 ? fullWorkers : undefined }
    },
    answerers: () => ({
      queues(_, detailed) {
        jobs.tellEnded()
        const [{ runs }, now] = [jobs, steadyNow()]
        return usableSlots().map((slots) => ({
          ...slots,
          rates: stats.rates(slots.name, runs, now),
          byName: detailed.includes(slots.name) ? stats.byName(slots.name, now) : undefined,
        }))
      },
      depths: (timeoutMs, libraries) => depths().readOwnDepths(workload, timeoutMs, libraries),
    }),
    measure: async () => [...slotSamples(), ...runSamples(), ...(await depths().depthSamples(workload))],
  }

  function slotSamples(): Sample[] {
    const full = paces.fullWorkers(jobs.runs, workload.queues)
    const held = workload.queues.map(({ queue }): Sample => {
      const heldMs = full.find((one) => one.queue === queue)?.heldMs ?? 0
      return { name: 'slots_held_seconds', labels: { queue: queue ?? '' }, value: Math.round(heldMs / 1000) }
    })
    const slots = usableSlots().flatMap(({ name: queue, busy, slots }): Sample[] => [
      { name: 'queue_busy', labels: { queue }, value: busy },
      { name: 'queue_slots', labels: { queue }, value: slots },
    ])
    return [...held, ...slots]
  }

  /** A queue that has had no job is at 0, so that its first failure shows as an increase. */
  function runSamples(): Sample[] {
    const idle = slotsOf(workload.guarded, []).map(({ name }): [string, QueueTotals] => [name, noTotals()])
    return [...new Map([...idle, ...stats.totals])].flatMap(([queue, { outcomes, runTimes, runMs }]): Sample[] => [
      ...Object.entries(outcomes).map(
        ([outcome, value]): Sample => ({ name: 'runs_total', labels: { queue, outcome }, value }),
      ),
      { name: 'run_duration_seconds', labels: { queue }, value: runMs / 1000, buckets: bucketsOf(runTimes) },
    ])
  }
}

/** Two workers on one queue make one entry. */
export function slotsOf(guarded: Core['workload']['guarded'], runs: readonly RunFacts[]): QueueSlots[] {
  const running = new Map<string | undefined, number>()
  for (const { job } of runs) running.set(job.queue, (running.get(job.queue) ?? 0) + (job.size ?? 1))
  const all = new Map<string, QueueSlots>()
  for (const { library, attachment } of guarded) {
    if (attachment.tracking?.hasWorker?.() === false) continue
    const { queue, depth } = attachment
    const prefix = depth?.prefix
    const isPaused = depth?.isPaused?.() || undefined
    const queues = depth?.queues?.() ?? (queue ? [{ name: queue, slots: attachment.concurrency() }] : [])
    const busyInAll = queues.reduce((sum, { name }) => sum + (running.get(name) ?? 0), 0)
    for (const { name, slots } of queues) {
      const key = keyOfQueue({ library, name, prefix })
      const [earlier, busy] = [all.get(key), running.get(name) ?? 0]
      all.set(key, {
        library,
        name,
        prefix,
        busy,
        slots: (earlier?.slots ?? 0) + (isPaused ? 0 : (slots ?? attachment.concurrency())),
        busyElsewhere: slots === undefined ? busyInAll - busy : undefined,
        isPaused: earlier ? earlier.isPaused && isPaused : isPaused,
      })
    }
  }
  return [...all.values()]
}

// How long each job name usually takes here, and which workers are full of jobs that take far longer.

const KEPT_NAMES = 1000
/** The usual time is the longest recent one: each job that is quicker takes this share off it. */
const FADE = 0.02
const FAR_LONGER = { times: 10, leastMs: 10_000, unknownMs: 600_000 }

class Paces {
  readonly #usual = new Map<string, { ms: number }>()

  note({ name, outcomes: { completed }, longestMs }: EndedRuns): void {
    const usual = this.#usual.get(name)
    if (usual) usual.ms = Math.max(longestMs, usual.ms * (1 - FADE) ** completed)
    else if (completed > 0 && this.#usual.size < KEPT_NAMES) this.#usual.set(name, { ms: longestMs })
  }

  fullWorkers(runs: readonly RunFacts[], workers: readonly WorkerFacts[]): FullWorker[] {
    const jobs = runs.filter(({ job }) => !job.isRequest)
    const named = new Set(workers.map(({ queue }) => queue))
    return [...named].flatMap((queue) => {
      // A library on Postgres has one set of slots for all of its queues.
      const own = jobs.filter(({ job }) => (queue ? job.queue === queue : !job.queue || !named.has(job.queue)))
      const slots = workers.reduce((sum, one) => sum + (one.queue === queue ? one.concurrency() : 0), 0)
      const [oldest] = own
      if (!oldest || slots === 0 || own.filter((run) => this.#isOverdue(run)).length < slots) return []
      const usualMs = this.#usual.get(oldest.job.name)?.ms
      const heldMs = steadyNow() - Math.max(...own.map(({ movedAt }) => movedAt))
      return { queue, slots, heldMs, name: oldest.describe().name, usualMs: usualMs && Math.round(usualMs) }
    })
  }

  #isOverdue(run: RunFacts): boolean {
    const usualMs = this.#usual.get(run.job.name)?.ms
    const { times, leastMs, unknownMs } = FAR_LONGER
    return steadyNow() - run.movedAt >= (usualMs === undefined ? unknownMs : Math.max(leastMs, times * usualMs))
  }
}
