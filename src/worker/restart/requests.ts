// Every cause of a restart asks here, and one is pursued at a time.
import { isQuietByOperator } from '../process/lifecycle.js'
import type { Attempt, JobWait, RestartNeeds, RestartRequest } from './attempt.js'
import { sayWait } from './long-jobs.js'
import { type Outcome, pauseMsAfter } from './outcome.js'
import { restart } from './restart.js'

export class RestartRequests {
  #running: Promise<void> | undefined
  #notBefore = 0
  /** By the kind of cause. */
  readonly #putOff = new Map<string, JobWait>()
  readonly #stopping = new AbortController()

  constructor(private readonly needs: RestartNeeds) {}

  /** A quiet process does not grow, and its replacement would take jobs against the operator's will. */
  get #mayRestart(): boolean {
    const { state, workload } = this.needs
    if (state.life.stopping) return false
    const isQuiet = state.life.quiet.length > 0 || isQuietByOperator(state.life)
    return !isQuiet || workload.servers.length > 0 || workload.unseen.length > 0
  }

  get isUnderWay(): boolean {
    return this.#running !== undefined
  }

  isOpenFor(kind: string): boolean {
    if (this.#running || Date.now() < this.#notBefore || !this.#mayRestart) return false
    return !this.#putOff.get(kind)?.holds()
  }

  /** Resolves once the first decision is made, not when the restart ends. */
  request(request: RestartRequest): Promise<void> {
    if (request.drill ? this.isUnderWay : !this.isOpenFor(request.cause.kind)) return Promise.resolve()
    const { config, log } = this.needs
    const { signal } = this.#stopping
    const stands = (): boolean => this.#mayRestart && request.stands()
    return new Promise((decided) => {
      const putOff = (wait: JobWait): 'put off' => this.#wait(attempt, wait)
      const attempt: Attempt = { ...request, ...this.needs, stands, signal, decided, putOff }
      this.#running = restart(attempt)
        .catch((error): Outcome => {
          if (signal.aborted) return 'stopping'
          log.onError('restart', error)
          return 'fault'
        })
        .then((outcome) => {
          if (request.drill) request.drill.ended(outcome)
          else this.#notBefore = Date.now() + pauseMsAfter(outcome, config.settings)
          this.#running = undefined
          decided()
        })
    })
  }

  #wait(attempt: Attempt, wait: JobWait): 'put off' {
    const idsOf = (one?: JobWait): string | undefined => one?.jobs.map(({ name, id }) => [name, id]).join()
    // An order comes again and again, and garbage can end a wait that a collection renews.
    if (idsOf(wait) !== idsOf(this.#putOff.get(attempt.cause.kind))) sayWait(attempt, wait, 'It works on')
    this.#putOff.set(attempt.cause.kind, wait)
    return 'put off'
  }

  async stop(): Promise<void> {
    this.#stopping.abort()
    await this.#running
  }
}
