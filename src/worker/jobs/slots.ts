// How many jobs of each queue this process runs, and can run.
import { keyOfQueue, type QueueSlots } from '../../fleet/queue-reports.js'
import type { Run } from './run.js'
import type { Guarded } from './workload.js'

/** Two workers on one queue make one entry. */
export function slotsOf(guarded: Guarded[], runs: Run[]): QueueSlots[] {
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
