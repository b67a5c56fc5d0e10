// Where a walk begins: the job's function, the loaded modules, the globals, and Node's timers and sockets.
import Module from 'node:module'
import { isOwnCode } from '../../../base/own-code.js'
import { after, cancel, ignore } from '../../../base/time.js'
import { activeHandles } from '../../../intrusion/gate.js'
import { closureOf } from '../../../intrusion/hidden.js'
import type { Container, PathStep } from './container.js'
import { fieldOf, isReadable, keysOf, sourceOf } from './values.js'
import type { Walk } from './walk.js'

/** From the roots. The app's own code comes first. */
const DISTANCE = { app: 0, globals: 4, timers: 3, handles: 8, libraries: 10 }
/** A shorter timeout fires before it can matter. */
const LASTING_MS = 60_000
const MOST = { timersCounted: 200_000, timersCompared: 2000, visited: 30 }

interface Link {
  _idleNext: Link | null
  _onTimeout?: unknown
  _repeat?: number | null
  _idleTimeout?: number
}

const modules = (): Record<string, unknown> => (Module as { _cache?: Record<string, unknown> })._cache ?? {}

export const isLibrary = (file: string): boolean => /[\\/]node_modules[\\/]|^node:/.test(file)

/** The app's own CommonJS modules. Node does not list ES modules. */
export const appModules = (): string[] => Object.keys(modules()).filter((file) => !isLibrary(file) && !isOwnCode(file))

/** What a walk must not enter. */
export function plumbing(): object[] {
  const guards = keysOf(globalThis).filter(
    (key) => typeof key === 'symbol' && key.description?.startsWith('heroku-jobs'),
  )
  const ownExports = Object.entries(modules()).map(([file, module]) => isOwnCode(file) && fieldOf(module, 'exports'))
  const shared = guards.map((key) => fieldOf(globalThis, key))
  const found = [
    Module,
    modules(),
    ...Object.values(modules()),
    ...ownExports,
    fieldOf(process, 'env'),
    globalThis,
    ...shared,
  ]
  return found.filter(isReadable)
}

/** `functions` run the app's jobs. */
export function addRoots(walk: Walk, functions: object[]): void {
  const root = (key?: string): PathStep => ({ from: undefined, key })
  for (const fn of functions) walk.add(fn, root(), DISTANCE.app)
  // The last to load come first, so that a value is found where it is made, and not where it is passed on.
  for (const [file, module] of Object.entries(modules()).reverse()) {
    const distance = isLibrary(file) ? DISTANCE.libraries : DISTANCE.app
    if (!isOwnCode(file)) walk.later(distance, () => walk.addExports(fieldOf(module, 'exports'), file, distance))
  }
  walk.later(DISTANCE.globals, () => {
    const step = root('globalThis')
    for (const key of keysOf(globalThis)) walk.add(fieldOf(globalThis, key), { from: step, key }, DISTANCE.globals)
    walk.add(fieldOf(process, '_events'), { from: root('process'), key: '_events' }, DISTANCE.globals)
  })
  walk.later(DISTANCE.app, () => {
    const lists = timerLists()
    if (lists) walk.containers.push(timers(lists))
    for (const timer of lists ? lastingTimers(lists, MOST.visited) : [])
      walk.add(timer._onTimeout, root(), DISTANCE.timers)
    walk.containers.push(sockets())
    for (const handle of activeHandles().slice(0, MOST.visited)) walk.add(handle, root(), DISTANCE.handles)
  })
}

function sockets(): Container {
  const size = (): number => activeHandles().filter((handle) => fieldOf(handle, 'connecting') !== undefined).length
  return { step: { from: undefined, key: 'open sockets' }, kind: 'sockets', firstSize: size(), size }
}

/** Node keeps a list for each duration. Unlike any public count, they have the unreferenced timers too. */
function timerLists(): Record<string, Link> | undefined {
  const timer = after(1, ignore)
  cancel(timer)
  const scopes = closureOf(timer.refresh)?.scopes ?? []
  return scopes.map(({ object }) => fieldOf(object, 'timerListMap')).find(isReadable) as
    | Record<string, Link>
    | undefined
}

function lastingTimers(lists: Record<string, Link>, most: number): Link[] {
  const found: Link[] = []
  let looked = 0
  for (const list of Object.values(lists))
    for (let link = list._idleNext; link && link !== list; link = link._idleNext) {
      if (found.length >= most || ++looked > MOST.timersCounted) return found
      if (link._repeat || (link._idleTimeout ?? 0) >= LASTING_MS) found.push(link)
    }
  return found
}

function timers(lists: Record<string, Link>): Container {
  const size = (): number => lastingTimers(lists, MOST.timersCounted).length
  return {
    step: { from: undefined, key: 'timers' },
    kind: 'timers',
    firstSize: size(),
    size,
    commonest() {
      const alike = new Map<string, Link[]>()
      for (const timer of lastingTimers(lists, MOST.timersCompared)) {
        const source = isReadable(timer._onTimeout) ? sourceOf(timer._onTimeout) : ''
        alike
          .set(source, alike.get(source) ?? [])
          .get(source)
          ?.push(timer)
      }
      const [source = '', most = []] = [...alike].sort((a, b) => b[1].length - a[1].length)[0] ?? []
      const timer = most[most.length >> 1]
      const location = source && closureOf(timer?._onTimeout as object)?.location
      const key = timer?._repeat ? 'setInterval' : 'setTimeout'
      return { from: undefined, key, isTopLevel: true, origin: location ? { ...location, source } : undefined }
    },
  }
}
