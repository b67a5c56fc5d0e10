// Reads what JavaScript cannot see: the variables of closures, and private fields.
// A closure takes about 0.5 ms. Callers ask the gate for their slices of such calls.
import type { Runtime } from 'node:inspector'
import { runInThisContext } from 'node:vm'
import { ignore } from '../base/time.js'
import { askInspector, lastingSession, setFlags } from './v8.js'

/** Objects pass to and from the inspector through this global, which exists only during a call. */
const SLOT = '__herokuJobsSlot'
const GROUP = 'heroku-jobs'
/** Under Jest, `globalThis` is not the global of the context in which the inspector evaluates. */
const realGlobal = runInThisContext('globalThis') as Record<string, unknown>

const NATIVES = 'allow-natives-syntax'
/** A V8 that had changed its own function could crash on our call of it. */
const NEWEST_TESTED_V8 = 14

type PrivateReader = (owner: object, name: string) => unknown

let readPrivate: PrivateReader | undefined

/** Lines and columns count from 0. */
export interface Location {
  scriptId: string
  lineNumber: number
  columnNumber: number
}

export interface Scope {
  /** As V8 gives it: `Module`, `Closure`, `Closure (name)`, `Block`, `Script` or `Global`. */
  description: string
  /** A copy of its variables. */
  object: object
}

export interface Closure {
  location?: Location
  /** The innermost first. */
  scopes: Scope[]
  /** Of a bound function: its target, its `this` and its arguments. */
  bound: unknown[]
}

/** Undefined where Node denies us the inspector. */
function withSlot<Result>(given: object, act: (slot: { taken?: unknown }) => Result): Result | undefined {
  try {
    const slot = Object.assign(Object.create(null), { given })
    Object.defineProperty(realGlobal, SLOT, { value: slot, configurable: true })
    return act(slot)
  } catch {
    return undefined
  } finally {
    delete realGlobal[SLOT]
  }
}

/** The inspector describes each of the function's own properties, so the caller checks that this is harmless. */
export function closureOf(fn: object): Closure | undefined {
  return withSlot(fn, (slot) => {
    const session = lastingSession()
    try {
      const given = { expression: `${SLOT}.given`, objectGroup: GROUP }
      const objectId = askInspector<Runtime.EvaluateReturnType>(session, 'Runtime.evaluate', given)?.result.objectId
      const { internalProperties = [] } =
        askInspector<Runtime.GetPropertiesReturnType>(session, 'Runtime.getProperties', {
          objectId,
          ownProperties: true,
        }) ?? {}
      const remote = (name: string): Runtime.RemoteObject | undefined =>
        internalProperties.find((property) => property.name === `[[${name}]]`)?.value
      const take = (name: string): unknown => {
        const { objectId } = remote(name) ?? {}
        if (!objectId) return undefined
        askInspector(session, 'Runtime.callFunctionOn', {
          objectId,
          functionDeclaration: `function(){${SLOT}.taken=this}`,
        })
        return slot.taken
      }
      // The list has a length, and no prototype.
      const scopes = Array.from((take('Scopes') ?? []) as ArrayLike<Scope>)
      const bound = ['TargetFunction', 'BoundThis', 'BoundArgs'].flatMap((name) => [take(name)])
      return { location: remote('FunctionLocation')?.value, scopes, bound: bound.filter(Boolean) }
    } finally {
      askInspector(session, 'Runtime.releaseObjectGroup', { objectGroup: GROUP })
    }
  })
}

/** Undefined if it has no such field. A private getter would be called, so `name` must not be one. */
export function privateFieldOf(owner: object, name: string): unknown {
  for (let tries = 0; tries < 2; tries++)
    try {
      readPrivate ??= privateReader()
      return readPrivate(owner, name)
    } catch (error) {
      // V8 drops the code of a function that is long unused, and cannot compile this one again by itself.
      if ((error as Error).name !== 'SyntaxError') break
      readPrivate = undefined
    }
  return undefined
}

/**
 * This is V8's own function behind `object.#name` in a debugger's console. Neither way through the inspector is safe.
 * `Runtime.getProperties` runs the app's code to describe an error, and copies whole strings. `Runtime.evaluate` in REPL
 * mode answers later, and Node 22 and 24 crash if a garbage collection comes first.
 */
function privateReader(): PrivateReader {
  const version = Number.parseInt(process.versions.v8, 10)
  if (version > NEWEST_TESTED_V8) return ignore
  const wasAllowed = process.execArgv.some((flag) => flag.replaceAll('_', '-') === `--${NATIVES}`)
  setFlags(`--${NATIVES}`)
  try {
    const read = runInThisContext('(function (owner, name) { return owner && %GetPrivateMember(owner, name) })')
    // V8 may not compile it until its first call.
    read(undefined)
    return read
  } catch {
    return ignore
  } finally {
    if (!wasAllowed) setFlags(`--no-${NATIVES}`)
  }
}
