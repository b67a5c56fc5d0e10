// `jobs:retries`, `jobs:dead` and `jobs:interrupted`, with their `:retry` and `:delete`.

import type { FailedJob, QueueSets } from '../../adapters/bullmq/sets.js'
import type { FailedSet, JobHead } from '../../adapters/bullmq/stored-job.js'
import { count, MB, messageOf, UsageError } from '../../base/text.js'
import type { InterruptedJob } from '../../core/jobs/attached.js'
import { type Fleet, groupBy, note } from '../../operator/fleet.js'
import { OpenQueues } from '../../operator/queues.js'
import { type InterruptedId, listInterrupted, readInterrupted, removeInterrupted } from '../recovery/interrupted.js'

export type JobSet = FailedSet | 'interrupted'

export interface Filter {
  queue?: string
  name?: string
  /** Only these. Each must exist, in one queue. */
  ids?: string[]
  /** The first this many of the interrupted set are left out. */
  skips?: number
}

export interface SetAsideJob extends Pick<InterruptedJob, 'id' | 'name' | 'data' | 'runs'> {
  queue: string
  /** A job that is asked for by its id may have been interrupted, and not yet be set aside. */
  setAsideAt?: number
  isClipped?: true
}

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
  /** What changing it reads. */
  bytes: number
  describe(mostBytes: number): Promise<FailedJob | SetAsideJob>
  retry(): Promise<void>
  delete(): Promise<void>
}

const AT_ONCE = { jobs: 100, bytes: 4 * MB }
/** Of a listed job's data, its message and its stack. */
export const LISTED_BYTES = 20_000

export function listJobs<Set extends JobSet>(
  fleet: Fleet,
  set: Set,
  filter: Filter,
  most: number,
  bytesForEach = (_jobs: number): number => LISTED_BYTES,
): Promise<(Set extends FailedSet ? FailedJob : SetAsideJob)[]> {
  return OpenQueues.with(fleet, async (queues) => {
    const found: Entry[] = []
    for await (const entry of entries(fleet, queues, set, filter)) if (found.push(entry) >= most) break
    const mostBytes = bytesForEach(found.length)
    const described = await inBatches(found, (entry) => entry.describe(mostBytes))
    const others = filter.ids?.filter((id) => set === 'interrupted' && !found.some((entry) => entry.id === id)) ?? []
    return [...described, ...(await stillRetried(queues, { ...filter, ids: others }, mostBytes))] as never
  })
}

/** So that Redis is never held for long, and little is in memory at once. */
async function inBatches<Result>(all: Entry[], act: (entry: Entry) => Promise<Result>): Promise<Result[]> {
  const results: Promise<Result>[] = []
  let batch: Promise<Result>[] = []
  let bytes = 0
  for (const entry of all) {
    bytes += entry.bytes
    if (batch.push(act(entry)) < AT_ONCE.jobs && bytes < AT_ONCE.bytes) continue
    await Promise.all(batch)
    results.push(...batch)
    ;[batch, bytes] = [[], 0]
  }
  return Promise.all([...results, ...batch])
}

async function stillRetried(
  queues: OpenQueues,
  { queue, ids = [] }: Filter,
  mostBytes: number,
): Promise<SetAsideJob[]> {
  const found: SetAsideJob[] = []
  for (const address of ids.length > 0 ? await queues.registered(queue) : []) {
    const sets = await queues.open(address)
    for (const id of ids) {
      const job = await sets.head(id)
      const runs = job ? await sets.interruptedRuns(job) : []
      if (!job || runs.length === 0) continue
      const { data, isClipped } = await sets.texts(job, mostBytes)
      found.push({ queue: address.name, id, name: job.name, data, runs, isClipped })
    }
  }
  return found
}

/** `confirm` hears how many jobs there are before any is touched, and throws to call it off. */
export function changeJobs(
  fleet: Fleet,
  set: JobSet,
  act: 'retry' | 'delete',
  filter: Filter,
  confirm?: (jobs: number) => Promise<void>,
): Promise<JobOutcome[]> {
  return OpenQueues.with(fleet, async (queues) => {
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

    const outcomes = await inBatches(found, async ({ queue, id, name, [act]: change }): Promise<JobOutcome> => {
      const detail = await change().then(() => undefined, messageOf)
      return { queue, id, name, outcome: detail ? 'failed' : act === 'retry' ? 'retried' : 'deleted', detail }
    })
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

async function* entries(fleet: Fleet, queues: OpenQueues, set: JobSet, filter: Filter): AsyncGenerator<Entry> {
  const addresses = await queues.registered(filter.queue)
  const setAside = await listInterrupted(fleet.store)
  const ids = filter.ids && new Set(filter.ids)
  const isNamed = (job: { name: string }): boolean => filter.name === undefined || job.name === filter.name

  if (set === 'interrupted') {
    for (const named of setAside.slice(filter.skips)) {
      if ((filter.queue ?? named.queue.name) !== named.queue.name || (ids && !ids.has(named.id))) continue
      const job = await readInterrupted(fleet.store, named, 0)
      if (!job || !isNamed(job)) continue
      const sets = await queues.open(job.queue)
      const original = await sets.findSetAside(job)
      if (original) yield interruptedEntry(fleet, sets, job, original)
      else await removeInterrupted(fleet.store, job)
    }
    return
  }

  const keyOf = ({ queue: { prefix, name }, id }: InterruptedId): string => JSON.stringify([prefix, name, id])
  const listed = new Set(setAside.map(keyOf))
  for (const queue of addresses) {
    const sets = await queues.open(queue)
    for await (const job of ids ? [...ids].map((id) => sets.find(set, id)) : sets.jobs(set)) {
      if (!job || !isNamed(job)) continue
      if (!listed.has(keyOf({ queue, id: job.id })) || !(await sets.isSetAside(job))) yield failedEntry(sets, job)
    }
  }
}

function failedEntry(sets: QueueSets, job: JobHead): Entry {
  const { id, name, bytes } = job
  return {
    queue: sets.address.name,
    id,
    name,
    bytes,
    describe: (mostBytes) => sets.describe(job, mostBytes),
    retry: () => sets.retry(job),
    delete: () => sets.delete(job),
  }
}

/** `job` has neither its data nor its options. */
function interruptedEntry(
  { store }: Fleet,
  sets: QueueSets,
  job: InterruptedJob,
  original: JobHead | 'trimmed',
): Entry {
  const { id, name, isBare, setAsideAt, runs } = job
  const queue = job.queue.name
  return {
    queue,
    id,
    name,
    bytes: original === 'trimmed' ? AT_ONCE.bytes : original.bytes,
    async describe(mostBytes) {
      const read =
        isBare && original !== 'trimmed' ? sets.texts(original, mostBytes) : readInterrupted(store, job, mostBytes)
      const { data, isClipped } = (await read) ?? {}
      return { queue, id, name, data, setAsideAt, runs, isClipped }
    },
    async retry() {
      if (original !== 'trimmed') await sets.retry(original)
      else {
        const copy = await readInterrupted(store, job, Number.POSITIVE_INFINITY)
        if (!copy || copy.isBare)
          throw new Error('Its queue has removed it, and Redis had no space for a copy of its data.')
        await sets.addAgain(copy)
      }
      await removeInterrupted(store, job)
    },
    async delete() {
      if (original !== 'trimmed') await sets.deleteSetAside(original)
      await removeInterrupted(store, job)
    },
  }
}
