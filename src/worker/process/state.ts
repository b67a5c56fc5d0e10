// Holds this process's lifecycle, and runs its clock. The rules are in lifecycle.ts.
import type { FetchHold, Pause, State } from '../../base/state.js'
import { Changes, type Clock, ignore, until } from '../../base/time.js'
import { type Change, holdsOf, type Lifecycle, next, nextTickAt, stateOf, WORKING } from './lifecycle.js'

export class ProcessState {
  #life = WORKING
  #stopTick: () => void = ignore
  readonly #changes = new Changes()

  /** `onChange` is called for every change, also for one that leaves the state as it was. */
  constructor(
    private readonly clock: Clock,
    private readonly onChange: (state: State, previous: State) => void,
  ) {}

  get life(): Lifecycle {
    return this.#life
  }

  get current(): State {
    return stateOf(this.#life)
  }

  get holds(): FetchHold[] {
    return holdsOf(this.#life, this.clock.now())
  }

  isPausedFor(reason: Pause): boolean {
    return this.#life.pauses.some((pause) => pause.reason === reason)
  }

  /** Undefined if there is no such pause. */
  endOf(reason: Pause): Promise<unknown> | undefined {
    if (!this.isPausedFor(reason)) return undefined
    return until(() => !this.isPausedFor(reason), { everyMs: 1000, changes: this.#changes, clock: this.clock })
  }

  change(change: Change): void {
    const previous = this.current
    this.#life = next(this.#life, change, this.clock.now())
    this.#stopTick()
    const tickAt = nextTickAt(this.#life)
    if (tickAt !== undefined)
      this.#stopTick = this.clock.after(tickAt - this.clock.now() + 1, () => this.change({ kind: 'tick' }))
    this.onChange(this.current, previous)
    this.#changes.notify()
  }
}
