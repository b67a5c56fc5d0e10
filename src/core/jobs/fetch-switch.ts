// The only code that calls an adapter's `quiet` and `resume`: one call at a time, and only on a change.
import { formatDuration, messageOf } from '../../base/text.js'
import { after, cancel, ignore, TIMED_OUT, within } from '../../base/time.js'
import type { Attached } from './attached.js'

/** For an app's own adapter, whose methods may fail or return a promise. Neither must leave a worker idle. */
const WAIT_MS = { forCall: 10_000, toRetry: 5000 }

export class FetchSwitch {
  /** Why the adapter may not be as it should be, until a call has worked. */
  fault: string | undefined
  #isWantedQuiet = false
  /** Undefined after a call that failed or is late. */
  #isQuiet: boolean | undefined = false
  #isCalling = false
  #retry: NodeJS.Timeout | undefined

  /** `onFault` hears when `fault` changes. */
  constructor(
    private readonly attachment: Pick<Attached, 'quiet' | 'resume' | 'isClosed'>,
    private readonly onFault: (fault: string | undefined) => void,
    private readonly waitMs = WAIT_MS,
  ) {}

  /** A job may still start. */
  get isSwitching(): boolean {
    return this.#isCalling && !this.fault
  }

  get isWantedQuiet(): boolean {
    return this.#isWantedQuiet
  }

  set(isQuiet: boolean): void {
    if (isQuiet === this.#isWantedQuiet) return
    this.#isWantedQuiet = isQuiet
    this.#apply()
  }

  readonly #apply = (): void => {
    cancel(this.#retry)
    if (!this.#isCalling && this.#isQuiet !== this.#isWantedQuiet) void this.#call(this.#isWantedQuiet)
  }

  async #call(isQuiet: boolean): Promise<void> {
    const name = isQuiet ? 'quiet()' : 'resume()'
    let fault: string | undefined
    let mayRetry = true
    this.#isCalling = true
    try {
      const result = (isQuiet ? this.attachment.quiet() : this.attachment.resume()) as Promise<void> | undefined
      if (result?.then && (await within(this.waitMs.forCall, result)) === TIMED_OUT) {
        fault = `${name} has not finished in ${formatDuration(this.waitMs.forCall)}`
        // A quiet may be waiting for a long job, and is not repeated.
        mayRetry = !isQuiet
        result.then(() => this.#onLateEnd(isQuiet), ignore)
      }
    } catch (error) {
      fault = `${name} failed: ${messageOf(error)}`
    }
    this.#isCalling = false
    this.#isQuiet = fault ? undefined : isQuiet
    this.#setFault(fault)
    if (isQuiet !== this.#isWantedQuiet || !fault) this.#apply()
    else if (mayRetry) this.#retry = after(this.waitMs.toRetry, () => this.attachment.isClosed?.() || this.#apply())
  }

  /** It may have undone a later call. */
  #onLateEnd(isQuiet: boolean): void {
    if (this.#isCalling) return void after(this.waitMs.toRetry, () => this.#onLateEnd(isQuiet))
    this.#isQuiet = isQuiet
    if (isQuiet === this.#isWantedQuiet) this.#setFault(undefined)
    this.#apply()
  }

  #setFault(fault: string | undefined): void {
    if (fault === this.fault) return
    this.fault = fault
    this.onFault(fault)
  }
}
