// `jobs:queues`
import { compareNames } from '../../../base/dyno-name.js'
import { clip, count } from '../../../base/text.js'
import { type KnownQueue, keyOfQueue, knownQueues, type QueueId } from '../../../core/fleet/queues.js'
import { type Fleet, look } from '../../../operator/fleet.js'
import { type NameRow, nameRows } from './names.js'
import { type DepthReading, type QueueWorker, readDepths, workersOf } from './read.js'
import { type QueueVerdict, total, verdictOf } from './verdict.js'

/** A queue with no worker and no jobs is listed for this long after it last had a worker. */
const RETIRED_MS = 86_400_000

/** Null stands for a figure that is not known. */
export interface QueueRow extends QueueVerdict {
  queue: string
  library: string
  prefix?: string
  waiting: number | null
  latencyMs: number | null
  /** The latency is at least that. */
  isLatencyLowerBound?: boolean
  delayed: number | null
  busy: number | null
  slots: number | null
  /** Those that wait for memory. They are not among `slots`. */
  throttledSlots?: number
  /** The dynos that work it. */
  workers: string[]
  /** Why figures are missing. */
  notes: string[]
  /** Only for the queue that was asked for. */
  names?: NameRow[]
}

export async function queueRows(fleet: Fleet, name?: string): Promise<QueueRow[]> {
  // Heroku's list of dynos says nothing about queues.
  const [snapshot, registered] = await Promise.all([
    look({ ...fleet, heroku: undefined, listDynos: undefined }),
    knownQueues(fleet.store),
  ])
  const isWanted = (id: QueueId): boolean => name === undefined || id.name === name
  const workers = await workersOf(fleet, snapshot, name === undefined ? [] : [name])
  const toRead = registered.filter((queue) => isWanted(queue.id) || !queue.isOnRedis)
  const unread = new Set(registered.filter((queue) => !toRead.includes(queue)).map(({ id }) => keyOfQueue(id)))
  const asked = new Map([...workers].filter(([key]) => !unread.has(key)))
  const readings = await readDepths(fleet, toRead, asked, name !== undefined)

  const known = new Map(registered.map((queue) => [keyOfQueue(queue.id), queue]))
  const allWorkers = [...workers.values()].flat()
  const ids = [
    ...registered.map(({ id }) => id),
    ...allWorkers,
    ...[...readings.values()].flatMap(({ depth }) => depth ?? []),
  ]
  const rows = [...new Map(ids.filter(isWanted).map((id) => [keyOfQueue(id), id]))].flatMap(([key, id]) => {
    const [own = [], reading = {}] = [workers.get(key), readings.get(key)]
    const row = rowOf(id, own, reading, known.get(key))
    const isNamesake = (other: QueueWorker): boolean =>
      other.name === id.name &&
      keyOfQueue(other) !== key &&
      own.some(({ processId }) => processId && processId === other.processId)
    if (allWorkers.some(isNamesake))
      row.notes.push('A process works two queues of this name, and counts their running and finished jobs together.')
    if (name !== undefined) return { ...row, names: nameRows(reading.depth, own) }
    const isUnused = row.state === 'no worker' && !row.waiting && !row.delayed
    return isUnused && (known.get(key)?.unseenMs ?? Number.POSITIVE_INFINITY) > RETIRED_MS ? [] : row
  })
  if (name !== undefined && rows.length === 0) {
    const names = [...new Set(ids.map((id) => id.name))].sort(compareNames)
    throw new Error(`No queue "${name}" is known. There are: ${clip(names.join(', '), 1500) || 'none'}.`)
  }
  return rows.sort((a, b) => compareNames(a.queue, b.queue))
}

function rowOf(id: QueueId, workers: QueueWorker[], reading: DepthReading, known: KnownQueue | undefined): QueueRow {
  const { depth, fault, hasOtherWorker } = reading
  const rates = workers.flatMap((one) => one.rates ?? [])
  const working = workers.some(({ takesJobs }) => takesJobs) || hasOtherWorker
  const verdict = verdictOf({
    depth,
    workers: working ? 'working' : workers.length > 0 ? 'quiet' : 'none',
    rates: rates.length === workers.length && !hasOtherWorker && id.library !== 'sidekiq' ? rates : undefined,
  })
  const hasSlots = !hasOtherWorker && workers.every(({ slots }) => slots !== undefined)
  /** A slot counts if it runs one of the queue's jobs, or could take one now. */
  const slotsOf = ({ busy = 0, slots = 0, busyElsewhere = 0, takesJobs }: QueueWorker): number =>
    takesJobs ? Math.max(busy, slots - busyElsewhere) : busy
  const throttledSlots = total(workers, (one) => one.throttledSlots ?? 0)
  const notes = [
    throttledSlots > 0 ? `It has ${count(throttledSlots, 'more slot')} waiting for memory. See jobs:size.` : undefined,
    fault ?? (depth ? undefined : whyUnread(id, workers, known)),
    hasOtherWorker ? 'Its workers have no guard, so their slots and rates are not known.' : undefined,
    workers.find(({ gap }) => gap)?.gap,
    known?.elsewhere.length
      ? `Workers use this name in ${known.elsewhere.length + 1} Redis databases. Waiting and latency are those of the one with the oldest job.`
      : undefined,
    depth?.waiting && workers.some((one) => one.busyElsewhere)
      ? 'Other queues are using slots that it shares.'
      : undefined,
  ]
  return {
    queue: id.name,
    library: id.library,
    prefix: id.prefix,
    waiting: depth?.waiting ?? null,
    latencyMs: depth?.latencyMs ?? null,
    isLatencyLowerBound: depth?.isLowerBound,
    delayed: depth?.delayed ?? null,
    busy: hasSlots ? total(workers, ({ busy = 0 }) => busy) : (depth?.active ?? null),
    slots: hasSlots ? total(workers, slotsOf) : null,
    throttledSlots: throttledSlots || undefined,
    ...verdict,
    workers: [...new Set(workers.map(({ dyno }) => dyno))].sort(compareNames),
    notes: notes.flatMap((note) => note ?? []),
  }
}

function whyUnread({ library }: QueueId, workers: QueueWorker[], known: KnownQueue | undefined): string {
  if (!workers.some(({ rates }) => rates))
    return 'A queue on Postgres is read through a guarded worker, and none that can read it is running.'
  const isOurs = known || ['bullmq', 'bull', 'bee-queue', 'pg-boss', 'graphile-worker'].includes(library)
  return isOurs
    ? 'Its worker could not read it in time. Check that its database answers.'
    : "Its adapter is the app's own, so its size is not known."
}
