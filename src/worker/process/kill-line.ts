// Where the platform kills this dyno, and how soon it will be there. A job that is handed back first loses less.
import { ignore } from '../../base/time.js'
import { msUntilKill } from '../../memory/kill.js'
import { dynoBytesOf } from '../../memory/verdict.js'
import type { Config } from './config.js'
import type { MemoryMeter } from './memory-meter.js'

/** The platform is asked only once a dyno is this close to its quota, and growing. */
const ASK_AT = 0.75
/** Until it has said. */
const ASK_AGAIN_MS = 10_000
/** The time that each needs: the call and its SIGTERM, then the abort and the app's clean-up, and then the last act. */
const NEEDS_MS = { restart: 4000, abort: 2000, 'hand back': 750 }

export class KillLine {
  #ratio: number | undefined
  #askAt = 0

  constructor(
    private readonly config: Config,
    private readonly meter: Pick<MemoryMeter, 'usage' | 'bytesPerMs' | 'read'>,
  ) {}

  /** Never true where we do not know the line. */
  isLastChanceTo(act: keyof typeof NEEDS_MS): boolean {
    const { quotaBytes } = this.config.limits
    if (!quotaBytes) return false
    this.meter.read()
    const { usage, bytesPerMs } = this.meter
    const bytes = dynoBytesOf(usage)
    const mayAsk = this.#ratio === undefined && performance.now() >= this.#askAt
    if (mayAsk && bytesPerMs > 0 && bytes > quotaBytes * ASK_AT) this.#ask().catch(ignore)
    return this.#ratio !== undefined && msUntilKill(bytes, bytesPerMs, quotaBytes * this.#ratio) < NEEDS_MS[act]
  }

  async #ask(): Promise<void> {
    const { me, settings, platform } = this.config
    this.#askAt = performance.now() + ASK_AGAIN_MS
    this.#ratio = await platform.killRatio(me.dyno, settings)
  }
}
