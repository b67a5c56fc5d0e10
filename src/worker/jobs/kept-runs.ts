// Runs that we wait for no longer, and whose code has not stopped. Each job stays ours, so that no other run of it
// starts, until that code ends or the process does. None of this keeps the process alive.
import { ignore, sleep, stayAlive, tryWithin } from '../../base/time.js'
import type { Run } from './run.js'

const SHORTEST_RENEWAL_MS = 100
export const RELEASE_MS = 2000

interface Needs {
  end(run: Run): Promise<void>
  lockSlackMs(): number
}

export class KeptRuns {
  readonly #runs = new Set<Run>()

  constructor(private readonly needs: Needs) {}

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
    if (this.size === 0) process.once('beforeExit', this.#onNothingLeft)
    this.#runs.add(run)
    void this.#renew(run, Math.max(SHORTEST_RENEWAL_MS, this.needs.lockSlackMs() / 4))
  }

  delete(run: Run): void {
    if (this.#runs.delete(run) && this.size === 0) process.off('beforeExit', this.#onNothingLeft)
  }

  /** Only for the process's last moment. In the order in which they were added. */
  async release(): Promise<void> {
    await Promise.all([...this.#runs].map(this.needs.end))
  }

  /** Their code waits for something that can no longer come. */
  readonly #onNothingLeft = (): void => void tryWithin(RELEASE_MS, () => this.release()).finally(stayAlive())

  async #renew(run: Run, everyMs: number): Promise<void> {
    const { endings } = run.job
    while (endings?.renew && this.has(run)) {
      await sleep(everyMs)
      if (!run.ending) await endings.renew().catch(ignore)
    }
  }
}
