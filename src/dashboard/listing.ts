// Heroku's list of dynos, shared by every open page. An API that hangs holds up nothing else.
import { messageOf } from '../base/text.js'
import { within } from '../base/time.js'
import { ApiError } from '../platform/api-error.js'
import type { HerokuApp, HerokuDyno } from '../platform/heroku/app.js'

/** Often enough to notice an outage within 10 s. It takes a fifth of the requests that Heroku gives an account. */
const EVERY_MS = 3900
const RATE_LIMITED_MS = 60_000
const PATIENCE_MS = 2500

export class Listing {
  /** Why the list is not current. */
  fault: string | undefined
  #last: { at: number; dynos: HerokuDyno[] } | undefined
  #dueAt = 0
  #asking: Promise<unknown> | undefined

  /** Undefined if there has been no list yet. */
  get ageMs(): number | undefined {
    return this.#last && performance.now() - this.#last.at
  }

  /** The latest list that Heroku has given. */
  async read(heroku: HerokuApp | undefined): Promise<HerokuDyno[] | undefined> {
    if (!heroku) return undefined
    if (performance.now() >= this.#dueAt) this.#asking = this.#ask(heroku)
    if (!this.fault) await this.#asking
    return this.#last?.dynos
  }

  async #ask(heroku: HerokuApp): Promise<void> {
    const at = performance.now()
    this.#dueAt = at + EVERY_MS
    const isOutdated = (): boolean => at < (this.#last?.at ?? 0)
    const asked = heroku.dynos().then(
      (dynos) => {
        if (!isOutdated()) [this.#last, this.fault] = [{ at, dynos }, undefined]
      },
      (error) => {
        if (error instanceof ApiError && error.status === 429) this.#dueAt = at + RATE_LIMITED_MS
        if (!isOutdated()) this.fault = `${messageOf(error)}.`
      },
    )
    if ((await within(PATIENCE_MS, asked)) !== undefined) this.fault ??= "Heroku's API is not answering."
  }
}
