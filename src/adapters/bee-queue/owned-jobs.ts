// Bee-Queue has no locks: a job that has stalled and runs elsewhere looks just like one of ours. Two things tell them
// apart. A job cannot stall while we renew it more often than the stall interval. And a guarded worker that takes it
// over, as after a check with a shorter interval, writes its name to a key of ours.
import { randomUUID } from 'node:crypto'
import { Chain, type Link } from '../../base/chain.js'
import { cancel, every, ignore, steadyNow } from '../../base/time.js'
import { type Closable, disconnect, duplicateOf, type RoutedClient, Spare, wasClosed } from '../clients.js'
import type { ENDED_AT } from '../depth/on-redis.js'

/** One call renews all the jobs that are running at that moment, so most short jobs cost none. */
const RENEW_MS = 200
const OWNER = 'heroku-jobs:v1:owner:'

const RENEW = `
local stalling, base, ms = KEYS[1], ARGV[1], ARGV[2]
for i = 3, #ARGV, 3 do
  local id, name, isNew = ARGV[i], ARGV[i + 1], ARGV[i + 2] == 'true'
  if isNew or redis.call('GET', base .. id) == name then
    redis.call('SET', base .. id, name, 'PX', ms)
    redis.call('SREM', stalling, id)
  end
end`

const MOVE_TO_HEAD = `
local active, stalling, waiting, jobs, owner = unpack(KEYS)
local id, name, text = unpack(ARGV)
if name ~= '' and redis.call('GET', owner) ~= name then return 0 end
if redis.call('HEXISTS', jobs, id) == 0 or redis.call('LREM', active, 0, id) == 0 then return 0 end
redis.call('SREM', stalling, id)
redis.call('DEL', owner)
if text ~= '' then redis.call('HSET', jobs, id, text) end
return redis.call('RPUSH', waiting, id)`

const MAY_BE_OURS = `
local active, owner = unpack(KEYS)
local id, name = unpack(ARGV)
if name ~= '' and (redis.call('GET', owner) or name) ~= name then return 0 end
for _, one in ipairs(redis.call('LRANGE', active, 0, -1)) do
  if one == id then return 1 end
end
return 0`

export interface Claim extends Link<Claim> {
  job: Job
  /** When we last sent what keeps it from stalling. It stands still once we may have lost the job. */
  renewedAt: number
  /** Set once it is written. */
  name?: string
  /** A hand-back has found that it may not be ours. */
  isLost?: boolean
}

export class OwnedJobs {
  /** Those that Bee-Queue still waits for. */
  readonly #running = new Chain<Claim>()
  readonly #spare: Spare<Client>
  #timer: NodeJS.Timeout | undefined

  constructor(private readonly queue: Queue) {
    this.#spare = new Spare(async () => duplicateOf(queue.client) ?? queue.client, disconnect)
  }

  add(job: Job): Claim {
    const claim = { job, renewedAt: steadyNow(), before: undefined, after: undefined }
    this.#running.add(claim)
    this.#timer ??= every(Math.min(RENEW_MS, this.queue.settings.stallInterval / 4), () => {
      if (this.#running.size > 0) return void this.renew([...this.#running]).catch(ignore)
      cancel(this.#timer)
      this.#timer = undefined
    })
    return claim
  }

  stopRenewing(claim: Claim): void {
    this.#running.delete(claim)
  }

  /** False unless the job is known to be ours. One with no claim has only just been fetched. */
  async moveToHead(job: Job, claim?: Claim, trace?: string): Promise<boolean> {
    if (claim && !this.isOurs(claim)) return false
    const keys = ['active', 'stalling', 'waiting', 'jobs', OWNER + job.id].map((name) => this.queue.toKey(name))
    const text = trace ? await this.#withTrace(job, trace) : ''
    return (await this.#evaluate(MOVE_TO_HEAD, keys.length, ...keys, job.id, claim?.name ?? '', text)) !== 0
  }

  /** For a result, which Bee-Queue would record whoever has the job. `act` gets a queue that works even if ours is closed. */
  unlessTaken({ job, name = '' }: Claim, act: (queue: Queue) => Promise<unknown>): Promise<unknown> {
    const keys = ['active', OWNER + job.id].map((key) => this.queue.toKey(key))
    return this.#using(async (client) => {
      if ((await evaluate(client, MAY_BE_OURS, keys.length, ...keys, job.id, name)) !== 1)
        throw new Error('it has stalled, and may be running elsewhere')
      return act(Object.create(this.queue, { client: { value: client }, _isClosed: { value: false } }))
    })
  }

  /** From the stored text, since the app may have changed the job's data in memory. */
  async #withTrace({ id }: Job, trace: string): Promise<string> {
    const text = await this.#evaluate("return redis.call('HGET', KEYS[1], ARGV[1])", 1, this.queue.toKey('jobs'), id)
    const stored = JSON.parse(String(text)) as Job | null
    stored?.options.stacktraces.unshift(trace)
    return JSON.stringify(stored)
  }

  isOurs({ renewedAt }: Claim): boolean {
    return steadyNow() - renewedAt < this.queue.settings.stallInterval
  }

  async renew(all: Claim[]): Promise<void> {
    const { queue } = this
    const sentAt = steadyNow()
    const claims = all.filter((claim) => this.isOurs(claim))
    if (claims.length === 0) return
    const values = claims.flatMap((claim) => {
      const isNew = claim.name === undefined
      claim.name ??= randomUUID()
      return [claim.job.id, claim.name, String(isNew)]
    })
    const lastsMs = Math.ceil(2 * queue.settings.stallInterval)
    await this.#evaluate(RENEW, 1, queue.toKey('stalling'), queue.toKey(OWNER), lastsMs, ...values)
    for (const claim of claims) if (this.isOurs(claim)) claim.renewedAt = sentAt
  }

  #evaluate(...all: unknown[]): Promise<unknown> {
    return this.#using((client) => evaluate(client, ...all))
  }

  #using<Result>(act: (client: Client) => Promise<Result>): Promise<Result> {
    const { client } = this.queue
    return wasClosed(client) ? this.#spare.use(act) : act(client)
  }
}

// The parts of Bee-Queue 1 and 2 that we rely on, some of them private.

export interface Job {
  id: string
  options: { stacktraces: unknown[]; timestamp: number; delay?: number; retries?: number; [ENDED_AT]?: number }
}

export interface Client extends RoutedClient, Closable {
  /** These three are node_redis's. */
  connection_options?: { host?: string; port?: number }
  auth_pass?: string
  selected_db?: number
  eval(all: unknown[], done: (error: Error | null, result: unknown) => void): void
  del(key: string, done: (error: Error | null) => void): void
}

export interface Queue {
  name: string
  /** Bee-Queue's word for closed. */
  paused: boolean
  concurrency?: number
  activeJobs: Set<Promise<unknown>>
  handler(job: Job): Promise<unknown>
  settings: { stallInterval: number }
  client: Client
  ready(): Promise<unknown>
  toKey(name: string): string
  _getNextJob(): Promise<Job | null | undefined>
  _runJob(job: Job): Promise<unknown>
  _finishJob(error: unknown, data: unknown, job: Job): Promise<unknown>
  emit(event: 'failed', job: Job, error: Error): unknown
  close(timeoutMs: number): Promise<void>
}

export function evaluate(client: Client, ...all: unknown[]): Promise<unknown> {
  return new Promise((resolve, reject) =>
    client.eval(all, (error, result) => (error ? reject(error) : resolve(result))),
  )
}
