// We know a library's objects by their shape, so that none of its classes need be imported.
import { orNothing } from './text.js'

export function hasMethods(target: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (target as Record<string, unknown> | undefined)?.[name] === 'function')
}

/** The first prototype of the chain to have this method: the library's own, where the app has a subclass. */
export function ownerOf(instance: object, method: string): object {
  let owner = instance
  while (hasMethods(Object.getPrototypeOf(owner), method)) owner = Object.getPrototypeOf(owner)
  return owner
}

/** A subclass has a name of its own. What cannot be read is no such error. */
export function isErrorOf(error: unknown, name: RegExp): boolean {
  const matches = (): boolean => {
    for (let one = error; typeof one === 'object' && one !== null; one = Object.getPrototypeOf(one))
      if (name.test(String((one as Error).name)) || name.test(one.constructor?.name)) return true
    return false
  }
  return orNothing(matches) ?? false
}

export function isServer(target: unknown): boolean {
  return hasMethods(target, 'closeIdleConnections', 'closeAllConnections', 'listen')
}
