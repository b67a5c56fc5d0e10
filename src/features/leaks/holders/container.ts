// Something in the app that can grow, and the way to it. It is held weakly.
import type { Location } from '../../../intrusion/hidden.js'
import { endsInHoles, type Key, type Kind, sizeOf } from './values.js'

/** The code through which a variable was found: a function, or the exports of a file. */
export type Origin = { file: string } | (Location & { source: string })

/** How one value was reached from another. */
export interface PathStep {
  from: PathStep | undefined
  /** None for an entry of a container. It may be the app's data, so it is checked before it is shown. */
  key: Key | undefined
  /** `key` names a private field. */
  isPrivate?: boolean
  /** Set if `key` names a variable. */
  origin?: Origin
  /** The variable is one of its module, and not of a function. */
  isTopLevel?: boolean
  /** The class of the value, if it is an instance. */
  type?: WeakRef<object>
  /** Other variables that hold the same value. */
  aliases?: PathStep[]
}

export interface Container {
  readonly step: PathStep
  readonly kind: Kind
  /** The object that owns it has a field such as `maxSize`, so it is probably a cache. */
  readonly hasLimit?: boolean
  /** When it was found. */
  readonly firstSize: number
  /** Undefined once it is gone. */
  size(): number | undefined
  isHollow?(): boolean
  /** For timers: the way to the callback that most of them have. */
  commonest?(): PathStep | undefined
}

export class HeldWeakly implements Container {
  #value: WeakRef<object> | undefined

  /** `reread` reads the variable or property again, for an app that replaces the value with a longer copy. */
  constructor(
    readonly step: PathStep,
    readonly kind: Kind,
    readonly firstSize: number,
    value: object | string,
    private readonly reread: (() => unknown) | undefined,
    readonly hasLimit: boolean,
  ) {
    this.#value = typeof value === 'string' ? undefined : new WeakRef(value)
  }

  size(): number | undefined {
    try {
      return sizeOf(this.#read(), this.kind)
    } catch {
      // An exotic object that no longer lists its keys.
      return undefined
    }
  }

  isHollow(): boolean {
    return endsInHoles(this.#read())
  }

  #read(): unknown {
    return this.#value?.deref() ?? this.reread?.()
  }
}
