// Jobs that the app runs itself, through `wrap`. We see them, but only the app can hold the next one back.
import { steadyNow } from '../../base/time.js'

/** An app that never asks is taken for quiet only after this long with no job. */
const CALM_MS = 1000

export class Wrapping {
  isUsed = false
  /** While the app has wrapped jobs of one name only. */
  onlyName: string | undefined
  /** The app asks `mayTakeJob`, or follows the state. */
  asks = false
  /** Until the quiet ends. */
  ignoresQuiet = false
  #quietAt: number | undefined

  /** For a quiet that lasts. A drain ends in a SIGTERM, whatever starts meanwhile. */
  setQuiet(isQuiet: boolean): void {
    this.#quietAt = isQuiet ? (this.#quietAt ?? steadyNow()) : undefined
    this.ignoresQuiet &&= isQuiet
  }

  noteName(name: string): void {
    this.onlyName = !this.isUsed || name === this.onlyName ? name : undefined
    this.isUsed = true
  }

  noteStart(): void {
    if (this.#quietAt !== undefined && !this.asks) this.ignoresQuiet = true
  }

  mayStartAnother(lastFinishedAt: number): boolean {
    if (!this.isUsed || this.asks || this.#quietAt === undefined) return false
    return steadyNow() - Math.max(this.#quietAt, lastFinishedAt) < CALM_MS
  }
}
