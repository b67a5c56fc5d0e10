// One pool of workers. Graphile has no pause, so a quiet answers its fetches with no rows.
import { ignore, nextTurn, untilStayingAlive } from '../../base/time.js'
import type { QueueDepth } from '../../core/fleet/queues.js'
import type { GuardForAdapters } from '../../core/jobs/attached.js'
import { InFlight } from '../flow.js'
import { PoolAbort } from './abort.js'
import { Clients } from './clients.js'
import type { Client, Job, LocalQueue, Pool, Query, Worker } from './internals.js'
import { Runs } from './runs.js'
import { JobTable } from './table.js'
import { TaskTurns } from './turns.js'

const LONGEST_RELEASE_MS = 20_000

export class GuardedPool {
  readonly runs: Runs
  /** Known after the first fetch. */
  #tasks: Promise<unknown> | undefined
  #names = new Map<number, string>()
  readonly #table: JobTable
  readonly #turns: TaskTurns
  readonly #fetches = new InFlight()
  readonly #workers = new WeakSet<Worker>()
  readonly #abandoned = new WeakSet<Worker>()
  readonly #haveFetched = new WeakSet<Worker>()
  #localQueue: LocalQueue | undefined
  #hasSeenFetch = false
  #hasMissedFetch = false
  #owesFetch = false

  constructor(
    readonly pool: Pool,
    schema: string | undefined,
    guard: GuardForAdapters,
    private readonly isQuiet: () => boolean,
  ) {
    const clients = new Clients(pool._withPgClient)
    const usually = clients.outlasting(pool._withPgClient)
    this.#table = new JobTable((act) => (guard.shutdown() ? clients.soon(act) : usually(act)), schema)
    this.runs = new Runs({
      table: this.#table,
      jobs: guard,
      abort: new PoolAbort(pool, guard),
      isShuttingDown: () => guard.shutdown() !== undefined,
      afterEnd: () => this.#afterEnd(),
      abandon: (worker) => this.#abandon(worker),
    })
    this.#turns = new TaskTurns({
      pool,
      guard,
      handBack: (job) => this.#table.handBack(job),
      nudge: (workers) => this.nudge(workers),
    })
    const withRetries = clients.outlasting(pool._withPgClient.withRetries)
    pool._withPgClient.withRetries = async (act) => {
      let fetched: { rows: Job[] } | undefined
      const result = await withRetries((client) => act(this.#watched(client, (one) => (fetched = one))))
      // Only now, since a job must not wait with a connection.
      const jobs = fetched && this.#turns.admit(fetched.rows, (id) => this.#names.get(id))
      if (fetched && jobs instanceof Promise) fetched.rows = await this.#fetches.add(jobs)
      return result
    }

    // Its handlers take a second signal after 5 s for "fail what runs". Heroku may send SIGTERM twice.
    const forcefulShutdown = pool.forcefulShutdown.bind(pool)
    pool.forcefulShutdown = (message) =>
      isQuiet() && /due to SIG(TERM|INT)$/.test(message) ? pool.promise : forcefulShutdown(message)

    for (const worker of pool._workers) {
      this.adopt(worker)
      const job = worker.getActiveJob()
      if (job) this.runs.start(worker, job, true)
    }
    // A first fetch shows whether we know it.
    this.nudge()
  }

  get tasks(): string[] {
    return [...this.#names.values()]
  }

  /** We hold jobs back only in a fetch that we recognise. */
  get hasMissedFetch(): boolean {
    return this.#hasMissedFetch && !this.#hasSeenFetch
  }

  get isSettling(): boolean {
    const isUnchecked = this.pool._active && !this.#hasSeenFetch && !this.#hasMissedFetch
    return isUnchecked || this.#fetches.count > 0 || (this.isQuiet() && !this.runs.isSettled())
  }

  /** Every shutdown of Graphile's waits for its workers before it closes the database. */
  adopt(worker: Worker): void {
    if (this.#workers.has(worker)) return
    this.#workers.add(worker)
    const { release } = worker
    worker.release = async (force) => {
      await release(force || this.#abandoned.has(worker))
      if (!force) await untilStayingAlive(this.runs.isSettled, { timeoutMs: LONGEST_RELEASE_MS })
    }
  }

  noteLocalQueue(queue: LocalQueue): void {
    this.#localQueue = queue
    if (this.isQuiet()) void nextTurn().then(() => this.returnWaitingJobs())
  }

  /** Those of a local queue, as it does itself when they have waited too long. */
  returnWaitingJobs(): void {
    if (this.#localQueue?.mode === 'WAITING') this.#localQueue.setModeTtlExpired()
  }

  depths(): Promise<QueueDepth[]> {
    return this.#table.depths(this.tasks)
  }

  nudge(workers = this.pool._workers.length): void {
    const { pool } = this
    if (!pool._active || pool._workers.length === 0) return
    try {
      let left = workers
      if (pool.nudge) pool.nudge(workers)
      else pool._workers.some((worker) => worker.nudge() && --left === 0)
    } catch {
      // A worker has ended, and the others poll.
    }
  }

  /** A worker has the answer to a fetch. Its first may have been asked for before we came. */
  noteFetched(worker: Worker): void {
    this.#abandoned.delete(worker)
    if (this.#hasSeenFetch || this.#localQueue) return
    this.#hasMissedFetch ||= this.#haveFetched.has(worker)
    this.#haveFetched.add(worker)
  }

  #watched(client: Client, onFetched: (result: { rows: Job[] }) => object): Client {
    const query = (asked: Query, ...more: unknown[]): Promise<unknown> =>
      this.#table.isFetch(asked)
        ? this.#fetches.add(this.#fetch(client, asked)).then(onFetched)
        : client.query(asked, ...more)
    return Object.assign(Object.create(client), { query })
  }

  /** It holds a connection, so it must not wait for anything that needs another. */
  async #fetch(client: Client, asked: Query): Promise<{ rows: Job[] }> {
    this.#hasSeenFetch = true
    this.#tasks ??= this.#table
      .through(client)
      .tasksOf(asked)
      .then((names) => (this.#names = names), ignore)
    await this.#tasks
    if (this.isQuiet()) return { rows: [] }
    // The memory check after the last job may end in quiet.
    if (this.runs.isEnding) {
      this.#owesFetch = true
      return { rows: [] }
    }
    const result = await client.query<Job>(this.#turns.narrow(asked))
    if (!this.isQuiet()) return result
    const rows: Job[] = []
    // One that cannot go back is run.
    for (const job of result.rows) if (!(await this.#table.through(client).handBack(job).catch(ignore))) rows.push(job)
    return { ...result, rows }
  }

  #afterEnd(): void {
    if (!this.#owesFetch || this.runs.isEnding) return
    this.#owesFetch = false
    void nextTurn().then(() => this.nudge())
  }

  #abandon(worker: Worker): void {
    this.#abandoned.add(worker)
    if (!this.pool._active) worker.release(true).catch(ignore)
  }
}
