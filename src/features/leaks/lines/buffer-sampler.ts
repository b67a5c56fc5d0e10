// Who made the buffers that are still held? V8's profiler sees only their small wrappers, so this follows Buffer's own
// functions for as long as it runs.

import crypto from 'node:crypto'
import { performance } from 'node:perf_hooks'
import { KB, MB } from '../../../base/text.js'
import { callSitesAbove, patch } from '../../../intrusion/patch.js'
import { onFullCollection } from '../../../machine/heap.js'
import { pathOf } from './profile-stacks.js'
import type { Frame, Held } from './sites.js'

const MAKERS: [owner: object, name: string][] = [
  ...['alloc', 'allocUnsafe', 'allocUnsafeSlow', 'from', 'concat'].map((name): [object, string] => [Buffer, name]),
  [crypto, 'randomBytes'],
]
const LEAST_INTERVAL_BYTES = 64 * KB
const MOST_SAMPLES = { aSecond: 100, kept: 5000 }
/** Only a full collection frees what has a weak reference, so we hold back no more garbage than this. */
const MOST_PINNED_BYTES = 16 * MB
const STACK_FRAMES = 24

type Maker = (...all: unknown[]) => Buffer | undefined

interface Sample {
  buffer: WeakRef<ArrayBufferLike>
  bytes: number
  at: number
  /** As JSON, and shared by all samples from there. */
  stack: string
}

export class BufferSampler {
  #samples: Sample[] = []
  #stacks = new Map<string, string>()
  readonly #stopListening = onFullCollection(() => this.#forgetFreed())
  #pinnedBytes = 0
  #intervalBytes = LEAST_INTERVAL_BYTES
  #second = { at: 0, samples: 0 }
  #isInside = false
  #isOn = true
  readonly #undo = MAKERS.map(([owner, name]) => patch(owner, name, (make) => this.#following(make as Maker)))

  /** Of what was made between these times. As with `heldBetween`, call it after a full collection. */
  bytesBetween(from: number, to: number): number {
    return this.#between(from, to).reduce((sum, { bytes }) => sum + bytes, 0)
  }

  heldBetween(from: number, to: number): Held[] {
    const held = new Map<string, Held>()
    for (const { bytes, stack } of this.#between(from, to)) {
      const sum = held.get(stack) ?? { bytes: 0, samples: 0, stack: JSON.parse(stack) }
      held.set(stack, { stack: sum.stack, bytes: sum.bytes + bytes, samples: sum.samples + 1 })
    }
    return [...held.values()]
  }

  stop(): void {
    this.#isOn = false
    this.#stopListening()
    this.#samples = []
    for (const undo of this.#undo.splice(0)) undo()
  }

  #following(make: Maker): Maker {
    const sampler = this
    function followed(this: unknown, ...all: unknown[]): Buffer | undefined {
      if (sampler.#isInside || !sampler.#isOn) return make.apply(this, all)
      sampler.#isInside = true
      try {
        const buffer = make.apply(this, all)
        if (buffer && Math.random() * sampler.#intervalBytes < buffer.length) sampler.#take(buffer, followed)
        return buffer
      } finally {
        sampler.#isInside = false
      }
    }
    return Object.defineProperties(followed, { name: { value: make.name }, length: { value: make.length } })
  }

  #between(from: number, to: number): Sample[] {
    return this.#samples.filter(({ at, buffer }) => at >= from && at < to && buffer.deref())
  }

  #take(buffer: Buffer, caller: Maker): void {
    try {
      if (this.#pinnedBytes > MOST_PINNED_BYTES || this.#samples.length >= MOST_SAMPLES.kept) return
      const at = performance.now()
      const json = JSON.stringify(stackAbove(caller))
      const stack = this.#stacks.get(json) ?? json
      this.#stacks.set(stack, stack)
      this.#samples.push({
        buffer: new WeakRef(buffer.buffer),
        bytes: Math.max(buffer.length, this.#intervalBytes),
        at,
        stack,
      })
      this.#pinnedBytes += buffer.length
      this.#pace(at)
    } catch {
      // A stack that is nearly full, or an Error that is frozen. The app gets its buffer all the same.
    }
  }

  #pace(at: number): void {
    const isBusy = ++this.#second.samples > MOST_SAMPLES.aSecond
    if (!isBusy && at - this.#second.at < 1000) return
    if (isBusy) this.#intervalBytes *= 2
    else if (this.#second.samples < MOST_SAMPLES.aSecond / 4)
      this.#intervalBytes = Math.max(LEAST_INTERVAL_BYTES, this.#intervalBytes / 2)
    this.#second = { at, samples: 0 }
  }

  #forgetFreed(): void {
    this.#samples = this.#samples.filter(({ buffer }) => buffer.deref())
    this.#stacks = new Map(this.#samples.map(({ stack }) => [stack, stack]))
    this.#pinnedBytes = 0
  }
}

/** It reaches through `await`, so it finds the caller of `readFile` too. */
function stackAbove(caller: Maker): Frame[] {
  return callSitesAbove(caller, STACK_FRAMES).map((site) => ({
    function: site.getFunctionName() ?? '',
    file: pathOf(site.getFileName() ?? ''),
    line: (site.getLineNumber() ?? 1) - 1,
    column: (site.getColumnNumber() ?? 1) - 1,
  }))
}
