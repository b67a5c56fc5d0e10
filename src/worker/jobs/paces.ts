// How long each job name usually takes here, and which workers are full of jobs that take far longer.
import { steadyNow } from '../../base/time.js'
import type { FullWorker } from '../../fleet/registry.js'
import type { Attached } from '../../queues/attached.js'
import { describe, movedAt, type Run } from './run.js'

const KEPT_NAMES = 1000
/** The usual time is the longest recent one: each job that is quicker takes this share off it. */
const FADE = 0.02
const FAR_LONGER = { times: 10, leastMs: 10_000, unknownMs: 600_000 }

export class Paces {
  readonly #usual = new Map<string, { ms: number }>()

  /** On every job's path. */
  note(name: string, ms: number): void {
    const usual = this.#usual.get(name)
    if (usual) usual.ms = Math.max(ms, usual.ms * (1 - FADE))
    else if (this.#usual.size < KEPT_NAMES) this.#usual.set(name, { ms })
  }

  fullWorkers(runs: Run[], workers: Attached[]): FullWorker[] {
    const jobs = runs.filter(({ job }) => !job.isRequest)
    const named = new Set(workers.map(({ queue }) => queue))
    return [...named].flatMap((queue) => {
      // A library on Postgres has one set of slots for all of its queues.
      const own = jobs.filter(({ job }) => (queue ? job.queue === queue : !job.queue || !named.has(job.queue)))
      const slots = workers.reduce((sum, one) => sum + (one.queue === queue ? one.concurrency() : 0), 0)
      const [oldest] = own
      if (!oldest || slots === 0 || own.filter((run) => this.#isOverdue(run)).length < slots) return []
      const usualMs = this.#usual.get(oldest.job.name)?.ms
      const heldMs = steadyNow() - Math.max(...own.map(movedAt))
      return { queue, slots, heldMs, name: describe(oldest).name, usualMs: usualMs && Math.round(usualMs) }
    })
  }

  #isOverdue(run: Run): boolean {
    const usualMs = this.#usual.get(run.job.name)?.ms
    const { times, leastMs, unknownMs } = FAR_LONGER
    return steadyNow() - movedAt(run) >= (usualMs === undefined ? unknownMs : Math.max(leastMs, times * usualMs))
  }
}
