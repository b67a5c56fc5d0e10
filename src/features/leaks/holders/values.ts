// Looks at the app's values with no getter, proxy trap or overridden method called.
import { types } from 'node:util'

export type Kind =
  'Map' | 'Set' | 'array' | 'object' | 'linked list' | 'string' | 'buffer' | 'listeners' | 'timers' | 'sockets'

export type Key = string | symbol

/** Hidden properties and symbols are listed only for an object with fewer keys than this. */
const FEW_KEYS = 200
/** V8 computes these when they are read, and formats a stack with the app's own `Error.prepareStackTrace`. */
const COMPUTED = new Set<Key>(['stack', 'arguments', 'caller', 'prototype'])

const getterOf = (owner: object, name: string): ((this: unknown) => number) =>
  Object.getOwnPropertyDescriptor(owner, name)?.get as () => number
const [mapSize, setSize] = [getterOf(Map.prototype, 'size'), getterOf(Set.prototype, 'size')]
const byteLength = getterOf(Object.getPrototypeOf(Uint8Array.prototype), 'byteLength')
const [mapEntries, setValues, functionText] = [Map.prototype.entries, Set.prototype.values, Function.prototype.toString]

/** False for a proxy, since nothing can be asked of one. */
export function isReadable(value: unknown): value is object {
  return (typeof value === 'function' || (typeof value === 'object' && value !== null)) && !types.isProxy(value)
}

export function descriptorOf(owner: unknown, key: Key | number): PropertyDescriptor | undefined {
  try {
    return isReadable(owner) ? Object.getOwnPropertyDescriptor(owner, key) : undefined
  } catch {
    // A variable that is not initialised yet.
    return undefined
  }
}

/** An own data property. */
export const fieldOf = (owner: unknown, key: Key | number): unknown => descriptorOf(owner, key)?.value

export const sourceOf = (fn: object): string => functionText.call(fn)

export const isNative = (source: string): boolean => /\{\s*\[native code]\s*}$/.test(source.slice(-30))

/** The nearest first, up to a proxy. */
export function prototypesOf(value: object): object[] {
  const prototype: unknown = Object.getPrototypeOf(value)
  return isReadable(prototype) ? [prototype, ...prototypesOf(prototype)] : []
}

/** It takes time in proportion to their number, which cannot be known before. */
export function keysOf(owner: object): Key[] {
  const keys = Object.keys(owner)
  if (keys.length >= FEW_KEYS) return keys
  const isComputed = (key: Key): boolean =>
    COMPUTED.has(key) && (types.isNativeError(owner) || !keys.includes(key as string))
  return Reflect.ownKeys(owner).filter((key) => !isComputed(key))
}

/** Undefined for a value that has no size, such as most instances of a class. */
export function kindOf(value: unknown): Kind | undefined {
  if (typeof value === 'string') return 'string'
  if (!isReadable(value) || typeof value === 'function') return undefined
  if (Array.isArray(value)) return 'array'
  if (types.isMap(value)) return 'Map'
  if (types.isSet(value)) return 'Set'
  if (types.isTypedArray(value)) return 'buffer'
  if (linksIn(value) !== undefined) return 'linked list'
  return prototypesOf(value).length < 2 && !types.isModuleNamespaceObject(value) ? 'object' : undefined
}

function linksIn(value: object): number | undefined {
  if (!Object.hasOwn(value, 'head') && !Object.hasOwn(value, 'next')) return undefined
  const size = fieldOf(value, 'size') ?? fieldOf(value, 'length')
  return typeof size === 'number' ? size : undefined
}

/** In entries, or in characters or bytes. Undefined if it is not of this kind. */
export function sizeOf(value: unknown, kind: Kind): number | undefined {
  if (kindOf(value) !== kind) return undefined
  if (kind === 'Map') return mapSize.call(value)
  if (kind === 'Set') return setSize.call(value)
  if (kind === 'buffer') return byteLength.call(value)
  if (kind === 'linked list') return linksIn(value as object)
  return kind === 'object' ? Object.keys(value as object).length : (value as string | unknown[]).length
}

/** The first entries of an array, Map or Set, with a Map's keys. */
export function entriesOf(container: object, most: number): unknown[] {
  if (Array.isArray(container))
    return Array.from({ length: Math.min(most, container.length) }, (_, index) => fieldOf(container, index))
  const isMap = types.isMap(container)
  const entries: unknown[] = []
  for (const entry of isMap ? mapEntries.call(container) : setValues.call(container as Set<unknown>)) {
    if (entries.length >= most * (isMap ? 2 : 1)) break
    entries.push(...(isMap ? entry : [entry]))
  }
  return entries
}

/** An array that is indexed by id, or used as a queue, grows longer though its entries are deleted. */
export function endsInHoles(value: unknown): boolean {
  if (kindOf(value) !== 'array') return false
  const { length } = value as unknown[]
  return [0.5, 0.6, 0.7, 0.8, 0.9].every((share) => fieldOf(value, Math.floor(length * share)) == null)
}

/** The inspector describes a value by reading an error's stack, or by looking up `splice` through its prototypes. */
function isSafeToDescribe(value: unknown): boolean {
  if (typeof value === 'string') return value.length < 100_000
  if (!isReadable(value) || typeof value === 'function') return true
  const chain = [value, ...prototypesOf(value)]
  const endsInProxy = Object.getPrototypeOf(chain.at(-1)) !== null
  return !endsInProxy && !types.isNativeError(value) && !chain.some((one) => descriptorOf(one, 'splice')?.get)
}

/** To read a function's closure, the inspector describes its own properties, and calls a getter that is native or bound. */
export function isSafeToInspect(fn: object): boolean {
  return keysOf(fn).every((key) => {
    const { value, get } = descriptorOf(fn, key) ?? {}
    return get ? isReadable(get) && !isNative(sourceOf(get)) : isSafeToDescribe(value)
  })
}
