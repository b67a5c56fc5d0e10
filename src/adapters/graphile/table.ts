// Graphile Worker's table of jobs: the query of its own that we recognise, and those that we add.
import type { QueueDepth } from '../../core/fleet/queues.js'
import type { Client, Job, Query, WithClient } from './internals.js'

const FETCH = /skip locked[\s\S]*update (\S+)\._private_jobs as jobs\s+set\s+attempts = jobs\.attempts \+ 1/

export class JobTable {
  #fetchText: string | undefined

  /** `schema` is quoted. */
  constructor(
    private readonly withClient: WithClient,
    private schema: string | undefined,
  ) {}

  through(client: Client): JobTable {
    return new JobTable((act) => act(client), this.schema)
  }

  isFetch(query: Query): boolean {
    if (this.#fetchText !== undefined && query?.text === this.#fetchText) return true
    const schema = FETCH.exec(query?.text)?.[1]
    if (schema) this.#fetchText = query.text
    this.schema ??= schema
    return schema !== undefined
  }

  /** The names of the tasks that a fetch asks for, by id. */
  async tasksOf({ values = [] }: Query): Promise<Map<number, string>> {
    const rows = await this.#query<{ id: number; identifier: string }>(
      (schema) => `SELECT id, identifier FROM ${schema}._private_tasks WHERE id = ANY($1::int[])`,
      [values.find(Array.isArray) ?? []],
    )
    return new Map(rows.map(({ id, identifier }) => [id, identifier]))
  }

  /** Each task counts as a queue. */
  async depths(tasks: string[]): Promise<QueueDepth[]> {
    const { depthsOnPostgres } = await import('../depth/on-postgres.js')
    const jobs = `SELECT identifier AS queue, GREATEST(run_at, created_at) AS ready_at, attempts = 0 AS is_new
      FROM ${this.schema}._private_jobs JOIN ${this.schema}._private_tasks tasks ON tasks.id = task_id WHERE is_available`
    return this.schema ? depthsOnPostgres((sql) => this.#query(() => sql, []), 'graphile-worker', jobs, tasks) : []
  }

  /** Those that this process still has a lock on. */
  async locked(jobs: Job[]): Promise<Job[]> {
    const rows = await this.#query<Pick<Job, 'id'>>(
      (schema) => `SELECT id FROM ${schema}._private_jobs WHERE id = ANY($1::bigint[]) AND locked_by = ANY($2::text[])`,
      [jobs.map(({ id }) => id), [...new Set(jobs.map((job) => job.locked_by))]],
    )
    const ids = new Set(rows.map(({ id }) => id))
    return jobs.filter(({ id }) => ids.has(id))
  }

  /**
   * Unlocks the job and its named queue, and takes back the attempt that the fetch counted. `hasFailed` also undoes a
   * failure that is recorded. A job that was replaced or removed by its key meanwhile has had its attempts used up on
   * purpose, and keeps that.
   */
  handBack(job: Job, trace?: string, hasFailed = false): Promise<boolean> {
    return this.#unlock(
      job,
      'attempts = attempts - (attempts = $3)::int, run_at = LEAST(run_at, $4), last_error = COALESCE($5, last_error)',
      'locked_by = $2 OR ($6 AND locked_by IS NULL AND attempts = $3)',
      [job.attempts, job.run_at, trace ?? null, hasFailed],
    )
  }

  /** Its key has gone to another job, or was removed, so this run is its last. */
  async isUsedUp({ id, locked_by, attempts }: Job): Promise<boolean> {
    const sql = (schema: string): string =>
      `SELECT 1 FROM ${schema}._private_jobs WHERE id = $1::bigint AND locked_by = $2 AND attempts <> $3`
    return (await this.#query(sql, [id, locked_by, attempts])).length > 0
  }

  /** With Graphile's own backoff. The fetch has counted the attempt. */
  async fail(job: Job, message: string): Promise<void> {
    const changes = `last_error = $3, run_at = GREATEST(now(), run_at) + exp(LEAST(attempts, 10)) * interval '1 second'`
    await this.#unlock(job, changes, 'locked_by = $2', [message.replaceAll('\0', '')])
  }

  async #unlock(job: Job, changes: string, condition: string, values: unknown[]): Promise<boolean> {
    const rows = await this.#query(
      (schema) => `
        WITH job AS (
          UPDATE ${schema}._private_jobs SET locked_by = NULL, locked_at = NULL, ${changes}
          WHERE id = $1::bigint AND (${condition})
          RETURNING job_queue_id
        ), queue AS (
          UPDATE ${schema}._private_job_queues SET locked_by = NULL, locked_at = NULL
          WHERE id IN (SELECT job_queue_id FROM job) AND locked_by = $2
        )
        SELECT 1 FROM job`,
      [job.id, job.locked_by, ...values],
    )
    return rows.length > 0
  }

  #query<Row>(sql: (schema: string) => string, values: unknown[]): Promise<Row[]> {
    return this.withClient(async (client) => {
      if (this.schema) return (await client.query<Row>({ text: sql(this.schema), values })).rows
      // 0.16 does not tell its schema, and its first fetch may come before we do. A lock's owner is unique to us.
      const text = "SELECT relnamespace::regnamespace::text AS schema FROM pg_class WHERE relname = '_private_jobs'"
      for (const { schema } of (await client.query<{ schema: string }>({ text })).rows) {
        const found = await client.query<Row>({ text: sql(schema), values }).catch(() => ({ rows: [] }))
        if (found.rows.length > 0) return found.rows
      }
      return []
    })
  }
}
