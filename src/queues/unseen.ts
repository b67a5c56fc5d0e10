// Work that we know of and cannot follow. Nothing in its library is changed, and its process is never called idle.
import { ignore } from '../base/time.js'
import { type Attachment, ownerOf } from './adapter.js'

/** `why` names the cause and the fix. */
export function leftToLibrary(why: string, more: Pick<Attachment, 'isClosed' | 'needsWrap'> = {}): Attachment {
  return {
    isLeftToLibrary: true,
    unseen: () => why,
    concurrency: () => 0,
    quiet: ignore,
    resume: ignore,
    close: async () => {},
    ...more,
  }
}

/** For a release that fails an adapter's checks. We cannot tell one that is too old from one that is too new. */
export function notUnderstood(library: string, oldest: string, newest: string): string {
  return `This release of ${library} lacks parts that heroku-jobs relies on, so its jobs are left to it. It needs ${library} ${oldest} or later, and is tested up to ${newest}: upgrade whichever is behind.`
}

/** Workers that the app has started and not guarded, known by the class of one that it has. */
export class Strangers<Target extends object> {
  readonly #known = new WeakSet<object>()
  readonly #watched = new WeakSet<object>()
  readonly #found = new Set<Target>()

  /** `fetch` is a method that every working instance calls now and then. */
  constructor(
    private readonly fetch: string,
    private readonly isClosed: (target: Target) => boolean,
    private readonly describe: (target: Target) => string,
  ) {}

  /** From now on, an instance that fetches and was not passed here is a stranger. */
  watchBeside(guarded: Target): void {
    this.ignore(guarded)
    const base = ownerOf(guarded, this.fetch) as Record<string, (...all: unknown[]) => unknown>
    const fetch = base[this.fetch]
    if (!fetch || this.#watched.has(base)) return
    this.#watched.add(base)
    const note = (target: Target): void => {
      if (this.#known.has(target)) return
      this.#known.add(target)
      this.#found.add(target)
    }
    base[this.fetch] = function (this: Target, ...all) {
      note(this)
      return fetch.apply(this, all)
    }
  }

  ignore(target: Target): void {
    this.#known.add(target)
    this.#found.delete(target)
  }

  readonly unseen = (): string | undefined => {
    for (const target of this.#found) {
      if (!this.isClosed(target)) return `${this.describe(target)} is not guarded. Pass it to guard() too.`
      this.#found.delete(target)
    }
    return undefined
  }
}
