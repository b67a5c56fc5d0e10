// A process's state, and every way in which it changes. Pure: the time is passed in.
import type { Quieter, State } from '../../base/state.js'

export interface Lifecycle {
  /** Who has asked for quiet. Only these last. */
  quiet: readonly Quieter[]
  /** Each drain runs out unless it is renewed, so that nothing stays quiet by accident. `isQuiet` is an operator's quiet with an end. */
  drains: readonly { id: string; until: number; isForMemory?: boolean; isQuiet?: boolean }[]
  stopping: boolean
}

export type Change =
  | { kind: 'quiet' | 'resume'; by: Quieter }
  | { kind: 'drain'; id: string; forMs: number; isForMemory?: boolean; isQuiet?: boolean }
  | { kind: 'release'; id: string }
  | { kind: 'tick' | 'stop' }

export const WORKING: Lifecycle = { quiet: [], drains: [], stopping: false }

export function next(before: Lifecycle, change: Change, now: number): Lifecycle {
  const life = { ...before, drains: before.drains.filter((drain) => drain.until > now) }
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

export function isOnlyForMemory({ quiet, drains, stopping }: Lifecycle): boolean {
  return !stopping && quiet.length === 0 && drains.every(({ isForMemory }) => isForMemory)
}

export function isQuietByOperator({ quiet, drains }: Lifecycle): boolean {
  return quiet.includes('operator') || drains.some(({ isQuiet }) => isQuiet)
}

/** When a tick is next needed. */
export function nextTickAt({ drains }: Lifecycle): number | undefined {
  return drains.length > 0 ? Math.min(...drains.map((drain) => drain.until)) : undefined
}
