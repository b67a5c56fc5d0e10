// Who is running: each guarded process writes a record of itself on every beat.
import type { Named as Names } from '../../base/dyno-name.js'
import { formatDuration, parseObject } from '../../base/text.js'
import type { Answer } from '../../redis/answers.js'
import { script, subscriberCounts } from '../../redis/script.js'
import type { Store } from '../../redis/store.js'
import type { FetchHold, State } from '../process/state.js'
import type { Cause, LiveOrder } from './orders.js'
import type { QueueSlots } from './queues.js'

export const BEAT_MS = 5000
/** A connected process that has missed three beats has a blocked event loop. */
const UNRESPONSIVE_MS = 3 * BEAT_MS
/** A process with no connection is listed this long, in case it is only reconnecting. */
export const DISCONNECTED_MS = 4 * BEAT_MS
/** Where Redis cannot tell a blocked process from a dead one, it counts as blocked for this long. */
const SILENT_MS = 300_000
export const KEPT_MS = 3_600_000

export interface RunningJob {
  name: string
  id?: string
  queue?: string
  ageMs: number
  isRequest?: boolean
  /** No restart for memory may interrupt this run. */
  mustFinish?: boolean
  /** The app's options forbid a second run. */
  runsOnce?: boolean
  /** Its checkpoint's. A long one is the start of its JSON. */
  cursor?: unknown
}

/** A cursor may be a secret, such as a page token. Only an operator who asks is shown it. */
export function withoutCursor({ cursor, ...job }: RunningJob): RunningJob {
  return job
}

/** A worker whose slots are all held far longer than those jobs usually take. */
export interface FullWorker {
  queue?: string
  slots: number
  /** Since a job last started in it, or saved a cursor. */
  heldMs: number
  /** Of its oldest job. */
  name: string
  /** Undefined where none of that name has finished in the process. */
  usualMs?: number
}

/** Some of a process's slots wait for memory. */
export interface Throttled {
  /** "3 of 10 slots: export needs about 120 MB" */
  reason: string
  job: Pick<RunningJob, 'name' | 'queue'>
  needBytes: number
  busy: number
  slots: number
}

export interface ProcessRecord {
  id: string
  dyno: string
  type: string
  /** One boot of the dyno. Orders and locks are addressed to it. */
  boot: string
  /** False where the boot is only a host name, which a replacement may share. */
  bootIsExact: boolean
  /** The dyno's first process. It tells two boots apart even if Heroku gives both the same id. */
  origin?: string
  /** These seven are the platform's: see `Recorded`. */
  onHeroku: boolean
  platform?: string
  app?: string
  alias?: Names['alias']
  isRenamed?: boolean
  isOneOff?: boolean
  usesApi?: boolean
  pid: number
  ppid: number
  release?: string
  startedAt: number
  state: State
  /** Why it takes no jobs. */
  holds?: FetchHold[]
  throttled?: Throttled
  /** False until its servers listen. */
  ready: boolean
  /** It takes no jobs and has none. Requests do not count. */
  idle: boolean
  /** Set where it may have jobs that it cannot see. It is then never `idle` or `quiet`. Each reason has its fix. */
  unseen?: { reasons: string[]; restIsIdle: boolean }
  /** The orders that it has carried out. */
  obeys: string[]
  busy: number
  concurrency: number
  /** How many its manager runs. */
  processes?: number
  /** The oldest few. */
  jobs: RunningJob[]
  /** When its oldest job started, or else when this was written, by its machine's clock. */
  jobsSince?: number
  hasJobThatMustFinish?: boolean
  fullWorkers?: FullWorker[]
  /** Of its first few queues. */
  slots?: QueueSlots[]
  /** What is guarded, such as `bullmq:mail` or `http`. */
  guards: string[]
  restartsInPlace?: boolean
  /** Why it has no subscription, if it has none. Its absence from its channel then says nothing. */
  whyUnsubscribed?: string
  takesJobs: boolean
  servesRequests: boolean
  rssBytes: number
  bootBytes: number
  /** The part of `rssBytes` that its siblings hold too. */
  sharedBytes?: number
  /** The whole dyno, with processes that have no guard where they can be seen. */
  dynoBytes?: number
  /** Set where V8's heap limit comes before MAX_RSS, with the limit that would fit. */
  smallHeap?: { limitBytes: number; fittingBytes: number }
  limitBytes?: number
  quotaBytes?: number
  /** Wrong settings, each with its fix. */
  problems: string[]
  /** Those of `problems` that may be as the user meant. */
  doubts?: string[]
  /** What is wrong with the way that it is deployed. */
  warnings?: { check: string; detail: string; fix: string }[]
  /** What its queue libraries cannot do. */
  limits: string[]
  /** Those of `limits` that another release or set-up would lift. */
  gaps?: string[]
}

/** There is no job left that a drain could wait for. */
export function hasDrained({ idle, unseen }: Pick<ProcessRecord, 'idle' | 'unseen'>): boolean {
  return unseen?.restIsIdle ?? idle
}

export interface ListedProcess extends ProcessRecord {
  beatAt: number
  health: 'ok' | 'unresponsive' | 'disconnected'
}

type Named = Pick<ProcessRecord, 'id' | 'dyno' | 'type' | 'boot'>

export interface Beat {
  /** A hold that matches the process comes as a drain. */
  orders: LiveOrder[]
  siblings: ProcessRecord[]
  /** The origins whose restart Heroku has accepted. */
  called: string[]
}

const LEAVE = script<null>(`
local processes, beats, members, ended, orders, called = unpack(KEYS)
redis.call('HDEL', processes, ARGV[1])
redis.call('ZREM', beats, ARGV[1])
redis.call('SREM', members, ARGV[1])
if ARGV[3] ~= '' and redis.call('SCARD', members) == 0 then
  redis.call('SET', ended, now, 'PX', ARGV[4])
  if ARGV[3] == 'for good' then
    redis.call('DEL', called)
    if redis.call('HEXISTS', orders, 'quiet') == 0 then redis.call('DEL', orders) end
  end
end
publish(ARGV[2], cjson.encode({ left = ARGV[1] }))
`)

/**
 * A process that leaves by itself says `how`. If it is its boot's last, the time is kept, to tell its log lines from its
 * replacement's. `for good` also drops what only a next process of the same boot would need.
 */
export async function leave(store: Store, { id, boot, dyno }: Named, how?: 'for now' | 'for good'): Promise<void> {
  const { keys } = store
  const names = [keys.processes, keys.beats, keys.members(boot), keys.ended(dyno), keys.orders(boot), keys.called(boot)]
  await LEAVE(store, names, id, keys.channels.changes, how ?? '', KEPT_MS)
}

export async function lastEnded(store: Store, dyno: string): Promise<number> {
  return Number(await store.redis.get(store.keys.ended(dyno)))
}

/** Within the last hour. */
export async function hasHadGuard(store: Store, type: string): Promise<boolean> {
  return (await store.redis.exists(store.keys.dynos(type))) === 1
}

const LIST = script<[number, string[]]>(`return { now, redis.call('HVALS', KEYS[1]) }`)

export async function listProcesses(store: Store): Promise<ListedProcess[]> {
  const [now, values] = await LIST(store, [store.keys.processes])
  const records = values.flatMap((json) => parseObject<ListedProcess>(json) ?? []).filter((record) => record.id)
  if (records.length === 0) return []
  const presences = await areConnected(store, records)
  for (const [index, record] of records.entries()) record.health = healthOf(record, presences[index], now, records)
  await Promise.all(records.filter((record) => isGone(record, now)).map((record) => leave(store, record)))
  return records.filter((record) => !isGone(record, now))
}

export function healthOf(
  { dyno, boot, startedAt, beatAt }: ListedProcess,
  isConnected: Answer | undefined,
  now: number,
  all: ProcessRecord[],
): ListedProcess['health'] {
  if (isConnected === 'no') return 'disconnected'
  if (now - beatAt <= UNRESPONSIVE_MS) return 'ok'
  const isSuperseded = all.some((other) => other.dyno === dyno && other.boot !== boot && other.startedAt > startedAt)
  return isConnected === 'unknown' && (now - beatAt > SILENT_MS || isSuperseded) ? 'disconnected' : 'unresponsive'
}

export function isGone({ health, state, beatAt }: ListedProcess, now: number): boolean {
  return health === 'disconnected' && (state === 'stopping' || now - beatAt > DISCONNECTED_MS)
}

type Subscriber = Pick<ProcessRecord, 'id' | 'whyUnsubscribed'>

/** Each process subscribes to a channel of its own, so Redis says yes also for one whose event loop is blocked. */
export async function areConnected(store: Store, processes: Subscriber[]): Promise<Answer[]> {
  const channels = processes.map(({ id }) => store.keys.channels.process(id))
  const counts = await subscriberCounts(store, channels)
  return processes.map(({ whyUnsubscribed }, index) => {
    if (counts?.[index]) return 'yes'
    return !counts || whyUnsubscribed || store.refusal ? 'unknown' : 'no'
  })
}

interface Started {
  id: string
  origin?: string
}

/** A process with no origin stands for itself. */
export function originOf({ origin, id }: Started): string {
  return origin ?? id
}

export function originsOf(processes: Started[]): string[] {
  return [...new Set(processes.map(originOf))]
}

// Jobs that a memory restart waits for, and those that it has interrupted, where the queue cannot record that.

export const NAMED_JOBS = 5

const WHY_WAIT = {
  room: 'The dyno still has free memory, so no job is interrupted.',
  noHurry: 'The restart is not urgent, so no job is interrupted.',
  cutBefore: 'A running job has been interrupted before, and may not be again.',
  runsOnce: 'A job that must not run twice is running.',
}

export interface AwaitedJobs {
  jobs: RunningJob[]
  why: keyof typeof WHY_WAIT
}

/** `meanwhile` starts a sentence, as in "It keeps working". */
export function putOffMessage(dyno: string, cause: Cause, { jobs, why }: AwaitedJobs, meanwhile: string): string {
  const which = namesOf(jobs) || 'the jobs of a process that does not answer'
  return `${dyno} ${cause.text}. ${WHY_WAIT[why]} ${meanwhile} while it waits for ${which}.`
}

export function namesOf(jobs: RunningJob[]): string {
  const named = jobs.slice(0, NAMED_JOBS)
  const names = named.map(({ name, id, ageMs }) => `"${name}" (${id ? `${id}, ` : ''}${formatDuration(ageMs)})`)
  return `${names.join(', ')}${jobs.length > named.length ? ` and ${jobs.length - named.length} more` : ''}`
}
