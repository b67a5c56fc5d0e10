// Runs that we wait for no longer, and whose code has not stopped. Each job stays ours, so that no other run of it
// starts, until that code ends or the process does. None of this keeps the process alive.
import { sleep } from '../../base/time.js'
import type { Run } from './run.js'

const SHORTEST_RENEWAL_MS = 100
/** A client that has lost its server keeps the process alive for 2 s more, and must leave it a moment to end. */
const AFTER_FAILURE_MS = 3000

export interface Keeping {
  lockSlackMs(): number
  /** There is now one, or none. */
  onChange(isAnyKept: boolean): void
}

export class KeptRuns {
  readonly #runs = new Set<Run>()

  constructor(
    private readonly needs: Keeping,
    private readonly end: (run: Run) => Promise<void>,
  ) {}

  get size(): number {
    return this.#runs.size
  }

  /** One of them goes back through the app's own adapter. */
  get needOwnAdapter(): boolean {
    return [...this.#runs].some(({ job }) => job.endings?.keepsLibraryWaiting)
  }

  has(run: Run): boolean {
    return this.#runs.has(run)
  }

  add(run: Run): void {
    if (this.#runs.add(run).size === 1) this.needs.onChange(true)
    void this.#renew(run, Math.max(SHORTEST_RENEWAL_MS, this.needs.lockSlackMs() / 4))
  }

  delete(run: Run): void {
    if (this.#runs.delete(run) && this.size === 0) this.needs.onChange(false)
  }

  /** Only for the process's last moment. In the order in which they were added. */
  async release(): Promise<void> {
    await Promise.all([...this.#runs].map(this.end))
  }

  async #renew(run: Run, everyMs: number): Promise<void> {
    const { endings } = run.job
    while (endings?.renew && this.has(run)) {
      await sleep(everyMs)
      if (!run.ending) await endings.renew().catch(() => sleep(AFTER_FAILURE_MS))
    }
  }
}
