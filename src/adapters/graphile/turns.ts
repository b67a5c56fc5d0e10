// Holds back the tasks that would not fit in memory. A fetch names its tasks, so the others go on.
import { nextTurn } from '../../base/time.js'
import type { GuardForAdapters } from '../../core/jobs/attached.js'
import { SHORT_HOLD_MS, WaitingJobs } from '../waiting.js'
import type { Job, Pool, Query } from './internals.js'

interface Needs {
  pool: Pool
  guard: GuardForAdapters
  /** False if the job is not back in its queue. */
  handBack(job: Job): Promise<boolean>
  nudge(workers: number): void
}

export class TaskTurns {
  readonly #lines = new Map<number, WaitingJobs>()
  /** Workers sleep that would have had a job. They are woken one at a time, for as long as they find one. */
  #owesFetch = false

  constructor(private readonly needs: Needs) {}

  /** Without the tasks that have a job waiting. */
  narrow(fetch: Query): Query {
    const held = [...this.#lines].flatMap(([id, line]) => (line.isFull ? id : []))
    if (held.length === 0) return fetch
    this.#owesFetch = true
    const values = fetch.values ?? []
    const at = values.findIndex(Array.isArray)
    const others = (values[at] as number[]).filter((id) => !held.includes(id))
    return { ...fetch, values: values.with(at, others) }
  }

  /** Those of a fetch's jobs that may start. A promise if any has to wait. */
  admit(jobs: Job[], nameOf: (taskId: number) => string | undefined): Job[] | Promise<Job[]> {
    const { handBack } = this.needs
    if (jobs.length > 0) this.#wakeOne()
    else if (![...this.#lines.values()].some((line) => line.isFull)) this.#owesFetch = false
    const turns = jobs.map((job) => {
      const name = nameOf(job.task_id)
      const putBack = async (): Promise<void> => {
        if (!(await handBack(job))) throw new Error('it is no longer ours')
      }
      // A local queue's jobs are fetched together, so none of them runs while another waits.
      return name === undefined
        ? undefined
        : this.#lineOf(job.task_id, name).wait(name, () => ({ putBack }), jobs.length > 1)
    })
    if (!turns.some(Boolean)) return jobs
    return Promise.all(turns).then((answers) => {
      this.#owesFetch ||= answers.includes(false)
      this.#wakeOne()
      return jobs.filter((_, index) => answers[index] !== false)
    })
  }

  readonly #wakeOne = (): void => {
    if (this.#owesFetch) void nextTurn().then(() => this.needs.nudge(1))
  }

  #lineOf(taskId: number, queue: string): WaitingJobs {
    const { pool, guard } = this.needs
    const line =
      this.#lines.get(taskId) ??
      new WaitingJobs(guard, {
        queue,
        slots: () => pool._workers.length,
        isClosing: () => !pool._active,
        onOpen: this.#wakeOne,
        holdMs: SHORT_HOLD_MS,
      })
    this.#lines.set(taskId, line)
    return line
  }
}
