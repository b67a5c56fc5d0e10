// The sandboxes of this process. Only a watch asks anything of them.
import type { JobName } from '../../leaks/names.js'
import type { Sandbox } from '../../queues/attached.js'

export class Sandboxes {
  /** Set by a watch. */
  beforeJob: ((sandbox: Sandbox, job: JobName) => void) | undefined
  onMessage: ((sandbox: Sandbox, message: unknown) => void) | undefined
  readonly #all = new Set<Sandbox>()

  readonly add = (sandbox: Sandbox): ((job: JobName) => void) => {
    this.#all.add(sandbox)
    sandbox.onExit(() => this.#all.delete(sandbox))
    sandbox.onMessage((message) => this.onMessage?.(sandbox, message))
    return (job) => this.beforeJob?.(sandbox, job)
  }

  has(sandbox: Sandbox): boolean {
    return this.#all.has(sandbox)
  }

  get pids(): number[] {
    return [...this.#all].flatMap(({ pid }) => pid ?? [])
  }

  get hasThreads(): boolean {
    return this.pids.length < this.#all.size
  }
}
