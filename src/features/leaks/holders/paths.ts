// What a container is called. A path has names from the code only, and `[*]` for any key that could be data.

import { readFile, realpath, stat } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { isAbsolute, relative, sep } from 'node:path'
import { isOwnCode } from '../../../base/own-code.js'
import { clip, MB } from '../../../base/text.js'
import { ignore } from '../../../base/time.js'
import { loadedScripts } from '../../../intrusion/debugger.js'
import { gate } from '../../../intrusion/gate.js'
import { closureOf, type Location } from '../../../intrusion/hidden.js'
import type { Purpose } from '../../../intrusion/policy.js'
import { pathOf } from '../lines/profile-stacks.js'
import { mayRead, SourceMaps } from '../lines/source-maps.js'
import type { Container, Origin, PathStep } from './container.js'
import { appModules, isLibrary } from './roots.js'
import { fieldOf, isSafeToInspect, type Key, type Kind, sourceOf } from './values.js'

const LONGEST_PATH = 160
const IDENTIFIER = /^[a-z_$][\w$]*$/i
const LISTENERS = /\._events(?=\.[^.[]+$|\[[^\]]+]$|$)|\[kEvents]\[\*]$/

export interface Name {
  path: string
  kind: Kind
  file?: string
}

interface Start {
  /** Of the step that `variable` names. */
  index: number
  variable: PathStep
}

/** From the container up to its root. */
function stepsTo(step: PathStep | undefined): PathStep[] {
  return step ? [step, ...stepsTo(step.from)] : []
}

const variablesAt = (step: PathStep): PathStep[] => [step, ...(step.aliases ?? [])].filter(({ origin }) => origin)

/** An instance that no variable names, such as a service of NestJS, goes by its class. */
function classAt(step: PathStep): PathStep | undefined {
  const type = step.type?.deref()
  const [key, location] = [fieldOf(type, 'name'), type && isSafeToInspect(type) && closureOf(type)?.location]
  return type && location && key && typeof key === 'string'
    ? { from: undefined, key, origin: { ...location, source: sourceOf(type) } }
    : undefined
}

export class Paths {
  /** The text of the functions that the walks have met. */
  sources: string[] = []
  readonly #files = new Files()
  readonly #named = new WeakMap<Container, Name | undefined>()
  readonly #isInCode = new Map<string, boolean>()

  /** Undefined for a container of the guard's own. */
  async nameOf(container: Container, purpose: Purpose): Promise<Name | undefined> {
    if (this.#named.has(container)) return this.#named.get(container)
    const steps = stepsTo(container.commonest?.() ?? container.step)
    const classes = steps.map(classAt)
    const origins = [...steps.flatMap(variablesAt), ...classes].flatMap((one) => one?.origin ?? [])
    await this.#files.lookInApp(origins, purpose)
    const isUnplaced = ({ origin }: PathStep): boolean =>
      origin !== undefined && this.#files.known(origin) === undefined
    if (isUnplaced(this.#startOf(steps, classes).variable)) await this.#files.listAll(origins, purpose)
    const { index, variable } = this.#startOf(steps, classes)
    const { key, origin } = variable
    const file = origin && (await this.#files.declaring(String(key), origin, purpose))
    const rest = steps.slice(0, index).reverse()
    const path = [this.#startInWords(variable), ...rest.map((step, at) => this.#partOf(step, rest[at - 1]))].join('')
    const name: Name = {
      path: clip(
        path
          .replace(/(\[\*])+(?= > )/g, '')
          .replace(/\[kEvents]\[\*]$/, '')
          .replace(/^( > |\.)/, ''),
        LONGEST_PATH,
      ),
      kind: LISTENERS.test(path) ? 'listeners' : container.kind,
      file: file && shortened(file),
    }
    const result = file && isOwnCode(file) ? undefined : name
    // A later look may be able to afford the file.
    if (!isUnplaced(variable)) this.#named.set(container, result)
    return result
  }

  /**
   * A path starts at the nearest variable of the app, or else at the nearest instance of one of its classes. It goes no
   * further up than the variable of a library's module, and else starts at whatever is nearest.
   */
  #startOf(steps: PathStep[], classes: (PathStep | undefined)[]): Start {
    const isOfApp = ({ variable: { origin } }: Start): boolean => {
      const file = origin && this.#files.known(origin)
      return Boolean(file && !isLibrary(file) && !isOwnCode(file))
    }
    const last = steps.findIndex(({ isTopLevel }) => isTopLevel) + 1 || steps.length
    const variables = steps.slice(0, last).flatMap((step, index) =>
      variablesAt(step)
        .sort((a, b) => worthOf(b) - worthOf(a))
        .map((variable) => ({ index, variable })),
    )
    const instances = classes.slice(0, last).flatMap((variable, index) => (variable ? { index, variable } : []))
    const top = { index: last - 1, variable: steps[last - 1] as PathStep }
    const [nearest = top] = [...variables, ...instances].sort((a, b) => a.index - b.index)
    const isNamed = top.variable.isTopLevel || top.variable.key !== undefined
    return variables.find(isOfApp) ?? instances.find(isOfApp) ?? (isNamed ? top : nearest)
  }

  /** A module may export a map of data, whose keys are then no variables. */
  #startInWords({ key = '', origin }: PathStep): string {
    const isExport = origin && 'file' in origin && key !== 'module.exports'
    const isName = !isExport || (IDENTIFIER.test(String(key)) && this.#isUsed(key, '[.{,(;\\s]NAME\\s*[.,}[]'))
    return isName ? String(key) : 'module.exports[*]'
  }

  #partOf({ key, origin, isPrivate }: PathStep, before: PathStep | undefined): string {
    if (origin) return ` > ${String(key)}`
    if (key === undefined) return '[*]'
    if (isPrivate) return `.${String(key)}`
    if (before?.key === '_events' && typeof key === 'string')
      return this.#isUsed(key, `\\.(on|once|addListener|prependListener)\\(\\s*['"\`]NAME['"\`]`)
        ? propertyOf(key)
        : '[*]'
    if (typeof key === 'symbol') return this.#isUsed(key, '\\[NAME]') ? `[${key.description}]` : '[*]'
    const isName = IDENTIFIER.test(key) && (key === '_events' || this.#isUsed(key, '[\\w$)\\]?]\\s*\\.NAME(?![\\w$@])'))
    return isName ? `.${key}` : '[*]'
  }

  /** True if some function's text has the key in this pattern, in place of NAME. */
  #isUsed(key: Key, pattern: string): boolean {
    const name = typeof key === 'symbol' ? (key.description ?? '') : key
    const expression = pattern.replace('NAME', () => name.replace(/[^\w]/g, '\\$&'))
    const isIn = (source: string): boolean => source.includes(name) && new RegExp(expression).test(source)
    const isUsed = this.#isInCode.get(expression) || (name.length < 60 && this.sources.some(isIn))
    this.#isInCode.set(expression, isUsed)
    return isUsed
  }
}

/** A module's variable is a better name than a function's, or than the exports as a whole. */
const worthOf = ({ key, isTopLevel }: PathStep): number => (key === 'module.exports' ? 0 : isTopLevel ? 2 : 1)

const propertyOf = (key: string): string => (/^[\w$]+$/.test(key) ? `.${key}` : `['${key}']`)

function shortened(file: string): string {
  const inLibrary = /.*[\\/](node_modules[\\/].*)/.exec(file)?.[1]
  return inLibrary ?? (file.startsWith(process.cwd() + sep) ? relative(process.cwd(), file) : file)
}

// Which file is a variable in? The inspector gives only a script's id, and listing all scripts is a long pause.

/** Of the app's files, in all. */
const MOST_READ = { bytes: 16 * MB, files: 2000 }
const SMALL_BYTES = MB / 4
const IMPORT = /(?:\bfrom|\bimport)\s*\(?\s*['"](\.[^'"]+)['"]/g

export class Files {
  readonly #maps = new SourceMaps()
  /** By script id. Undefined for one that is not among the app's files. */
  readonly #known = new Map<string, string | undefined>()
  #hasListed = false

  known(origin: Origin): string | undefined {
    return 'file' in origin ? origin.file : this.#known.get(origin.scriptId)
  }

  /** Looks for the functions' text in the app's own files: its CommonJS modules, and what its entry imports. */
  async lookInApp(origins: Origin[], purpose: Purpose): Promise<void> {
    let wanted = origins.flatMap((origin) => ('file' in origin || this.#known.has(origin.scriptId) ? [] : origin))
    for (const { scriptId } of wanted) this.#known.set(scriptId, undefined)
    const files = new Set([(await realpath(process.argv[1] ?? '').catch(ignore)) ?? [], appModules()].flat())
    let [bytes, count] = [0, 0]
    for (const file of files) {
      if (wanted.length === 0 || bytes > MOST_READ.bytes || ++count > MOST_READ.files) return
      const text = isLibrary(file) ? '' : await textOf(file, purpose)
      bytes += text.length
      for (const [, name = ''] of text.matchAll(IMPORT)) files.add(resolved(name, file) ?? file)
      for (const origin of wanted) if (isAt(origin, text)) this.#known.set(origin.scriptId, file)
      wanted = wanted.filter(({ scriptId }) => !this.#known.get(scriptId))
    }
  }

  /** For a library's code, and for code that a loader has compiled. Only once, and only if the host can afford it. */
  async listAll(origins: Origin[], purpose: Purpose): Promise<void> {
    await gate.afterDueTimers()
    if (this.#hasListed && origins.every((origin) => this.known(origin) !== undefined)) return
    const scripts = loadedScripts(purpose)
    if (!scripts) return
    this.#hasListed = true
    for (const origin of origins) if ('scriptId' in origin) this.#known.set(origin.scriptId, '')
    for (const { scriptId, url } of scripts) if (this.#known.has(scriptId)) this.#known.set(scriptId, pathOf(url))
  }

  /** The source file that declares a variable which this file uses. It follows an import, and a source map. */
  async declaring(variable: string, origin: Origin, purpose: Purpose): Promise<string | undefined> {
    let file = this.known(origin)
    if (!file || isLibrary(file) || !isAbsolute(file)) return file || undefined
    const escaped = variable.replace(/[^\w]/g, '\\$&')
    const name = `(?<![\\w$.])${escaped}(?![\\w$])`
    const imported = new RegExp(
      `(?:import\\s[^;'"]*${name}[^;'"]*from\\s*|${name}[\\w$\\s,:]*}?\\s*=\\s*require\\()['"](\\.[^'"]+)`,
    )
    let text = await textOf(file, purpose)
    const from = resolved(imported.exec(text)?.[1], file)
    if (from) [file, text] = [from, await textOf(from, purpose)]
    // What a loader compiles is read here as it was written.
    if (/\.[cm]?tsx?$/.test(file)) return file
    const declarations = [`\\b(?:const|let|var|class)\\s+${escaped}\\b`, `\\bexports\\.${escaped} = (?!void 0|exports)`]
    const index = declarations.map((pattern) => text.search(new RegExp(pattern))).find((at) => at >= 0) ?? -1
    const before = text.slice(0, Math.max(0, index)).split('\n')
    const [line, column] =
      index < 0 && !from && 'scriptId' in origin
        ? [origin.lineNumber, origin.columnNumber]
        : [before.length - 1, before.at(-1)?.length ?? 0]
    const stack = [{ function: '', file, line, column }]
    return (await this.#maps.translate([{ bytes: 0, samples: 0, stack }], purpose))[0]?.stack[0]?.file
  }
}

/** The function's text is in this file, where V8 says that it is. */
function isAt({ source, lineNumber, columnNumber }: Location & { source: string }, text: string): boolean {
  let lineStart = 0
  for (let line = 0; line < lineNumber && lineStart >= 0; line++) lineStart = text.indexOf('\n', lineStart) + 1 || -1
  const start = lineStart < 0 ? -1 : text.lastIndexOf(source, lineStart + columnNumber)
  return start >= 0 && lineStart + columnNumber < start + source.length
}

/** Empty if it cannot be read, or not now. */
async function textOf(file: string, purpose: Purpose): Promise<string> {
  const { size = 0 } = (await stat(file).catch(ignore)) ?? {}
  const isAffordable = size < SMALL_BYTES || (size < MOST_READ.bytes && mayRead(size, purpose))
  return size > 0 && isAffordable ? readFile(file, 'utf8').catch(() => '') : ''
}

function resolved(name: string | undefined, from: string): string | undefined {
  for (const candidate of name ? [name, `${name.replace(/\.js$/, '')}.ts`] : [])
    try {
      return createRequire(from).resolve(candidate)
    } catch {
      // TypeScript's own file may be there.
    }
  return undefined
}
