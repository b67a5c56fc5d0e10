// Finds the lines that keep memory, for a watch and for `jobs:profile`.
import { relative } from 'node:path'
import { performance } from 'node:perf_hooks'
import { isOwnCode } from '../../base/own-code.js'
import { KB } from '../../base/text.js'
import type { Window } from '../windows.js'
import { BufferSampler } from './buffer-sampler.js'
import { HeapSampler, heldIn, lastOrdinalOf, type Profile, type ProfileNode, pathOf } from './heap-sampler.js'
import { type Held, type Holder, holdersOf } from './holders.js'
import type { Line } from './line.js'
import { Marks } from './marks.js'
import { SourceMaps } from './source-maps.js'

/** A sample takes about 5 µs, so this many take 1% of the time. */
const SAMPLES_A_SECOND = 2000
/** A busy thread may allocate 200 MB a second, and an idle one can afford a finer look. */
const INTERVAL_BYTES = { finest: KB, idle: 16 * KB, busy: 96 * KB }
/** Of the time traced. What came before may be a cache that has filled, and what came after may still be in use. */
const SETTLED = { from: 0.1, to: 0.85 }
const LEAST_SAMPLES = 3
const MOST_LINES = 3
/** The functions in which a typed array's wrapper is allocated. */
const MAKES_BUFFER = /^((Big)?(Ui|I)nt\d+(Clamped)?Array|Float\d+Array|(Shared)?ArrayBuffer|randomBytes)$/

export interface Trace {
  /** Those that have gone on keeping memory, the worst of each area first. */
  lines: Line[]
  /** Between marks. */
  windows: Window[]
}

/** One run of V8's profiler, at an interval that suits a thread as busy as this. */
function sampling(intervalBytes: number, utilization: number) {
  return {
    sampler: new HeapSampler(intervalBytes),
    marks: new Marks(intervalBytes),
    since: performance.now(),
    utilization,
  }
}

export class Tracer {
  readonly #maps = new SourceMaps()
  readonly #startedAt = performance.now()
  readonly #buffers: BufferSampler
  #use = performance.eventLoopUtilization()
  #heap: ReturnType<typeof sampling>

  constructor(intervalBytes?: number) {
    const { utilization } = this.#use
    this.#heap = sampling(intervalBytes ?? intervalAt(utilization), utilization)
    this.#buffers = new BufferSampler()
  }

  get marks(): Marks {
    return this.#heap.marks
  }

  /** Of the buffers made since it began. Call it after a full collection. */
  get bufferBytes(): number {
    return this.#buffers.bytesBetween(this.#startedAt, performance.now())
  }

  /** Starts again with a coarser look, if the thread has become much busier. Call it now and then. */
  keepCheap(): void {
    const { utilization, idle, active } = performance.eventLoopUtilization(this.#use)
    if (idle + active < 2000) return
    this.#use = performance.eventLoopUtilization()
    if (intervalAt(utilization) > 4 * intervalAt(this.#heap.utilization))
      this.#restart(intervalAt(utilization), utilization)
  }

  /** Starts again with the finest look that it can afford, for objects as small as a buffer's wrapper. */
  refine(): void {
    const { sampler, since, utilization } = this.#heap
    const profile = sampler.read()
    const aSecond = ((profile ? lastOrdinalOf(profile) : 0) * 1000) / (performance.now() - since)
    if (aSecond < SAMPLES_A_SECOND / 2)
      this.#restart(Math.max(INTERVAL_BYTES.finest, (sampler.intervalBytes * aSecond) / SAMPLES_A_SECOND), utilization)
  }

  /** It takes a full collection. */
  async trace(): Promise<Trace> {
    const { sampler, marks, since } = this.#heap
    const profile = sampler.read()
    if (!profile) return { lines: [], windows: [] }
    const [last, now] = [lastOrdinalOf(profile), performance.now()]
    const windows = marks.windowsIn(profile, (from, to) => this.#buffers.bytesBetween(from, to))
    const samples = profile.samples.filter(
      ({ ordinal }) => ordinal > last * SETTLED.from && ordinal < last * SETTLED.to,
    )
    const inHeap = heldIn({ ...profile, samples })
    const timeAt = (share: number): number => this.#startedAt + share * (now - this.#startedAt)
    const inBuffers = this.#buffers.heldBetween(timeAt(SETTLED.from), timeAt(SETTLED.to))
    const wrappers = inHeap.filter(({ stack }) => MAKES_BUFFER.test(stack[0]?.function ?? ''))
    const lines = [
      ...(await this.#linesOf('heap', inHeap, now - since)),
      ...(await this.#linesOf('buffers', inBuffers, now - this.#startedAt)),
      ...(await this.#linesOf('wrappers', wrappers, now - since)),
    ]
    return { lines, windows }
  }

  /** All that is still held, and the profile for Chrome. */
  async profile(): Promise<Profile & { holders: Holder[] }> {
    const profile = this.#heap.sampler.read()
    if (!profile) throw new Error("something else in the process has stopped V8's profiler")
    const held = [...heldIn(profile), ...this.#buffers.heldBetween(this.#startedAt, performance.now())]
    return { ...withoutOurs(profile), holders: holdersOf(await this.#maps.translate(held)) }
  }

  stop(): void {
    this.#buffers.stop()
    this.#heap.sampler.stop()
  }

  #restart(intervalBytes: number, utilization: number): void {
    this.#heap.sampler.stop()
    this.#heap = sampling(intervalBytes, utilization)
  }

  async #linesOf(area: Line['area'], held: Held[], ms: number): Promise<Line[]> {
    const folder = `${process.cwd()}/`
    return holdersOf(await this.#maps.translate(held))
      .filter(({ at, samples }) => at !== '' && samples >= LEAST_SAMPLES)
      .slice(0, MOST_LINES)
      .map(({ bytes, samples: _, ...holder }) => ({
        ...holder,
        at: holder.at.startsWith(folder) ? relative(folder, holder.at) : holder.at,
        area,
        bytesPerHour: Math.round((bytes * 3_600_000) / (ms * (SETTLED.to - SETTLED.from))),
      }))
  }
}

function intervalAt(utilization: number): number {
  return Math.max(INTERVAL_BYTES.idle, INTERVAL_BYTES.busy * (utilization || 0))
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
