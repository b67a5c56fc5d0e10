// Finds the lines that keep memory, for a watch and for `jobs:profile`.
import { relative } from 'node:path'
import { performance } from 'node:perf_hooks'
import { isOwnCode } from '../../../base/own-code.js'
import { KB } from '../../../base/text.js'
import { gate } from '../../../intrusion/gate.js'
import {
  joinProfiler,
  lastOrdinalOf,
  type Profile,
  type ProfileNode,
  READING,
  readProfile,
  resample,
  type Start,
} from '../../../intrusion/heap-profiler.js'
import type { Purpose } from '../../../intrusion/policy.js'
import { sum } from '../analysis/factors.js'
import { isAppLine, type Line } from '../analysis/merge.js'
import type { Window } from '../windows.js'
import { BufferSampler } from './buffer-sampler.js'
import { Marks } from './marks.js'
import { heldIn, nodesUnder, pathOf, type Sampled } from './profile-stacks.js'
import { type Held, type Site, sitesOf } from './sites.js'
import { SourceMaps } from './source-maps.js'

/** A sample takes about 5 µs, so this many take 3% of the time. Only an operator's watch takes that many. */
const SAMPLES_A_SECOND = 6000
const FINEST_INTERVAL_BYTES = KB / 2
/** Of the time traced. What came before may be a cache that has filled, and what came after may still be in use. */
const SETTLED = { from: 0.1, to: 0.85 }
const LEAST_SAMPLES = 3
const MOST_LINES = 3

export interface Trace {
  /** Those that have gone on keeping memory, the worst of each area first. */
  lines: Line[]
  /** Between marks. */
  windows: Window[]
}

export class Tracer {
  marks: Marks
  /** It looks for typed arrays, at the finest interval that it could get. */
  isRefined = false
  readonly #maps = new SourceMaps()
  readonly #startedAt = performance.now()
  readonly #buffers: BufferSampler
  #start: Start
  /** The interval to go back to. */
  #usualBytes: number | undefined

  constructor(private readonly purpose: Purpose) {
    this.#start = joinProfiler(purpose)
    this.marks = new Marks(this.#start.intervalBytes)
    this.#buffers = new BufferSampler()
  }

  /** Of the buffers made since it began. Call it after a full collection. */
  get bufferBytes(): number {
    return this.#buffers.bytesBetween(this.#startedAt, performance.now())
  }

  /** Starts again with the finest look that it can afford, for objects as small as a buffer's wrapper. */
  refine(): void {
    const profile = this.#read(this.purpose)
    this.isRefined = profile !== 'skipped'
    if (typeof profile !== 'object') return
    const { since, intervalBytes } = this.#start
    const aSecond = (lastOrdinalOf(profile) * 1000) / (performance.now() - since)
    const finerBytes = Math.max(FINEST_INTERVAL_BYTES, (intervalBytes * aSecond) / SAMPLES_A_SECOND)
    const start = aSecond < SAMPLES_A_SECOND / 2 && resample(this.purpose, finerBytes)
    if (!start) return
    this.#start = start
    this.#usualBytes = intervalBytes
    this.marks = new Marks(start.intervalBytes)
  }

  /** It takes a full garbage collection. Undefined if the host cannot afford that now. */
  async trace(purpose: Purpose): Promise<Trace | undefined> {
    await gate.afterDueTimers()
    const [{ marks }, { since, intervalBytes }] = [this, this.#start]
    const examples = this.isRefined ? allocateExamples(purpose, intervalBytes) : []
    const profile = this.#read(purpose)
    // This use keeps them alive until the profile has been read.
    examples.length = 0
    if (typeof profile !== 'object') return undefined
    const [last, now] = [lastOrdinalOf(profile), performance.now()]
    const windows = marks.windowsIn(profile, (from, to) => this.#buffers.bytesBetween(from, to))
    const samples = profile.samples.filter(
      ({ ordinal }) => ordinal > last * SETTLED.from && ordinal < last * SETTLED.to,
    )
    const inHeap = heldIn({ ...profile, samples })
    const timeAt = (share: number): number => this.#startedAt + share * (now - this.#startedAt)
    const inBuffers = this.#buffers.heldBetween(timeAt(SETTLED.from), timeAt(SETTLED.to))
    const wrappers = wrappersIn(profile, inHeap)
    const lines = [
      ...(await this.#linesOf('heap', inHeap, now - since, purpose)),
      ...(await this.#linesOf('buffers', inBuffers, now - this.#startedAt, purpose)),
      ...(await this.#linesOf('wrappers', wrappers, now - since, purpose)),
    ]
    return { lines, windows }
  }

  /** All that is still held, and the profile for Chrome. */
  async profile(): Promise<Profile & { holders: Site[] }> {
    const profile = this.#read(this.purpose)
    if (profile === 'skipped') throw new Error('a garbage collection could hurt the process now; see jobs:events')
    if (!profile) throw new Error("something else in the process has stopped V8's profiler")
    const held = [...heldIn(profile), ...this.#buffers.heldBetween(this.#startedAt, performance.now())]
    return { ...withoutOurs(profile), holders: sitesOf(await this.#maps.translate(held, this.purpose)) }
  }

  stop(): void {
    this.#buffers.stop()
    if (this.#usualBytes) resample(this.purpose, this.#usualBytes)
    this.#usualBytes = undefined
  }

  /** What was allocated since the start, and is still held. */
  #read(purpose: Purpose): ReturnType<typeof readProfile> {
    const profile = readProfile(purpose)
    if (typeof profile !== 'object') return profile
    const samples = profile.samples.map((one) => ({ ...one, ordinal: one.ordinal - this.#start.ordinal }))
    return { head: profile.head, samples: samples.filter(({ ordinal }) => ordinal > 0) }
  }

  async #linesOf(area: Line['area'], held: Held[], ms: number, purpose: Purpose): Promise<Line[]> {
    const folder = `${process.cwd()}/`
    return sitesOf(await this.#maps.translate(held, purpose))
      .filter(({ at, samples }) => at !== '' && samples >= LEAST_SAMPLES)
      .filter((site, index, all) => index < MOST_LINES || site === all.find(isAppLine))
      .map(({ bytes, samples: _, ...site }) => ({
        ...site,
        at: site.at.startsWith(folder) ? relative(folder, site.at) : site.at,
        area,
        bytesPerHour: Math.round((bytes * 3_600_000) / (ms * (SETTLED.to - SETTLED.from))),
      }))
  }
}

function withoutOurs({ head, samples }: Profile): Profile {
  const kept = new Set<number>()
  const visit = (node: ProfileNode): ProfileNode[] => {
    const children = (node.children as ProfileNode[]).flatMap(visit)
    if (isOwnCode(pathOf(node.callFrame.url))) return children
    kept.add(node.id)
    return [{ ...node, children }]
  }
  return { head: visit(head)[0] ?? head, samples: samples.filter(({ nodeId }) => kept.has(nodeId)) }
}

// Which of the profiler's samples are typed arrays? It sees only their wrappers: the array object and its ArrayBuffer.
// A stack may end in the constructor, but optimized code has no such frame. There, the two objects' sizes tell.

const CONSTRUCTOR = /^((Big)?(Ui|I)nt\d+(Clamped)?Array|Float\d+Array|(Shared)?ArrayBuffer|randomBytes)$/
/** Of a typed array's two objects together, roughly. */
const WRAPPER_BYTES = 192
/** Our own typed arrays. At a fine interval, they must still far outweigh what V8 allocates to run this code. */
const EXAMPLES = { samples: 32, leastBytes: 256 * KB, mostMs: 10 }
/** Of the examples' samples, each of the two sizes has about half. */
const LEAST_SHARE = 1 / 8

/**
 * Typed arrays of ours, to be held while the profile is read. The size that it reports for them depends on V8's version
 * and on the interval. None if the host cannot afford them.
 */
export function allocateExamples(purpose: Purpose, intervalBytes: number): Uint8Array[] {
  const bytes = Math.max(EXAMPLES.leastBytes, EXAMPLES.samples * intervalBytes)
  const cost = { ...READING, ms: (READING.ms ?? 0) + EXAMPLES.mostMs, bytes }
  if (bytes > gate.spareHeapBytes || gate.refusal(purpose, cost)) return []
  return Array.from({ length: Math.ceil(bytes / WRAPPER_BYTES) }, () => new Uint8Array(new ArrayBuffer(0)))
}

/** Among `held`, which is part of the profile. */
export function wrappersIn(profile: Profile, held: Sampled[]): Held[] {
  const known = exampleSizesIn(profile)
  return held.flatMap((one): Held | [] => {
    if (CONSTRUCTOR.test(one.stack[0]?.function ?? '')) return one
    const alike = one.sizes.filter((size) => known.includes(size))
    // Another kind of object may be reported at one of the sizes by chance, but seldom at both.
    const isWrapper = alike.length >= one.samples / 2 && known.every((size) => alike.includes(size))
    return isWrapper ? { bytes: sum(alike), samples: alike.length, stack: one.stack } : []
  })
}

function exampleSizesIn({ head, samples }: Profile): number[] {
  const ours = new Set(nodesUnder(head, allocateExamples.name))
  const sizes = samples.filter(({ nodeId }) => ours.has(nodeId)).map(({ size }) => size)
  return [...new Set(sizes)].filter((size) => sizes.filter((one) => one === size).length >= sizes.length * LEAST_SHARE)
}
