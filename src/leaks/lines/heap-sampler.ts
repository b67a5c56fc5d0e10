// V8's sampling heap profiler. Unlike a heap snapshot, it costs almost no memory.
import type { HeapProfiler, Session } from 'node:inspector'
import { fileURLToPath } from 'node:url'
import { openInspector } from '../../memory/collect.js'
import type { Frame, Held } from './holders.js'

export type ProfileNode = HeapProfiler.SamplingHeapProfileNode & { id: number }

export interface Profile {
  head: ProfileNode
  /** Those that are still held. Ordinals count all that were ever taken. */
  samples: { size: number; nodeId: number; ordinal: number }[]
}

/** An in-process session answers before `post` returns. Undefined for a refusal. */
export function ask<Result>(session: Session, method: string, parameters: object = {}): Result | undefined {
  let answer: Result | undefined
  session.post(method, parameters, (error, result) => {
    if (!error) answer = result as Result
  })
  return answer
}

/** A thread has one profiler, which a watch and `jobs:profile` may want at once. */
let shared: { session: Session; users: number } | undefined

/** If the profiler already runs, as under an APM agent, we only read it: stopping it could crash the agent. */
export class HeapSampler {
  readonly #earlier: number
  #shared: typeof shared

  constructor(readonly intervalBytes: number) {
    shared ??= { session: openInspector(), users: 0 }
    shared.users++
    this.#shared = shared
    const running = this.#profile()
    this.#earlier = running ? lastOrdinalOf(running) : 0
    if (!running) ask(shared.session, 'HeapProfiler.startSampling', { samplingInterval: Math.round(intervalBytes) })
  }

  /** What was allocated since the start and is still held. V8 makes a full collection for it. */
  read(): Profile | undefined {
    const profile = this.#profile()
    const samples = profile?.samples.map((one) => ({ ...one, ordinal: one.ordinal - this.#earlier }))
    return profile && samples && { head: profile.head, samples: samples.filter(({ ordinal }) => ordinal > 0) }
  }

  /** A session that ends stops the profiler only if it started it. */
  stop(): void {
    if (this.#shared && --this.#shared.users === 0) {
      this.#shared.session.disconnect()
      shared = undefined
    }
    this.#shared = undefined
  }

  #profile(): Profile | undefined {
    return this.#shared && ask<{ profile: Profile }>(this.#shared.session, 'HeapProfiler.getSamplingProfile')?.profile
  }
}

export function lastOrdinalOf({ samples }: Profile): number {
  return samples.reduce((last, { ordinal }) => Math.max(last, ordinal), 0)
}

export function pathOf(url: string): string {
  return url.startsWith('file://') ? fileURLToPath(url) : url
}

/** V8 gives the line on which each function begins. */
export function heldIn({ head, samples }: Profile): Held[] {
  const sums = new Map<number, { bytes: number; samples: number }>()
  for (const { nodeId, size } of samples) {
    const sum = sums.get(nodeId) ?? { bytes: 0, samples: 0 }
    sums.set(nodeId, { bytes: sum.bytes + size, samples: sum.samples + 1 })
  }
  const held: Held[] = []
  const visit = ({ id, callFrame, children }: ProfileNode, callers: Frame[]): void => {
    const { functionName, url, lineNumber, columnNumber } = callFrame
    const stack = [{ function: functionName, file: pathOf(url), line: lineNumber, column: columnNumber }, ...callers]
    const sum = sums.get(id)
    if (sum) held.push({ ...sum, stack })
    for (const child of children) visit(child as ProfileNode, stack)
  }
  visit(head, [])
  return held
}
