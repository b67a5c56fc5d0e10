// Takes frames back to the app's sources. Node's own reader keeps every mapping as an array, which for a bundle is
// hundreds of megabytes in a process that is short of them. This one passes through a map once and keeps nothing.
import { open, readFile, stat } from 'node:fs/promises'
import { findSourceMap } from 'node:module'
import { dirname, isAbsolute, resolve } from 'node:path'
import { KB, MB } from '../../../base/text.js'
import { ignore } from '../../../base/time.js'
import { loadedScripts } from '../../../intrusion/debugger.js'
import { gate } from '../../../intrusion/gate.js'
import type { Purpose } from '../../../intrusion/policy.js'
import { pathOf } from './profile-stacks.js'
import type { Frame, Held } from './sites.js'

/** Reading one takes about twice its size, for a moment. */
const LARGEST_MAP_BYTES = 24 * MB
const READ_MS_A_MB = 25
const DIGITS = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/'
const LINK = /\/\/[#@] sourceMappingURL=(\S+)\s*$/

interface SourceMap {
  mappings: string
  sources: string[]
  sourceRoot?: string
  /** What its sources are relative to. */
  folder: string
}

type Place = Omit<Frame, 'function'>

const keyOf = ({ file, line, column }: Place): string => `${line}:${column}:${file}`

export class SourceMaps {
  readonly #known = new Map<string, Place>()
  readonly #withNoMap = new Set<string>()

  async translate(held: Held[], purpose: Purpose): Promise<Held[]> {
    const wanted = new Map<string, Map<string, Place>>()
    for (const frame of held.flatMap(({ stack }) => stack)) {
      const { file } = frame
      // A library's own map would lead out of node_modules, or at best to the same library.
      if (!isAbsolute(file) || file.includes('node_modules') || this.#withNoMap.has(file)) continue
      if (!this.#known.has(keyOf(frame))) wanted.set(file, (wanted.get(file) ?? new Map()).set(keyOf(frame), frame))
    }
    for (const [file, places] of wanted) {
      const map = await mapOf(file, purpose).catch(ignore)
      if (map === 'skipped') continue
      if (typeof map?.mappings !== 'string' || !Array.isArray(map.sources)) this.#withNoMap.add(file)
      else for (const [place, origin] of originsOf([...places.values()], map)) this.#known.set(keyOf(place), origin)
    }
    return held.map((one) => ({
      ...one,
      stack: one.stack.map((frame) => ({ ...frame, ...this.#known.get(keyOf(frame)) })),
    }))
  }
}

async function mapOf(file: string, purpose: Purpose): Promise<SourceMap | 'skipped' | undefined> {
  const isTypeScript = /\.[cm]?tsx?$/.test(file)
  // Node has it under --enable-source-maps, and under loaders such as tsx.
  const cached = isTypeScript && findSourceMap(file)?.payload
  if (cached) return { ...cached, folder: dirname(file) }
  const link = isTypeScript ? await linkInMemory(file, purpose) : await linkAtEndOf(file, purpose)
  if (!link || link === 'skipped') return link as 'skipped' | undefined
  if (link.startsWith('data:'))
    return { ...JSON.parse(Buffer.from(link.slice(link.indexOf(',') + 1), 'base64').toString()), folder: dirname(file) }
  const path = resolve(dirname(file), pathOf(link))
  const { size } = await stat(path)
  if (size > LARGEST_MAP_BYTES) return undefined
  return mayRead(size, purpose) ? { ...JSON.parse(await readFile(path, 'utf8')), folder: dirname(path) } : 'skipped'
}

export function mayRead(bytes: number, purpose: Purpose): boolean {
  return gate.allows(purpose, { collections: 0, ms: (bytes * READ_MS_A_MB) / MB, bytes: 2 * bytes })
}

async function linkAtEndOf(path: string, purpose: Purpose): Promise<string | undefined> {
  const file = await open(path)
  try {
    const { size } = await file.stat()
    const { buffer, bytesRead } = await file.read(Buffer.alloc(KB), 0, KB, Math.max(0, size - KB))
    const end = buffer.toString('utf8', 0, bytesRead)
    const isInline = /^[\w+/]{900,}=*\s*$/.test(end) && size < LARGEST_MAP_BYTES
    if (isInline && !mayRead(size, purpose)) return 'skipped'
    const text = isInline ? await file.readFile('utf8') : end
    return LINK.exec(text.slice(text.lastIndexOf('sourceMappingURL=') - 4))?.[1]
  } finally {
    await file.close()
  }
}

/** What ts-node compiled is in no file. */
async function linkInMemory(file: string, purpose: Purpose): Promise<string | undefined> {
  await gate.afterDueTimers()
  const scripts = loadedScripts(purpose)
  return scripts
    ? scripts.findLast(({ url, sourceMapURL }) => sourceMapURL && pathOf(url) === file)?.sourceMapURL
    : 'skipped'
}

/** Each place takes the last mapping of its line that is not past it, or else the first. */
function originsOf(places: Place[], { mappings, sources, sourceRoot = '', folder }: SourceMap): Map<Place, Place> {
  const origins = new Map<Place, Place>(places.map((place) => [place, place]))
  const byLine = new Map<number, Place[]>()
  for (const place of places) byLine.set(place.line, [...(byLine.get(place.line) ?? []), place])
  const found = new Map<Place, number[]>()
  // The column, then the source with its line and column, and a name. Each is relative to the one before it.
  const sums = [0, 0, 0, 0, 0]
  let [line, field, value, shift] = [0, 0, 0, 0]
  for (let index = 0; index <= mappings.length; index++) {
    const character = mappings[index] ?? ';'
    if (character === ',' || character === ';') {
      for (const place of (field >= 4 && byLine.get(line)) || [])
        if ((sums[0] ?? 0) <= place.column || !found.has(place)) found.set(place, sums.slice(1))
      field = 0
      if (character === ';') [line, sums[0]] = [line + 1, 0]
      continue
    }
    const digit = DIGITS.indexOf(character)
    value += (digit & 31) << shift
    shift += 5
    if (digit & 32) continue
    sums[field] = (sums[field] ?? 0) + (value & 1 ? -(value >>> 1) : value >>> 1)
    field++
    value = shift = 0
  }
  for (const [place, [source = 0, line = 0, column = 0]] of found) {
    const name = pathOf(`${sourceRoot ? sourceRoot.replace(/\/?$/, '/') : ''}${sources[source]}`)
    // webpack's sources are relative to the project, which is where an app is started.
    const inProject = /^webpack:\/\/[^/]*\/(.*)/.exec(name)?.[1]
    origins.set(place, { file: inProject ? resolve(inProject) : resolve(folder, name), line, column })
  }
  return origins
}
