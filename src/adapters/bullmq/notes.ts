// What we remember about a job is kept in fields of its own hash, so that it goes wherever the job goes.
import { parseObject } from '../../base/text.js'
import type { QueueAddress } from '../../core/fleet/queues.js'
import type { InterruptedRun } from '../../core/jobs/attached.js'
import { serverOf } from '../clients.js'
import { type Connected, clientOf, type Job, runScript } from './internals.js'

export const NOTES = 'heroku-jobs:v1:notes'
export const FAILURES = 'heroku-jobs:v1:failures'
const LOST_LOCK = 'heroku-jobs:v1:lost-lock'
/** The job's next run copies it into the notes. */
const LOST_LOCK_MS = 86_400_000

export interface Notes {
  runs: InterruptedRun[]
  /** BullMQ's stall count when these notes were written. It has no reset. */
  stalls: number
  /** Where the last run started, whether it ran alone, and which of the job's starts it was. A hand-back removes it. */
  started?: { dyno: string; alone: boolean; process?: string; isLastTry?: boolean; nth?: number }
  /** A restart for memory has interrupted it, and none may do so again. */
  wasCut?: boolean
  /** It was waiting for the process to empty, so a kill at that time interrupted no run. */
  waiting?: boolean
  /** When it first had to come back later for its last try. */
  waitsSince?: number
  wasSetAside?: boolean
  /** A stored child in a flow may have been set aside as a delayed job. It fails at this time. */
  parkedUntil?: number
}

export interface Failures {
  firstAt: number
  lastAt: number
  /** The job's counts when the last of them began. */
  attempts?: number
  stalls?: number
}

interface Fields {
  [NOTES]: Notes
  [FAILURES]: Failures
  /** A stored job may have it here. */
  [lostLock: `${typeof LOST_LOCK}:${number}`]: LostLock
}

interface LostLock {
  dyno: string
}

export async function readField<Name extends keyof Fields>(
  queue: Connected,
  id: string,
  name: Name,
): Promise<Fields[Name] | undefined> {
  return parseObject(await (await clientOf(queue))?.hget(queue.toKey(id), name))
}

// A write to a job that is gone would make its hash anew, and BullMQ then drops every later job with that id. So each
// write is a script that looks first. A slot keeps its token from job to job, so the start time tells runs apart.
export const UNLESS_OURS = `
if redis.call('GET', KEYS[2]) ~= ARGV[1] or redis.call('HGET', KEYS[1], 'processedOn') ~= ARGV[2] then return 0 end`

const WRITE = `${UNLESS_OURS}
redis.call('HSET', KEYS[1], ARGV[3], ARGV[4])
return 1`

const NOTE_FAILURE = `${UNLESS_OURS}
local earlier = ARGV[4] ~= '0' and redis.call('HGET', KEYS[1], '${FAILURES}') or ''
local firstAt = string.match(earlier, '"firstAt":(%d+)') or ARGV[3]
local form = '{"firstAt":%s,"lastAt":%s,"attempts":%s,"stalls":%s}'
redis.call('HSET', KEYS[1], '${FAILURES}', form:format(firstAt, unpack(ARGV, 3)))
return 1`

const END_PARKING = `
if not string.find(redis.call('HGET', KEYS[1], '${NOTES}') or '', '"parkedUntil":', 1, true) then return 0 end
return redis.call('HSET', KEYS[1], '${NOTES}', ARGV[1])`

/** For a script that starts with `UNLESS_OURS`. Its own keys and values are the third and later ones. */
export async function whileOurs(
  queue: Connected,
  { id = '', processedOn }: Job,
  token: string,
  lua: string,
  names: string[],
  ...values: string[]
): Promise<boolean> {
  const keys = [id, `${id}:lock`, ...names].map((name) => queue.toKey(name))
  return (await runScript(queue, lua, keys, token, String(processedOn), ...values)) === 1
}

/** False if this run no longer holds the job. */
export function writeNotes(queue: Connected, job: Job, token: string, notes: Notes): Promise<boolean> {
  return whileOurs(queue, job, token, WRITE, [], NOTES, JSON.stringify(notes))
}

export function noteFailure(queue: Connected, job: Job, token: string): Promise<boolean> {
  const values = [Date.now(), job.attemptsMade, job.stalledCounter ?? 0].map(String)
  return whileOurs(queue, job, token, NOTE_FAILURE, [], ...values)
}

/** BullMQ cannot record every failure, such as `throw undefined`. That run ends in this stall, and uses no attempt. */
export async function hasFailedUnrecorded(queue: Connected, job: Job, stall: number | undefined): Promise<boolean> {
  const failures = await readField(queue, job.id ?? '', FAILURES).catch(() => undefined)
  return failures?.attempts === job.attemptsMade && failures.stalls === stall
}

/** A job that was fetched and never ran has not used a start, which `maxStartedAttempts` and the app may count. */
export function uncountStart(queue: Connected, job: Job, token: string): Promise<boolean> {
  return whileOurs(queue, job, token, WRITE, [], 'ats', String(job.attemptsStarted - 1))
}

/** A job that we have set aside as a delayed one is ours with no lock. Its next run then fails it. */
export async function endParking(queue: Connected, { id = '', stalledCounter: stalls }: Job): Promise<void> {
  await runScript(queue, END_PARKING, [queue.toKey(id)], JSON.stringify({ runs: [], stalls, parkedUntil: 1 }))
}

/** The job is no longer ours, so this goes to a key of our own. `stall` is its stall count when the run began. */
export async function writeLostLock(queue: Connected, job: Job, stall: number, lost: LostLock): Promise<void> {
  const lua = `return redis.call('SET', KEYS[1], ARGV[1], 'PX', ${LOST_LOCK_MS})`
  await runScript(queue, lua, [lostLockKey(queue, job, stall)], JSON.stringify(lost))
}

export async function readLostLock(queue: Connected, job: Job, stall: number): Promise<LostLock | undefined> {
  const stored = await readField(queue, job.id ?? '', `${LOST_LOCK}:${stall}`)
  return stored ?? parseObject(await (await clientOf(queue))?.get(lostLockKey(queue, job, stall)))
}

/** A later job with the same id has another timestamp. */
function lostLockKey(queue: Connected, { id = '', timestamp }: Job, stall: number): string {
  return `${LOST_LOCK}:${queue.toKey(id)}:${timestamp}:${stall}`
}

export async function queueAddressOf(queue: Connected): Promise<QueueAddress> {
  const client = await clientOf(queue)
  return {
    library: client ? 'bullmq' : 'bullmq on Postgres',
    name: queue.name,
    prefix: queue.opts.prefix ?? 'bull',
    redis: serverOf(client),
  }
}

/** How a job that we set aside is told from a dead one. */
export const SET_ASIDE = 'heroku-jobs set this job aside'
