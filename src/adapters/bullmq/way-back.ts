// Returns a job that this worker holds to its queue, on either back end, and also once the app has closed the worker.
import { ignore, tryWithin } from '../../base/time.js'
import type { Interruption } from '../../core/jobs/job.js'
import { Spare, type Using, whileOpen } from '../clients.js'
import { traceOf, wasInterruptedForMemory } from '../traces.js'
import { clientOf, type Job, jobTableOf, type PostgresBackend, type Worker } from './internals.js'
import { type Notes, noteFailure, UNLESS_OURS, uncountStart, whileOurs } from './notes.js'

/**
 * For 5.0 to 5.40, whose keys are settled. Their own script for this is private, reports no failure in the early
 * ones, and at first worked only under a rate limit.
 */
const MOVE_TO_HEAD = `${UNLESS_OURS}
local job, lock, active, stalled, meta, wait, paused, prioritized, marker, events = unpack(KEYS)
local id = ARGV[3]
if redis.call('LREM', active, 1, id) == 0 then return 0 end
redis.call('DEL', lock)
redis.call('SREM', stalled, id)
local isPaused = redis.call('HEXISTS', meta, 'paused') == 1
local priority = tonumber(redis.call('HGET', job, 'priority')) or 0
if priority > 0 then redis.call('ZADD', prioritized, priority * 0x100000000, id)
else redis.call('RPUSH', isPaused and paused or wait, id) end
if not isPaused then redis.call('ZADD', marker, 0, '0') end
redis.call('XADD', events, '*', 'event', 'waiting', 'jobId', id, 'prev', 'active')
return 1`

const SETS = ['active', 'stalled', 'meta', 'wait', 'paused', 'prioritized', 'marker', 'events']

/** The next stall check, by any worker, returns the job. The stall that it counts is taken off beforehand. */
const LEAVE_ACTIVE = `${UNLESS_OURS}
redis.call('DEL', KEYS[2], KEYS[4])
redis.call('SADD', KEYS[3], ARGV[3])
redis.call('HINCRBY', KEYS[1], 'stc', -1)
return 1`

const RENEW = `${UNLESS_OURS}
return redis.call('PEXPIRE', KEYS[2], ARGV[3])`

export class WayBack {
  readonly #onPostgres: OnPostgres | undefined
  #hasLeftOneActive = false

  constructor(
    private readonly worker: Worker,
    isOnRedis: boolean,
    private readonly isQuiet: () => boolean,
  ) {
    this.#onPostgres = isOnRedis ? undefined : new OnPostgres(worker)
    const { moveStalledJobsToWait } = worker
    // Our own check would put such a job in the queue while we take none.
    if (moveStalledJobsToWait)
      worker.moveStalledJobsToWait = async () =>
        this.#hasLeftOneActive && this.isQuiet() ? undefined : moveStalledJobsToWait.call(worker)
  }

  /**
   * With `keepLastIfActive`, BullMQ keeps a newer duplicate only while the job is active, and drops it while the job
   * waits. So such a job stays active, with no lock, until a worker's stall check takes it.
   */
  staysActive({ opts }: Job): boolean {
    const { deduplication } = opts as { deduplication?: { keepLastIfActive?: boolean } }
    return deduplication?.keepLastIfActive === true && !this.worker.opts.skipStalledCheck
  }

  /** Rejects unless the job was ours. `note` stores why it was interrupted, on Redis. */
  async handBack(job: Job, token: string, why: Interruption, note?: () => Promise<unknown>): Promise<void> {
    // After a sandbox's crash, this worker takes it again at once.
    const staysActive = this.staysActive(job) && !why.hasCrashed
    this.#hasLeftOneActive ||= staysActive
    const isBack = this.#onPostgres
      ? await this.#onPostgres.handBack(job, token, why, staysActive)
      : await this.#whileOpen(async () => {
          await (why.isUncounted ? uncountStart(this.worker, job, token) : note?.())
          return this.#move(job, token, staysActive)
        })
    if (!isBack) throw new Error('it has lost its lock')
  }

  /** For a job that was fetched and never started. */
  putBack(job: Job, token: string): Promise<void> {
    return this.handBack(job, token, { isUncounted: true })
  }

  /** Rejects unless the job was ours. */
  async fail(job: Job, token: string, error: Error): Promise<void> {
    const isOurs = this.#onPostgres
      ? await this.#onPostgres.fail(job, token, error)
      : await this.#whileOpen(async () => {
          if (!(await noteFailure(this.worker, job, token))) return false
          await job.moveToFailed(error, token)
          return true
        })
    if (!isOurs) throw new Error('it has lost its lock')
  }

  renew(job: Job, token: string): Promise<unknown> {
    const { worker } = this
    return (
      this.#onPostgres?.renew(job, token) ??
      this.#whileOpen(() => whileOurs(worker, job, token, RENEW, [], String(worker.opts.lockDuration)))
    )
  }

  onResume(): void {
    if (this.#hasLeftOneActive) this.worker.moveStalledJobsToWait?.().catch(ignore)
    this.#hasLeftOneActive = false
  }

  async #move(job: Job, token: string, staysActive: boolean): Promise<boolean> {
    const { id = '' } = job
    if (staysActive) return whileOurs(this.worker, job, token, LEAVE_ACTIVE, ['stalled', 'stalled-check'], id)
    if (job.moveToWait) return job.moveToWait(token).then(() => true)
    return whileOurs(this.worker, job, token, MOVE_TO_HEAD, SETS, id)
  }

  async #whileOpen<Result>(act: () => Promise<Result>): Promise<Result> {
    const client = await clientOf(this.worker)
    return client ? whileOpen(client, act) : act()
  }
}

// On Postgres a job has no field for our notes, so a hand-back is kept in its log.

const LOG_MS = 1000

export class OnPostgres {
  readonly #spare: Spare<PostgresBackend>

  constructor(private readonly worker: Worker) {
    this.#spare = new Spare(
      async () => worker.backendFactory(worker.name, worker.opts, {}),
      (backend) => backend.close(),
    )
  }

  /** False if the job is no longer ours. */
  handBack(job: Job, token: string, why: Interruption, staysActive: boolean): Promise<boolean> {
    const { id = '' } = job
    const trace = why.isUncounted ? undefined : traceOf(why)
    return this.#using(async (backend) => {
      // A lock that has just been renewed is ours for the next two steps.
      if (!(await backend.extendLock(id, token, this.worker.opts.lockDuration))) return false
      if (trace) await tryWithin(LOG_MS, () => backend.addLog(id, trace, job.opts.keepLogs))
      if (!staysActive) return backend.moveJobFromActiveToWait(id, token).then(() => true)
      const sql = `
        UPDATE ${await jobTableOf(backend)}
        SET lock_token = NULL, locked_until_ms = 0, stalled_marked = true, stalled_count = stalled_count - 1
        WHERE queue = $1 AND id = $2 AND lock_token = $3 RETURNING id`
      return (await backend.query(sql, [this.worker.name, id, token])).rows.length > 0
    })
  }

  /** False if the job is no longer ours. */
  fail(job: Job, token: string, error: Error): Promise<boolean> {
    return this.#using(async (backend) => {
      if (!(await backend.extendLock(job.id ?? '', token, this.worker.opts.lockDuration))) return false
      await Object.assign(job as object as Pick<Job, 'moveToFailed'>, { backend }).moveToFailed(error, token)
      return true
    })
  }

  renew({ id = '' }: Job, token: string): Promise<unknown> {
    return this.#using((backend) => backend.extendLock(id, token, this.worker.opts.lockDuration))
  }

  /** A query of a worker that is closing may never be answered. */
  readonly #using: Using<PostgresBackend> = (act) =>
    this.worker.closing ? this.#spare.use(act) : act(this.worker.backend as PostgresBackend)
}

export async function notesFromLog(worker: Worker, { id = '' }: Job): Promise<Notes> {
  const log = await tryWithin(LOG_MS, () => worker.backend?.getJobLogs?.(id, 0, -1, true))
  return { runs: [], stalls: 0, wasCut: wasInterruptedForMemory(log?.logs) }
}
