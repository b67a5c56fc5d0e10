// Every cause of a restart asks here, and one is pursued at a time.
import type { RestartNeeds, RestartRequest } from './attempt.js'
import { type Outcome, pauseMsAfter } from './outcome.js'
import { restart } from './restart.js'

export class RestartRequests {
  #running: Promise<void> | undefined
  #notBefore = 0
  readonly #stopping = new AbortController()

  constructor(private readonly needs: RestartNeeds) {}

  /** A quiet process does not grow, and its replacement would take jobs against the operator's will. */
  get #mayRestart(): boolean {
    const { life } = this.needs.state
    return !life.stopping && (life.quiet.length === 0 || this.needs.workload.servers.length > 0)
  }

  get isOpen(): boolean {
    return !this.#running && Date.now() >= this.#notBefore && this.#mayRestart
  }

  /** Resolves once the first decision is made, not when the restart ends. */
  request(request: RestartRequest): Promise<void> {
    if (!this.isOpen) return Promise.resolve()
    const { config, log } = this.needs
    const { signal } = this.#stopping
    const stands = (): boolean => this.#mayRestart && request.stands()
    return new Promise((decided) => {
      this.#running = restart({ ...request, ...this.needs, stands, signal, decided })
        .catch((error): Outcome => {
          if (signal.aborted) return 'stopping'
          log.onError('restart', error)
          return 'fault'
        })
        .then((outcome) => {
          this.#notBefore = Date.now() + pauseMsAfter(outcome, config.settings)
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
