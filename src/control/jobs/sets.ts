// `jobs:retries`, `jobs:dead` and `jobs:interrupted`, with their `:retry` and `:delete`.
import { count, messageOf } from '../../base/text.js'
import { UsageError } from '../../base/usage.js'
import { type InterruptedJob, listInterrupted, removeInterrupted } from '../../fleet/interrupted.js'
import type { QueueAddress } from '../../fleet/queues.js'
import type { Job } from '../../queues/bullmq/internals.js'
import type { FailedJob, FailedSet, QueueSets } from '../../queues/bullmq/sets.js'
import { type Fleet, groupBy, note } from '../fleet.js'
import { Queues } from './queues.js'

export type JobSet = FailedSet | 'interrupted'

export interface Filter {
  queue?: string
  name?: string
  /** Only these. Each must exist, in one queue. */
  ids?: string[]
}

export type SetAsideJob = Pick<InterruptedJob, 'id' | 'name' | 'data' | 'setAsideAt' | 'runs'> & { queue: string }

export interface JobOutcome {
  queue: string
  id: string
  name: string
  outcome: 'retried' | 'deleted' | 'failed'
  detail?: string
}

/** A job in a set, and what can be done with it. */
interface Entry {
  queue: string
  id: string
  name: string
  describe(): Promise<FailedJob | SetAsideJob>
  retry(): Promise<void>
  delete(): Promise<void>
}

const AT_ONCE = 100

export function listJobs<Set extends JobSet>(
  fleet: Fleet,
  set: Set,
  filter: Filter,
  most: number,
): Promise<(Set extends FailedSet ? FailedJob : SetAsideJob)[]> {
  return Queues.with(fleet, async (queues) => {
    const described: Promise<unknown>[] = []
    for await (const entry of entries(fleet, queues, set, filter)) {
      if (described.push(entry.describe()) >= most) break
      if (described.length % AT_ONCE === 0) await described.at(-1)
    }
    return Promise.all(described) as never
  })
}

/** `confirm` hears how many jobs there are before any is touched, and throws to call it off. */
export function changeJobs(
  fleet: Fleet,
  set: JobSet,
  act: 'retry' | 'delete',
  filter: Filter,
  confirm?: (jobs: number) => Promise<void>,
): Promise<JobOutcome[]> {
  return Queues.with(fleet, async (queues) => {
    // All are found first, since a retried job may fail and come back into the set.
    const found: Entry[] = []
    for await (const entry of entries(fleet, queues, set, filter)) found.push(entry)
    const byId = groupBy(found, (entry) => entry.id)
    for (const id of filter.ids ?? []) {
      const places = byId.get(id) ?? []
      if (places.length === 0)
        throw new Error(`There is no job "${id}" in the ${set} set, so nothing was changed. See jobs:${set}.`)
      if (places.length > 1)
        throw new UsageError(
          `The id "${id}" is in the queues ${places.map((one) => one.queue).join(' and ')}. Choose one with --queue.`,
        )
    }
    await confirm?.(found.length)

    const outcomes: JobOutcome[] = []
    while (found.length > 0) {
      const batch = found.splice(0, AT_ONCE).map(async ({ queue, id, name, [act]: change }): Promise<JobOutcome> => {
        const detail = await change().then(() => undefined, messageOf)
        return { queue, id, name, outcome: detail ? 'failed' : act === 'retry' ? 'retried' : 'deleted', detail }
      })
      outcomes.push(...(await Promise.all(batch)))
    }
    const changed = outcomes.filter(({ outcome }) => outcome !== 'failed')
    if (changed[0])
      await note(
        fleet,
        'order',
        undefined,
        `An operator ${changed[0].outcome} ${count(changed.length, 'job')} of the ${set} set.`,
      )
    return outcomes
  })
}

async function* entries(fleet: Fleet, queues: Queues, set: JobSet, filter: Filter): AsyncGenerator<Entry> {
  const addresses = await queues.registered(filter.queue)
  const setAside = await listInterrupted(fleet.store)
  const ids = filter.ids && new Set(filter.ids)
  const isNamed = (job: { name: string }): boolean => filter.name === undefined || job.name === filter.name

  if (set === 'interrupted') {
    for (const job of setAside) {
      if (!isNamed(job) || (filter.queue ?? job.queue.name) !== job.queue.name || (ids && !ids.has(job.id))) continue
      const sets = await queues.open(job.queue)
      const original = await sets.findSetAside(job)
      if (original) yield interruptedEntry(fleet, sets, job, original)
      else await removeInterrupted(fleet.store, job)
    }
    return
  }

  const keyOf = ({ prefix, name }: QueueAddress, id: unknown, createdAt: number): string =>
    JSON.stringify([prefix, name, id, createdAt])
  const elsewhere = new Set(setAside.map((job) => keyOf(job.queue, job.id, job.createdAt)))
  for (const address of addresses) {
    const sets = await queues.open(address)
    for await (const job of ids ? [...ids].map((id) => sets.find(set, id)) : sets.jobs(set)) {
      if (job && isNamed(job) && !elsewhere.has(keyOf(address, job.id, job.timestamp))) yield failedEntry(sets, job)
    }
  }
}

function failedEntry(sets: QueueSets, job: Job): Entry {
  return {
    queue: sets.address.name,
    id: job.id ?? '',
    name: job.name,
    describe: () => sets.describe(job),
    retry: () => sets.retry(job),
    delete: () => job.remove(),
  }
}

function interruptedEntry({ store }: Fleet, sets: QueueSets, job: InterruptedJob, original: Job | 'trimmed'): Entry {
  const { id, name, isBare, setAsideAt, runs } = job
  const { data } = isBare && original !== 'trimmed' ? original : job
  const queue = job.queue.name
  return {
    queue,
    id,
    name,
    describe: async () => ({ queue, id, name, data, setAsideAt, runs }),
    async retry() {
      if (isBare && original === 'trimmed')
        throw new Error('Its queue has removed it, and Redis had no space for a copy of its data.')
      await (original === 'trimmed' ? sets.addAgain(job) : sets.retry(original))
      await removeInterrupted(store, job)
    },
    async delete() {
      if (original !== 'trimmed') await sets.deleteSetAside(original)
      await removeInterrupted(store, job)
    },
  }
}
