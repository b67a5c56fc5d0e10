// Every cause of a restart enters here, and one is pursued at a time.
import type { Cause } from '../../fleet/orders.js'
import type { ProcessRecord } from '../../fleet/registry.js'
import type { Suspect } from '../../leaks/suspects.js'
import type { Host } from '../host.js'
import { restart } from './restart.js'

export interface Want {
  cause: Cause
  /** False once the cause has passed. */
  stands(): boolean
  /** Close to the quota, a restart waits for nothing. */
  isUrgent(): boolean
  /** Under `heroku-jobs run`, replacing this process alone may do. */
  mayRecycle?: boolean
  /** How long it waits while a sibling holds the mutex; for ever by default. */
  followMs?: number
}

export interface Means {
  siblings(): ProcessRecord[]
  suspects(): Promise<Suspect[]>
  /** Shuts down and exits. `dyno` takes a manager and its other children along. */
  exit(scope: 'process' | 'dyno'): void
}

/** One attempt at a restart. */
export interface Attempt extends Want, Means {
  host: Host
  /** Aborts when the process is stopping, which is how a restart that works ends. */
  signal: AbortSignal
  /** Call when the process is quiet, or has to wait: jobs that just ended may then go on. */
  decided(): void
}

const AFTER_FAULT_MS = 60_000

export class Restarter {
  #running: Promise<void> | undefined
  #notBefore = 0
  readonly #stopping = new AbortController()

  constructor(
    private readonly host: Host,
    private readonly means: Means,
  ) {}

  /** A quiet process does not grow, and its replacement would take jobs against the operator's will. */
  get #mayRestart(): boolean {
    const { life, workload } = this.host
    return !life.stopping && (life.quiet.length === 0 || workload.servers.length > 0)
  }

  get isOpen(): boolean {
    return !this.#running && Date.now() >= this.#notBefore && this.#mayRestart
  }

  /** Resolves once the first decision is made, not when the restart ends. */
  request(want: Want): Promise<void> {
    if (!this.isOpen) return Promise.resolve()
    const { signal } = this.#stopping
    const stands = (): boolean => this.#mayRestart && want.stands()
    return new Promise((decided) => {
      this.#running = restart({ ...want, ...this.means, stands, host: this.host, signal, decided })
        .catch((error) => {
          if (!signal.aborted) this.host.onError('restart', error)
          return AFTER_FAULT_MS
        })
        .then((againInMs) => {
          this.#notBefore = Date.now() + againInMs
          this.#running = undefined
          decided()
        })
    })
  }

  async stop(): Promise<void> {
    this.#stopping.abort()
    await this.#running
  }
}
