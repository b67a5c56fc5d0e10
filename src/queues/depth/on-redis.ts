// The depth of a BullMQ, Bull or Bee-Queue queue, for a worker or for a command.
import { type QueueDepth, type QueueId, WINDOWS_MS } from '../../fleet/queue-reports.js'
import { addedSince, candidatesOf, countsByName, type Sample, sampleOfBee, sampleOfHash } from './samples.js'
import {
  type Band,
  type BeeSample,
  EVENTS,
  EVENTS_PAGE,
  type EventsReply,
  type HashSample,
  SAMPLE,
  type SampleReply,
} from './script.js'

/** Runs a script that takes one key. */
export type Evaluate = (script: string, key: string, ...values: string[]) => Promise<unknown>

/** Into how many parts the samples divide a queue, at least. */
const PARTS = { usually: 20, forNames: 800 }
/** BullMQ keeps 10,000 events by default. Fewer are read for a job that gives a time of its own. */
const MOST_EVENTS = { toCheck: 2000, toFind: 12_000 }
const MOST_LOOKED_UP = 200

export async function depthOnRedis(evaluate: Evaluate, id: QueueId, withNames = false): Promise<QueueDepth> {
  const { library, name, prefix } = id
  const base = `${prefix}:${name}:`
  const parts = withNames ? PARTS.forNames : PARTS.usually
  const reply = (await evaluate(SAMPLE, `${base}id`, base, library, String(parts))) as SampleReply
  const [now, isPaused, isPartial, active, failed, [delayed, due, firstDueAt, dueInLong, dueInShort], stored] = reply
  const bands = stored.map(([size, samples]): Band<Sample> => {
    const read = (one: unknown): Sample | Sample[] =>
      library === 'bee-queue'
        ? sampleOfBee(one as BeeSample, name)
        : sampleOfHash((one as unknown[]).map(asText) as HashSample, library)
    return [size, samples.flatMap(read)]
  })

  const candidates = bands.map(candidatesOf)
  const sureAt = Math.min(
    now,
    firstDueAt,
    ...candidates.flatMap(({ sure }) => sure.map(({ readyAt = now }) => readyAt)),
  )
  // Only a job that could change the answer by much is looked up.
  const marginMs = Math.max(500, (now - sureAt) / 20)
  const unsure = candidates.flatMap((one) => one.unsure).filter(({ earliestAt }) => earliestAt < sureAt - marginMs)
  const times =
    library === 'bullmq' && unsure.length > 0
      ? await timesFromEvents(evaluate, `${base}events`, unsure.slice(0, MOST_LOOKED_UP))
      : unsure.map(({ readyAt }) => ({ at: readyAt ?? now, isLatest: readyAt === undefined }))
  const [oldest] = [{ at: sureAt, isLatest: false }, ...times].sort((a, b) => a.at - b.at)

  return {
    library,
    name,
    prefix,
    waiting: bands.reduce((sum, [size]) => sum + size, due),
    latencyMs: Math.round(now - (oldest?.at ?? now)),
    isLowerBound: isPartial === 1 || oldest?.isLatest || undefined,
    delayed,
    failed,
    active,
    isPaused: isPaused === 1,
    newlyWaiting: {
      long: dueInLong + addedSince(now - WINDOWS_MS.long, bands),
      short: dueInShort + addedSince(now - WINDOWS_MS.short, bands),
    },
    waitingByName: withNames ? countsByName(bands) : undefined,
  }
}

/** An app's client may be set to return buffers. */
function asText(field: unknown): unknown {
  return Buffer.isBuffer(field) ? field.toString() : field
}

/** `isLatest` means that the job became ready at this time or earlier. */
interface ReadyTime {
  at: number
  isLatest: boolean
}

/** BullMQ stores no time for a job's return to its queue, but it adds an event for it. */
async function timesFromEvents(evaluate: Evaluate, key: string, jobs: Sample[]): Promise<ReadyTime[]> {
  const timeOf = (eventId: string): number => Number.parseInt(eventId, 10)
  const waits = new Map<string | undefined, { at: number; wasDelayed: boolean; dueAt?: number }>()
  const isOpen = ({ id }: Sample): boolean => {
    const wait = waits.get(id)
    return !wait || (wait.wasDelayed && wait.dueAt === undefined)
  }
  let from = '+'
  let readBackTo = Number.POSITIVE_INFINITY
  for (let read = 0; ; read += EVENTS_PAGE) {
    const open = jobs.filter(
      (job) =>
        isOpen(job) && job.earliestAt < readBackTo && read < MOST_EVENTS[job.trust === 'likely' ? 'toCheck' : 'toFind'],
    )
    if (open.length === 0) break
    const [count, oldestId, found] = (await evaluate(
      EVENTS,
      key,
      from,
      ...open.map(({ id = '' }) => id),
    )) as EventsReply
    for (const [id, eventId, event, detail] of found) {
      const wait = waits.get(id)
      if (!wait && event === 'waiting') waits.set(id, { at: timeOf(eventId), wasDelayed: detail === 'delayed' })
      else if (wait?.wasDelayed && event === 'delayed') wait.dueAt ??= Number(detail) || wait.at
    }
    if (count > 0) [from, readBackTo] = [oldestId, timeOf(oldestId)]
    if (count < EVENTS_PAGE) break
  }
  return jobs.map(({ id, readyAt = Number.POSITIVE_INFINITY, earliestAt, trust }) => {
    const wait = waits.get(id)
    // With no worker free, a delayed job is moved some time after it is due.
    if (wait) return { at: Math.min(wait.at, wait.dueAt ?? (trust === 'likely' ? readyAt : wait.at)), isLatest: false }
    const latestAt = Math.max(readBackTo, earliestAt)
    return { at: Math.min(readyAt, latestAt), isLatest: trust !== 'likely' && latestAt < readyAt }
  })
}
