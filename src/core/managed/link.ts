// A child's end of the channel to `heroku-jobs run`.
import { every, nextTurn, stayAlive } from '../../base/time.js'
import { patch } from '../../intrusion/patch.js'
import { LEASE_MS } from '../fleet/locks.js'
import type { Workload } from '../jobs/workload.js'
import type { ProcessState } from '../process/state.js'
import { type Briefing, Channel, type ChildCalls, type ManagerCalls } from './channel.js'

const LOOK_MS = 100

interface Subject {
  state: ProcessState
  workload: Pick<Workload, 'isReady' | 'servers'>
  hasStarted(): boolean
}

export class ManagerLink extends Channel<ManagerCalls, ChildCalls> {
  #subject: Subject | undefined
  #told = ''

  constructor(readonly briefing: Briefing) {
    super(process)
    // A script that has finished must be able to end.
    process.channel?.unref()
    stayAliveWhileAskingForPorts()
  }

  /** Starts as quiet as the rest of the dyno is, and from then on tells the manager what the next child must inherit. */
  reportOn(subject: Subject): void {
    const { quiet, isDraining } = this.briefing
    for (const by of quiet) subject.state.change({ kind: 'quiet', by })
    // The order itself arrives once we reach Redis.
    if (isDraining) subject.state.change({ kind: 'drain', id: 'inherited', forMs: LEASE_MS })
    this.#subject = subject
    every(LOOK_MS, () => this.tellStatus())
  }

  /** Only if it has changed. */
  tellStatus(): void {
    if (!this.#subject) return
    const { state, workload, hasStarted } = this.#subject
    const status = {
      ready: hasStarted() && workload.isReady,
      servesRequests: workload.servers.length > 0,
      quiet: [...state.life.quiet],
      isDraining: state.life.drains.some(({ id }) => id !== 'recycle' && id !== 'inherited'),
    }
    if (JSON.stringify(status) === this.#told) return
    this.#told = JSON.stringify(status)
    void this.call('status', status)
  }

  /** The channel closes however the manager dies, SIGKILL included. */
  onGone(act: () => void): void {
    const { worker } = require('node:cluster') as { worker?: { exitedAfterDisconnect: boolean } }
    // Otherwise Node exits at once, in the middle of our jobs.
    if (worker) worker.exitedAfterDisconnect = true
    process.once('disconnect', act)
    process.channel?.unref()
    if (!process.connected) void nextTurn().then(act)
  }
}

/** `listen` asks the manager over the channel, and until it answers nothing else may keep the process alive. */
function stayAliveWhileAskingForPorts(): void {
  const cluster = require('node:cluster') as { _getServer?: unknown }
  if (!cluster._getServer) return
  patch(cluster, '_getServer', (getServer) => (server: object, query: object, done: (...all: unknown[]) => void) => {
    const letGo = stayAlive()
    getServer.call(cluster, server, query, (...all: unknown[]) => {
      letGo()
      done(...all)
    })
  })
}
