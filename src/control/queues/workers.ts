// Who works each queue: guarded processes, and Sidekiq's.

import { ask } from '../../fleet/questions.js'
import { keyOfQueue, type QueueId, type QueueSlots, type QueueWork } from '../../fleet/queue-reports.js'
import type { KnownQueue } from '../../fleet/queues.js'
import type { ListedProcess } from '../../fleet/registry.js'
import { sidekiqJobs } from '../../fleet/sidekiq.js'
import { dynosOf, type Fleet, type FleetSnapshot, groupBy } from '../fleet.js'

const ANSWER_MS = 1500

/** One process's part in one queue. */
export interface QueueWorker extends QueueId, Partial<Omit<QueueWork, keyof QueueId>> {
  dyno: string
  processId?: string
  takesJobs: boolean
  /** Why it has no `rates`. */
  gap?: string
}

/** By `keyOfQueue`. The queue that is named in `detailed` also gets its counts by job name. */
export async function workersOf(
  { store }: Fleet,
  { processes, sidekiqs }: FleetSnapshot,
  known: KnownQueue[],
  detailed: string[],
): Promise<Map<string, QueueWorker[]>> {
  const live = processes.filter(({ health }) => health !== 'disconnected')
  const ids = live.filter(({ slots }) => slots).map(({ id }) => id)
  const replies = await ask(store, ids, { topic: 'queues', subjects: detailed }, { timeoutMs: ANSWER_MS })
  const guarded = live.flatMap((process) => {
    const { id: processId, dyno, state, slots } = process
    const answer = replies.get(processId)?.answer
    const gap = slots
      ? `${dyno} did not answer, so the rates are not known. See jobs:ps.`
      : `${dyno} runs an older heroku-jobs, which does not count its jobs.`
    return (answer ?? slots ?? slotsInOldRecord(process, known)).map(
      (one): QueueWorker => ({
        ...one,
        dyno,
        processId,
        takesJobs: state === 'working' && !one.isPaused,
        gap: answer ? undefined : gap,
      }),
    )
  })
  const ruby = dynosOf({ processes: [], sidekiqs }).flatMap((dyno) =>
    dyno.sidekiqs.map(async ({ identity, queues, concurrency, quiet }) => {
      const jobs = await sidekiqJobs(store, identity)
      return [...new Set(queues)].map((name): QueueWorker => {
        const busy = jobs.filter(({ queue }) => queue === name).length
        const slots = { busy, slots: concurrency, busyElsewhere: jobs.length - busy }
        return { library: 'sidekiq', name, ...slots, dyno: dyno.name, takesJobs: !quiet }
      })
    }),
  )
  return groupBy([...guarded, ...(await Promise.all(ruby)).flat()], keyOfQueue)
}

/** An earlier release names its queues, and has one count of slots for all of them. */
function slotsInOldRecord(
  { guards, busy, concurrency }: ListedProcess,
  known: KnownQueue[],
): (QueueId & Partial<QueueSlots>)[] {
  const own = known.filter(({ id }) => guards.includes(`${id.library}:${id.name}`) || guards.includes(id.library))
  return own.map(({ id }) => (guards.length + own.length === 2 ? { ...id, busy, slots: concurrency } : id))
}
