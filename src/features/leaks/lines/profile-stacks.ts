// The stacks in a profile of V8's sampling heap profiler.
import { fileURLToPath } from 'node:url'
import type { Profile, ProfileNode } from '../../../intrusion/heap-profiler.js'
import { sum } from '../analysis/factors.js'
import type { Frame, Held } from './sites.js'

export interface Sampled extends Held {
  /** Of each sample, as the profiler reports it. */
  sizes: number[]
}

export function pathOf(url: string): string {
  return url.startsWith('file://') ? fileURLToPath(url) : url
}

/** V8 gives the line on which each function begins. */
export function heldIn({ head, samples }: Profile): Sampled[] {
  const byNode = new Map<number, number[]>()
  for (const { nodeId, size } of samples) {
    const sizes = byNode.get(nodeId)
    if (sizes) sizes.push(size)
    else byNode.set(nodeId, [size])
  }
  const held: Sampled[] = []
  const visit = ({ id, callFrame, children }: ProfileNode, callers: Frame[]): void => {
    const { functionName, url, lineNumber, columnNumber } = callFrame
    const stack = [{ function: functionName, file: pathOf(url), line: lineNumber, column: columnNumber }, ...callers]
    const sizes = byNode.get(id)
    if (sizes) held.push({ bytes: sum(sizes), samples: sizes.length, sizes, stack })
    for (const child of children) visit(child as ProfileNode, stack)
  }
  visit(head, [])
  return held
}

/** The ids of a function's nodes, and of all that it calls. */
export function nodesUnder({ id, callFrame, children }: ProfileNode, name: string, isUnder = false): number[] {
  const isIn = isUnder || callFrame.functionName === name
  return [...(isIn ? [id] : []), ...(children as ProfileNode[]).flatMap((child) => nodesUnder(child, name, isIn))]
}
