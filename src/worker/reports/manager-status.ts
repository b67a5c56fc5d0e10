// What a child of `heroku-jobs run` tells its manager, for the next child to inherit.
import { every } from '../../base/time.js'
import { LEASE_MS } from '../../fleet/locks.js'
import type { ManagerLink } from '../../manager/channel/link.js'
import type { Workload } from '../jobs/workload.js'
import type { ProcessState } from '../process/state.js'

const LOOK_MS = 100

interface Needs {
  state: ProcessState
  workload: Pick<Workload, 'isReady' | 'servers'>
  hasStarted(): boolean
}

export class ManagerStatus {
  #told = ''

  /** Starts as quiet as the rest of the dyno is. */
  constructor(
    private readonly manager: ManagerLink,
    private readonly needs: Needs,
  ) {
    const { quiet, isDraining } = manager.briefing
    for (const by of quiet) needs.state.change({ kind: 'quiet', by })
    // The order itself arrives once we reach Redis.
    if (isDraining) needs.state.change({ kind: 'drain', id: 'inherited', forMs: LEASE_MS })
    every(LOOK_MS, () => this.tell())
  }

  /** Only if it has changed. */
  tell(): void {
    const { state, workload, hasStarted } = this.needs
    const status = {
      ready: hasStarted() && workload.isReady,
      servesRequests: workload.servers.length > 0,
      quiet: [...state.life.quiet],
      isDraining: state.life.drains.some(({ id }) => id !== 'recycle' && id !== 'inherited'),
    }
    if (JSON.stringify(status) === this.#told) return
    this.#told = JSON.stringify(status)
    void this.manager.call('status', status)
  }
}
