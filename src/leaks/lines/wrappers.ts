// Which of the profiler's samples are typed arrays? It sees only their wrappers: the array object and its ArrayBuffer.
// A stack may end in the constructor, but optimized code has no such frame. There, the two objects' sizes tell.

import { KB } from '../../base/text.js'
import { gate } from '../../intrusion/gate.js'
import { type Profile, READING } from '../../intrusion/heap-profiler.js'
import type { Purpose } from '../../intrusion/policy.js'
import { sum } from '../features.js'
import { nodesUnder, type Sampled } from './profile-stacks.js'
import type { Held } from './sites.js'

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
