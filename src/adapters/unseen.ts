// Work that an adapter knows of and cannot follow.

import { hasMethods, ownerOf } from '../base/shapes.js'
import { patch } from '../intrusion/patch.js'

/** For a release that fails an adapter's checks. We cannot tell one that is too old from one that is too new. */
export function notUnderstood(library: string, oldest: string, newest: string): string {
  return `This release of ${library} lacks parts that heroku-jobs relies on, so its jobs are left to it. It needs ${library} ${oldest} or later, and is tested up to ${newest}: upgrade whichever is behind.`
}

/** Workers that the app has started and not guarded, known by the class of one that it has. None is kept alive. */
export class UnguardedWorkers<Target extends object> {
  readonly #known = new WeakSet<object>()
  readonly #watched = new WeakSet<object>()
  readonly #found = new Set<WeakRef<Target>>()

  /** `fetch` is a method that every working instance calls now and then. */
  constructor(
    private readonly fetch: string,
    private readonly isClosed: (target: Target) => boolean,
    private readonly describe: (target: Target) => string,
    private readonly lockSlackOf: (target: Target) => number,
  ) {}

  /** From now on, an instance that fetches and was not passed here counts as unguarded. */
  watchBeside(guarded: Target): void {
    this.ignore(guarded)
    const base = ownerOf(guarded, this.fetch)
    if (!hasMethods(base, this.fetch) || this.#watched.has(base)) return
    this.#watched.add(base)
    const note = (target: Target): void => {
      if (this.#known.has(target)) return
      this.#known.add(target)
      this.#open()
      this.#found.add(new WeakRef(target))
    }
    patch(
      base,
      this.fetch,
      (fetch) =>
        function (...all) {
          note(this)
          return fetch.apply(this, all)
        },
    )
  }

  ignore(target: Target): void {
    this.#known.add(target)
    for (const found of this.#found) if (found.deref() === target) this.#found.delete(found)
  }

  readonly unseen = (): string | undefined => {
    const [first] = this.#open()
    return first && `${this.describe(first)} is not guarded. Pass it to guard() too.`
  }

  /** A pause of ours holds up their locks too. */
  lockSlackBeside(guarded: Target): number {
    return Math.min(...[guarded, ...this.#open()].map(this.lockSlackOf))
  }

  /** It forgets the others. */
  #open(): Target[] {
    return [...this.#found].flatMap((found) => {
      const target = found.deref()
      if (target && !this.isClosed(target)) return [target]
      this.#found.delete(found)
      return []
    })
  }
}

/** For BullMQ and Bull, which renew a lock at half of its time unless they are told otherwise. */
export function slackOf({ lockDuration, lockRenewTime }: { lockDuration: number; lockRenewTime?: number }): number {
  return lockDuration - (lockRenewTime && lockRenewTime < lockDuration ? lockRenewTime : lockDuration / 2)
}
