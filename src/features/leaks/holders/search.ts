// Finds what holds a leak: a walk lists the containers, and their sizes are then followed against the jobs that run.

import { performance } from 'node:perf_hooks'
import { getHeapSpaceStatistics } from 'node:v8'
import { addCounts } from '../../../base/job-names.js'
import { MB } from '../../../base/text.js'
import { nextTurn, sleep, timed } from '../../../base/time.js'
import { gate } from '../../../intrusion/gate.js'
import type { Cost, Purpose } from '../../../intrusion/policy.js'
import { heapPageBytes } from '../../../machine/heap.js'
import { sum } from '../analysis/factors.js'
import type { Holder } from '../analysis/findings.js'
import type { Counts } from '../lines/marks.js'
import type { Container } from './container.js'
import { type Evidence, evidenceOf, LEAST_TICKS, mayBeGrowing, type Tick } from './evidence.js'
import { type Name, Paths } from './paths.js'
import { addRoots, isLibrary, plumbing } from './roots.js'
import { Walk, walkOneSlice } from './walk.js'

const SLICE_MS = 6
/** The app's time between two slices. */
const GAP_MS = 8
/** The most that a walk takes of the heap, for as long as it lasts. */
const WALK_BYTES = 16 * MB
/**
 * An object's keys are listed in one piece, and their number is not known before. But an object with very many lies in
 * V8's space for large objects, so the size of that space bounds the pause.
 */
const LISTING_MS_A_MB = 4
/** A walk's garbage can bring on a collection of V8's own, which pauses for less than a forced one. */
const OWN_COLLECTION_MS_A_MB = 0.6
/** For each tick. */
const SWEEP_MS = { automatic: 0.5, asked: 3 }
/** Of the time, for reading the sizes. */
const DUTY = { automatic: 0.005, asked: 0.03 }
const MOST = { followed: 150, ticks: 120, named: 40, fitted: 8, holders: 10 }
const MANY_KEYS = 10_000
/** Shorter work is not worth the gate's own time. */
const UNGATED_MS = 10

interface Followed {
  size: number
  /** In each of the last ticks. */
  changes: number[]
}

export class HolderSearch {
  walks = 0
  #ticksSinceWalk = 0
  #containers: Container[] = []
  #sweptTo = 0
  readonly #followed = new Map<Container, Followed>()
  readonly #counted = new WeakSet<Container>()
  readonly #paths = new Paths()
  #ticks: Tick[] = []
  #finished = new Map<string, number>()
  #last = { at: performance.now(), tookMs: 0 }
  /** Doubles whenever ticks are merged. */
  #tickMs = 0
  #fitMs = 0

  /** `excluded` are the guard's own parts. */
  constructor(
    private readonly purpose: Purpose,
    private readonly excluded: object[] = [],
  ) {}

  get hasWalked(): boolean {
    return this.#containers.length > 0
  }

  /** True once the last walk's containers have been followed for long enough to show a leak. */
  get hasFollowed(): boolean {
    return !this.hasWalked || this.#ticksSinceWalk > 4 * LEAST_TICKS
  }

  /** A cheap hint that `holders` may find one. */
  get isAnyGrowing(): boolean {
    return [...this.#followed.values()].some(({ changes }) => sum(changes.slice(-LEAST_TICKS)) >= LEAST_TICKS / 2)
  }

  /** Lists the containers anew, in slices that use `budgetMs` of CPU in all. Resolves with the time that they took. */
  async walk(functions: object[], budgetMs: number, signal?: AbortSignal): Promise<number> {
    this.walks++
    await gate.afterDueTimers()
    if (!gate.allows(this.purpose, sliceCost(WALK_BYTES))) return 0
    const walk = new Walk([this, ...this.excluded, ...plumbing()])
    addRoots(walk, functions)
    const endsAt = performance.now() + 5 * budgetMs
    let [tookMs, cpuMs, isDone] = [0, 0, false]
    const hasTime = (): boolean => Math.min(tookMs, cpuMs) < budgetMs && performance.now() < endsAt
    for (let slices = 1; !isDone && hasTime() && !signal?.aborted; slices++) {
      if (slices % 10 === 0 && !gate.allows(this.purpose, sliceCost(1))) break
      const slice = timed(() => walkOneSlice(walk, performance.now() + SLICE_MS))
      isDone = slice.result
      cpuMs += slice.cpuMs
      tookMs += slice.clockMs
      await (this.purpose === 'a test' ? nextTurn() : sleep(GAP_MS))
    }
    this.#ticksSinceWalk = this.#sweptTo = 0
    this.#containers = walk.containers
    this.#paths.sources = walk.sources
    // The new walk has found them again, but those that grow have evidence that is worth keeping.
    for (const [container, { changes }] of this.#followed) if (sum(changes) < 2) this.#followed.delete(container)
    return tookMs
  }

  /** Call it often. It reads the sizes when that is due, and within its share of the time. */
  note({ finished, running }: Counts): void {
    addCounts(this.#finished, finished)
    const pace = this.purpose === 'leak detection' ? 'automatic' : 'asked'
    const [at, last] = [performance.now(), this.#last]
    const gapMs = this.purpose === 'a test' ? 0 : Math.max(this.#tickMs, last.tookMs / DUTY[pace])
    if (at - last.at < gapMs) return
    if (last.tookMs > UNGATED_MS && !gate.allows(this.purpose, { collections: 0, ms: last.tookMs })) return
    this.#ticks.push({ ms: at - last.at, finished: this.#finished, running })
    this.#finished = new Map()
    this.#ticksSinceWalk++
    this.#readFollowed()
    this.#sweep(performance.now() + (this.purpose === 'a test' ? 20 : SWEEP_MS[pace]))
    if (this.#ticks.length >= MOST.ticks) this.#mergeTicks()
    this.#last = { at, tookMs: performance.now() - at }
  }

  /** The likeliest first. */
  async holders(purpose = this.purpose): Promise<Holder[]> {
    const ticks = [...this.#ticks]
    const growing = [...this.#followed]
      .filter(([container, { changes }]) => mayBeGrowing(changes) && !container.isHollow?.())
      .map(([container, { size, changes }]) => ({ container, size, changes: [...changes] }))
      .slice(0, MOST.named)
    const evidences = new Map<string, Evidence | undefined>()
    const holders = new Map<string, Holder>()
    for (const { container, size, changes } of growing) {
      // A leak often fills several containers alike.
      const shape = changes.join()
      if (!evidences.has(shape) && evidences.size < MOST.fitted)
        evidences.set(shape, await this.#fit(changes, ticks, purpose))
      const evidence = evidences.get(shape)
      const name = evidence && (await this.#paths.nameOf(container, purpose))
      if (!evidence || !name || holders.has(idOf(name))) continue
      holders.set(idOf(name), { ...name, entries: size, ...evidence, hasLimit: container.hasLimit || undefined })
    }
    return [...holders.values()].sort((a, b) => rankOf(a) - rankOf(b)).slice(0, MOST.holders)
  }

  stop(): void {
    this.#containers = []
    this.#followed.clear()
  }

  async #fit(changes: number[], ticks: Tick[], purpose: Purpose): Promise<Evidence | undefined> {
    await gate.afterDueTimers()
    if (this.#fitMs > UNGATED_MS && !gate.allows(purpose, { collections: 0, ms: this.#fitMs })) return undefined
    const startedAt = performance.now()
    const evidence = evidenceOf(changes, ticks)
    this.#fitMs = performance.now() - startedAt
    return evidence
  }

  #readFollowed(): void {
    for (const [container, followed] of this.#followed) {
      const size = container.size()
      if (size === undefined || size <= container.firstSize) this.#followed.delete(container)
      else {
        followed.changes.push(size - followed.size)
        followed.size = size
      }
    }
    // Those that have long stood still give way to others.
    if (this.#followed.size >= MOST.followed)
      for (const [container, { changes }] of this.#followed)
        if (changes.length > 2 * LEAST_TICKS && sum(changes) <= 0) this.#followed.delete(container)
  }

  /** Goes on through the containers, and follows each that has grown since the walk. */
  #sweep(endsAt: number): void {
    const containers = this.#containers
    for (let left = containers.length; left > 0 && performance.now() < endsAt; left--) {
      const container = containers[this.#sweptTo++ % containers.length] as Container
      if (this.#followed.has(container) || this.#followed.size >= MOST.followed || !this.#isWorthReading(container))
        continue
      const size = container.size()
      if (size !== undefined && size > container.firstSize) this.#followed.set(container, { size, changes: [] })
    }
  }

  /** Counting an object's keys takes long if they are many, so such an object gets one chance to show that it grows. */
  #isWorthReading(container: Container): boolean {
    if (container.kind !== 'object' || container.firstSize < MANY_KEYS) return true
    if (this.#ticksSinceWalk < LEAST_TICKS || this.#counted.has(container)) return false
    this.#counted.add(container)
    return gate.allows(this.purpose, sliceCost(0))
  }

  /** In pairs, so that a long watch takes no more memory than a short one. */
  #mergeTicks(): void {
    const pairsOf = <Item>(items: Item[]): [Item, Item][] =>
      items.flatMap((item, index) => ((items.length - index) % 2 === 0 ? [[item, items[index + 1] as Item]] : []))
    this.#ticks = pairsOf(this.#ticks).map(([a, b]) => {
      const finished = new Map(a.finished)
      addCounts(finished, b.finished)
      return { ms: a.ms + b.ms, finished, running: b.running }
    })
    for (const followed of this.#followed.values()) followed.changes = pairsOf(followed.changes).map(([a, b]) => a + b)
    this.#tickMs = 0.8 * (sum(this.#ticks.map(({ ms }) => ms)) / this.#ticks.length)
  }
}

function sliceCost(bytes: number): Cost {
  const large = getHeapSpaceStatistics().filter(({ space_name }) => space_name.endsWith('large_object_space'))
  const largeBytes = sum(large.map(({ space_used_size }) => space_used_size))
  return {
    collections: 0,
    ms: SLICE_MS + (largeBytes * LISTING_MS_A_MB + heapPageBytes() * OWN_COLLECTION_MS_A_MB) / MB,
    bytes,
  }
}

const idOf = ({ path, file }: Name): string => `${path} ${file}`

/** Those that go with a job come first, then the app's own, then the shortest paths. */
function rankOf({ jobs, file, path, hasLimit }: Holder): number {
  const isOfApp = file !== undefined && !isLibrary(`/${file}`)
  return (jobs.length > 0 ? 0 : 400) + (hasLimit ? 200 : 0) + (isOfApp ? 0 : 100) + path.split(/[.[>]/).length
}
