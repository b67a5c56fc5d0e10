// Heroku signals every process of a dyno, so a job can fail of its child's death just before our own signal comes.
import { textOf } from '../../base/text.js'
import { nextTurn, untilStayingAlive } from '../../base/time.js'

/** For an error that names the signal. */
const LIKELY_MS = 1000
/** Any other error waits too, but in one short spell now and then, so that a queue of failing jobs is not slowed. */
const SPELL = { lastsMs: 250, everyMs: 5000 }

export class StopSignal {
  hasCome = false
  #spellAt = Number.NEGATIVE_INFINITY

  /** True if it has come, or comes in a moment. */
  async comesWith(error: unknown): Promise<boolean> {
    if (this.hasCome) return true
    const now = performance.now()
    if (now - this.#spellAt >= SPELL.everyMs) this.#spellAt = now
    const timeoutMs = namesSignal(error) ? LIKELY_MS : this.#spellAt + SPELL.lastsMs - now
    // Node delivers a signal after the pipes that closed with it.
    await nextTurn()
    await nextTurn()
    return untilStayingAlive(() => this.hasCome, { timeoutMs })
  }
}

function namesSignal(error: unknown): boolean {
  try {
    const { signal, code, killed } = error as { signal?: unknown; code?: unknown; killed?: unknown }
    // `killed` is Node's word for a child that the app itself has signalled, as on a timeout.
    if (killed === true) return false
    return code === 143 || /SIG(TERM|INT)|\bcode:? 143\b/.test(`${String(signal)} ${textOf(error)}`)
  } catch {
    return false
  }
}
