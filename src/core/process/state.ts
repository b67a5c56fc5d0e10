// A process's state, and every reason for which it takes no job.
import { Changes, type Clock, ignore, until } from '../../base/time.js'

export type State = 'working' | 'quiet' | 'draining' | 'stopping'

/** Who asked for quiet. */
export type Quieter = 'operator' | 'signal' | 'app'

/** A short stop of a working process: until it has read its first orders, or while a job runs alone. */
export type Pause = 'starting' | 'isolating'

/** One reason for which a process takes no job. */
export interface FetchHold {
  reason: Exclude<State, 'working'> | Pause
  /** Until it ends, unless it is renewed. A quiet may have no end, and a process that is stopping needs none. */
  leftMs?: number
  /** The name of the job that runs alone. */
  job?: string
}

/** The functions on it are pure: the time is passed in. */
export interface Lifecycle {
  /** Who has asked for quiet. Only these last. */
  quiet: readonly Quieter[]
  /** Each drain runs out unless it is renewed, so that nothing stays quiet by accident. `isQuiet` is an operator's quiet with an end. */
  drains: readonly { id: string; until: number; isForMemory?: boolean; isQuiet?: boolean }[]
  /** Short stops that leave the state as it is: for the first orders, or for the `job` that runs alone. */
  pauses: readonly { reason: Pause; until: number; job?: string }[]
  stopping: boolean
}

export type Change =
  | { kind: 'quiet' | 'resume'; by: Quieter }
  | { kind: 'drain'; id: string; forMs: number; isForMemory?: boolean; isQuiet?: boolean }
  | { kind: 'release'; id: string }
  | { kind: 'pause'; reason: Pause; forMs: number; job?: string }
  | { kind: 'end pause'; reason: Pause }
  | { kind: 'tick' | 'stop' }

export const WORKING: Lifecycle = { quiet: [], drains: [], pauses: [], stopping: false }

export function next(before: Lifecycle, change: Change, now: number): Lifecycle {
  const lasts = ({ until }: { until: number }): boolean => until > now
  const life = { ...before, drains: before.drains.filter(lasts), pauses: before.pauses.filter(lasts) }
  const otherPauses = (reason: Pause): Lifecycle['pauses'] => life.pauses.filter((pause) => pause.reason !== reason)
  const otherDrains = (id: string): Lifecycle['drains'] => life.drains.filter((drain) => drain.id !== id)
  switch (change.kind) {
    case 'quiet':
      return { ...life, quiet: [...new Set([...life.quiet, change.by])] }
    case 'resume':
      // An operator can undo anyone's quiet. The others undo only their own.
      return { ...life, quiet: change.by === 'operator' ? [] : life.quiet.filter((by) => by !== change.by) }
    case 'drain': {
      const { id, forMs, isForMemory, isQuiet } = change
      // An operator's later quiet replaces the earlier one.
      const quiet = life.quiet.filter((by) => !isQuiet || by !== 'operator')
      return { ...life, quiet, drains: [...otherDrains(id), { id, until: now + forMs, isForMemory, isQuiet }] }
    }
    case 'release':
      return { ...life, drains: otherDrains(change.id) }
    case 'pause': {
      const { reason, forMs, job } = change
      return { ...life, pauses: [...otherPauses(reason), { reason, until: now + forMs, job }] }
    }
    case 'end pause':
      return { ...life, pauses: otherPauses(change.reason) }
    case 'stop':
      return { ...life, stopping: true }
    case 'tick':
      return life
  }
}

export function stateOf({ quiet, drains, stopping }: Lifecycle): State {
  if (stopping) return 'stopping'
  if (drains.some(({ isQuiet }) => !isQuiet)) return 'draining'
  return quiet.length + drains.length > 0 ? 'quiet' : 'working'
}

/** Each reason for which the process takes no job. */
export function holdsOf({ quiet, drains, pauses, stopping }: Lifecycle, now: number): FetchHold[] {
  const leftMs = (until: number): number => Math.max(0, Math.round(until - now))
  return [
    ...(quiet.length > 0 ? [{ reason: 'quiet' } as const] : []),
    ...drains.map(
      ({ isQuiet, until }): FetchHold => ({ reason: isQuiet ? 'quiet' : 'draining', leftMs: leftMs(until) }),
    ),
    ...pauses.map(({ until, ...pause }) => ({ ...pause, leftMs: leftMs(until) })),
    ...(stopping ? [{ reason: 'stopping' } as const] : []),
  ]
}

export function isOnlyForMemory({ quiet, drains, stopping }: Lifecycle): boolean {
  return !stopping && quiet.length === 0 && drains.every(({ isForMemory }) => isForMemory)
}

export function isQuietByOperator({ quiet, drains }: Lifecycle): boolean {
  return quiet.includes('operator') || drains.some(({ isQuiet }) => isQuiet)
}

/** When a tick is next needed. */
export function nextTickAt({ drains, pauses }: Lifecycle): number | undefined {
  const ends = [...drains, ...pauses].map(({ until }) => until)
  return ends.length > 0 ? Math.min(...ends) : undefined
}

/** Holds this process's lifecycle, and runs its clock. */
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

  /** Takes no job for that long at most. `job` is the one that it makes way for. */
  pause(reason: Pause, forMs: number, job?: string): void {
    this.change({ kind: 'pause', reason, forMs, job })
  }

  endPause(reason: Pause): void {
    if (this.isPausedFor(reason)) this.change({ kind: 'end pause', reason })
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
