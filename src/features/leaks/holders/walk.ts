// Walks the app's objects from its roots, the nearest first, and lists the containers. It can stop after any step.
import { performance } from 'node:perf_hooks'
import { types } from 'node:util'
import { closureOf, privateFieldOf } from '../../../intrusion/hidden.js'
import { type Container, HeldWeakly, type Origin, type PathStep } from './container.js'
import {
  descriptorOf,
  entriesOf,
  fieldOf,
  isNative,
  isReadable,
  isSafeToInspect,
  type Key,
  keysOf,
  kindOf,
  prototypesOf,
  sizeOf,
  sourceOf,
} from './values.js'

/** These bound its memory. */
const MOST = { objects: 50_000, containers: 8000, aliases: 4, stringVariables: 20 }
/** Every entry of a small container is visited, as those of a router must be. Of a large one, only the first. */
const ENTRIES = { small: 150, first: 3 }
/** How far each kind of step leads from the roots. */
const DISTANCE = { field: 1, closure: 1, laterEntry: 3, class: 2, farthest: 60 }
/** Reading a closure takes as long as visiting some 50 objects, so it waits until the walk is this much further. */
const CLOSURE_DELAY = 4
/** The functions of one object mostly share their scopes. Each this many that show nothing new delay the rest by one. */
const FRUITLESS_A_STEP = 3
/** An object with more keys than this is taken for a map of data. */
const MOST_FIELDS = 60
const MOST_EXPORTS = 500
const SHORTEST_STRING = 256
/** The inspector sends a function's whole text. */
const LONGEST_SOURCE = 500_000
const LIMIT = /^[#_]?(max|max_?size|max_?entries|max_?items|max_?keys|capacity)$/i
/** These lead only to the module system. */
const PLUMBING = new Set<Key>(['require', 'module', 'exports', 'arguments'])

type Field = [key: Key | undefined, value: unknown, reread?: () => unknown, isPrivate?: true]

export class Walk {
  readonly containers: Container[] = []
  /** The text of each function that it met. A key is shown only if some code uses it as a name. */
  readonly sources: string[] = []
  readonly #steps = new Map<object, PathStep | undefined>()
  /** By distance. */
  readonly #queues: { tasks: ((() => void) | undefined)[]; next: number }[] = []
  readonly #closuresOfSource = new Map<string, number>()
  readonly #fruitless = new Map<PathStep | undefined, number>()
  readonly #privateFieldsOfType = new Map<object, PrivateField[]>()
  #stringVariables = 0

  /** It does not enter `excluded`. */
  constructor(excluded: object[]) {
    for (const value of excluded) this.#steps.set(value, undefined)
  }

  /** Does one step. False if none is left. */
  next(): boolean {
    const queue = this.#queues.find((one) => one && one.next < one.tasks.length)
    if (!queue || this.containers.length >= MOST.containers) return false
    const task = queue.tasks[queue.next]
    queue.tasks[queue.next++] = undefined
    try {
      task?.()
    } catch {
      // An exotic object that will not list its keys.
    }
    return true
  }

  later(distance: number, task: () => void): void {
    if (distance > DISTANCE.farthest) return
    this.#queues[distance] ??= { tasks: [], next: 0 }
    this.#queues[distance].tasks.push(task)
  }

  /** A module's exports count as its variables. */
  addExports(exports: unknown, file: string, distance: number): void {
    const step: PathStep = { from: undefined, key: 'module.exports', origin: { file }, isTopLevel: true }
    const isNew = kindOf(exports) === 'object' && !file.endsWith('.json') && !this.#steps.has(exports as object)
    if (!isNew || keysOf(exports as object).length > MOST_EXPORTS) return this.add(exports, step, distance)
    this.#addVariables(exports as object, undefined, { file }, true, distance)
    this.add(exports, step, distance + DISTANCE.field)
  }

  add(value: unknown, step: PathStep, distance: number, reread?: () => unknown, hasLimit = false): void {
    if (typeof value === 'string' && reread && value.length >= SHORTEST_STRING) {
      if (!step.origin || this.#stringVariables++ < MOST.stringVariables)
        this.containers.push(new HeldWeakly(step, 'string', value.length, value, reread, hasLimit))
    }
    if (!isReadable(value)) return
    if (this.#steps.has(value)) return addAlias(this.#steps.get(value), step)
    if (this.#steps.size >= MOST.objects) return
    this.#steps.set(value, step)
    this.later(distance, () => this.#visit(value, step, distance, reread, hasLimit))
  }

  #visit(
    value: object,
    step: PathStep,
    distance: number,
    reread: (() => unknown) | undefined,
    hasLimit: boolean,
  ): void {
    const kind = kindOf(value)
    const hasEntries = kind === 'array' || kind === 'Map' || kind === 'Set'
    const isIndexed = kind === 'array' || kind === 'buffer' || types.isStringObject(value)
    const keys = isIndexed ? [] : keysOf(value)
    const size = kind && (kind === 'object' && keys.length > ENTRIES.small * 2 ? keys.length : sizeOf(value, kind))
    const isData = keys.length > MOST_FIELDS && typeof value !== 'function'
    const owner = new WeakRef(value)
    const fields = keys.slice(0, keys.length > ENTRIES.small * 2 ? ENTRIES.first : undefined).map((key): Field => {
      const { value: held, get } = descriptorOf(value, key) ?? {}
      // A getter is not called, but its closure is read. Compiled modules export through getters.
      return get ? [undefined, get] : [isData ? undefined : key, held, fieldReader(owner, key)]
    })
    if (!isIndexed) fields.push(...this.#privateFields(value, owner))
    const isCache = fields.some(([key, held]) => LIMIT.test(String(key)) && isLimit(held))
    if (kind && size !== undefined)
      this.containers.push(new HeldWeakly(step, kind, size, value, reread, hasLimit || (isCache && kind !== 'object')))
    for (const [key, held, again, isPrivate] of fields)
      this.add(held, { from: step, key, isPrivate }, distance + DISTANCE.field, again, isCache)

    const entries = hasEntries ? entriesOf(value, (size ?? 0) > ENTRIES.small ? ENTRIES.first : ENTRIES.small) : []
    for (const [index, entry] of entries.entries()) {
      const further = index < 2 * ENTRIES.first ? DISTANCE.field : DISTANCE.laterEntry
      this.add(entry, { from: step, key: undefined }, distance + further)
    }
    if (typeof value === 'function') this.#meetFunction(value, step, distance)
    const classes = classesOf(value)
    if (!kind && typeof value !== 'function' && classes[0]) step.type = new WeakRef(classes[0])
    // Its methods see the variables of their module.
    for (const type of classes) this.add(type, { from: step, key: 'constructor' }, distance + DISTANCE.class)
  }

  #meetFunction(fn: object, step: PathStep, distance: number): void {
    const source = sourceOf(fn)
    const name = fieldOf(fn, 'name')
    const isBound = typeof name === 'string' && name.startsWith('bound ')
    if (source.length > LONGEST_SOURCE || (!isBound && isNative(source))) return
    // A leak may have made thousands of closures of one function, and each tells little more than the first.
    const likeness = isBound ? name : `${source.length} ${source.slice(0, 60)}`
    const before = this.#closuresOfSource.get(likeness) ?? 0
    this.#closuresOfSource.set(likeness, before + 1)
    if (before === 0) this.sources.push(source)
    const due = distance + CLOSURE_DELAY + Math.ceil(Math.log2(before + 1))
    const enterAt = (at: number): void =>
      this.later(at, () => {
        const fruitless = this.#fruitless.get(step.from) ?? 0
        if (at < due + Math.floor(fruitless / FRUITLESS_A_STEP)) return enterAt(at + 1)
        const known = this.#steps.size
        this.#enter(fn, source, step, at - CLOSURE_DELAY)
        if (step.from && this.#steps.size === known) this.#fruitless.set(step.from, fruitless + 1)
      })
    enterAt(due)
  }

  #enter(fn: object, source: string, step: PathStep, distance: number): void {
    const { location, scopes = [], bound = [] } = (isSafeToInspect(fn) && closureOf(fn)) || {}
    const further = distance + DISTANCE.closure
    for (const value of bound) this.add(value, { from: step, key: undefined }, further)
    if (!location) return
    const [origin, owner] = [{ ...location, source }, new WeakRef(fn)]
    for (const [index, { description, object }] of scopes.entries()) {
      if (description === 'Global' || description.startsWith('With')) continue
      const isLast = /^(Global|Script)/.test(scopes[index + 1]?.description ?? 'Global')
      this.#addVariables(object, step, origin, isLast, further, (key) => variableReader(owner, index, key))
    }
  }

  #addVariables(
    scope: object,
    from: PathStep | undefined,
    origin: Origin,
    isTopLevel: boolean,
    distance: number,
    readerOf = (key: Key): (() => unknown) => fieldReader(new WeakRef(scope), key),
  ): void {
    for (const key of Object.keys(scope)) {
      const { value, get } = descriptorOf(scope, key) ?? {}
      if (get) this.add(get, { from, key: undefined }, distance + DISTANCE.field)
      else if (!PLUMBING.has(key))
        this.add(value, { from, key, origin, isTopLevel }, distance + DISTANCE.field, readerOf(key))
    }
  }

  #privateFields(value: object, owner: WeakRef<object>): Field[] {
    const isClass = typeof value === 'function'
    const type = isClass ? value : (Object.getPrototypeOf(value) as object | null)
    if (!type || (!isClass && Object.hasOwn(value, 'constructor'))) return []
    const fields = this.#privateFieldsOfType.get(type) ?? privateFieldsOf(isClass ? [value] : classesOf(value), isClass)
    this.#privateFieldsOfType.set(type, fields)
    return fields.map(({ name, read }) => [name, read(value), privateReader(owner, read), true])
  }
}

/** True if the walk has ended. The heap profile leaves out what is allocated under this function's name. */
export function walkOneSlice(walk: Walk, endsAt: number): boolean {
  while (performance.now() < endsAt) if (!walk.next()) return true
  return false
}

function addAlias(known: PathStep | undefined, step: PathStep): void {
  if (!known || !step.origin) return
  const idOf = ({ origin }: PathStep): string | undefined =>
    origin && ('file' in origin ? origin.file : origin.scriptId)
  const aliases = known.aliases ?? []
  if (
    aliases.length < MOST.aliases &&
    ![known, ...aliases].some((one) => idOf(one) === idOf(step) && one.key === step.key)
  )
    known.aliases = [...aliases, { ...step, from: undefined }]
}

const isLimit = (value: unknown): boolean => typeof value === 'number' && value > 0 && value < 1e9

function classesOf(value: object): object[] {
  return prototypesOf(value)
    .map((prototype) => fieldOf(prototype, 'constructor'))
    .filter(isReadable)
    .filter((type) => typeof type === 'function')
}

// Each of these is a function of its own, so that the closure that it returns holds nothing else.

function fieldReader(owner: WeakRef<object>, key: Key): () => unknown {
  return () => fieldOf(owner.deref(), key)
}

function variableReader(owner: WeakRef<object>, scope: number, key: Key): () => unknown {
  return () => {
    const fn = owner.deref()
    return fn && fieldOf(closureOf(fn)?.scopes[scope]?.object, key)
  }
}

function privateReader(owner: WeakRef<object>, read: PrivateField['read']): () => unknown {
  return () => {
    const value = owner.deref()
    return value && read(value)
  }
}

// The private fields of a class: JavaScript's own, and those that TypeScript or esbuild has compiled to WeakMaps.

export interface PrivateField {
  name: string
  read(owner: object): unknown
}

/** As in `__classPrivateFieldGet(this, _Store_rows, "f")` and `__privateGet(this, _rows)`. */
const COMPILED = /(?:classPrivateFieldGet|__privateGet)\)?\([\w$]+,\s*(_[\w$]+)/g
const weakGet = WeakMap.prototype.get

const namesIn = (text: string, pattern: RegExp): Set<string> =>
  new Set(Array.from(text.matchAll(pattern), ([, name = '']) => name))

/** `classes` are a class and those that it extends. */
export function privateFieldsOf(classes: object[], areStatic: boolean): PrivateField[] {
  const sources = classes.map(sourceOf).filter((source) => source.startsWith('class') && source.includes('.#'))
  return [...declaredIn(sources.join('\n'), areStatic), ...(areStatic ? [] : classes.flatMap(compiledIn))]
}

/** Accessors are left out, since reading one would call it. */
function declaredIn(text: string, areStatic: boolean): PrivateField[] {
  // The name of an accessor or a method is followed by a parenthesis where it is declared.
  const called = namesIn(text, /(?<!\.)(#[\w$]+)\s*(?:\(|\/[*/])/g)
  const statics = namesIn(text, /\bstatic\s+(#[\w$]+)/g)
  return [...namesIn(text, /\.(#[a-z_$][\w$]*)/gi)]
    .filter((name) => !called.has(name) && statics.has(name) === areStatic)
    .map((name) => ({ name, read: (owner) => privateFieldOf(owner, name) }))
}

function compiledIn(type: object): PrivateField[] {
  const variables = [...namesIn(sourceOf(type), COMPILED)]
  const { scopes = [] } = (variables.length > 0 && isSafeToInspect(type) && closureOf(type)) || {}
  const className = fieldOf(type, 'name')
  return variables.flatMap((variable) => {
    const map = scopes.map(({ object }) => fieldOf(object, variable)).find(types.isWeakMap)
    const name = `#${variable.replace(typeof className === 'string' ? `_${className}_` : '_', '_').slice(1)}`
    return map ? { name, read: weakReader(new WeakRef(map)) } : []
  })
}

/** A function of its own, so that the closure that it returns holds no scope of the app. */
function weakReader(map: WeakRef<object>): PrivateField['read'] {
  return (owner) => {
    const fields = map.deref()
    return fields && weakGet.call(fields, owner)
  }
}
