// The one way to hold back a result, for libraries that call the job's code themselves.
import { ignore } from '../base/time.js'
import { type Job, type Jobs, LET_GO, type RunView } from './job.js'

export class HeldResult {
  /** True once the library may record the code's own result. False if it must record nothing, and free the slot. */
  readonly stands: Promise<boolean>
  #run: RunView | undefined
  #resolve: () => void = ignore
  #reject: (error: unknown) => void = ignore

  /** `start` has the library call the code, where it has not yet. It runs before `stands` is set. */
  constructor(jobs: Jobs, job: Job, start?: (held: HeldResult) => void) {
    const work = (run: RunView): Promise<void> =>
      new Promise((resolve, reject) => {
        this.#run = run
        this.#resolve = resolve
        this.#reject = reject
        start?.(this)
      })
    this.stands = jobs.run(job, work).then(always, unlessLetGo)
  }

  /** Only the first of these two counts. Call one when the code ends, even if the slot has been freed. */
  readonly returned = (): void => this.#resolve()
  readonly threw = (error: unknown): void => this.#reject(error)

  isOverruled(code: 'returned' | 'threw', error?: unknown): boolean {
    return this.#run?.overrules(code, error) === true
  }
}

const always = (): boolean => true
const unlessLetGo = (error: unknown): boolean => error !== LET_GO
