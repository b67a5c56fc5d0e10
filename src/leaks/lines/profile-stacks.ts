// The stacks in a profile of V8's sampling heap profiler.
import { fileURLToPath } from 'node:url'
import type { Profile, ProfileNode } from '../../intrusion/heap-profiler.js'
import type { Frame, Held } from './sites.js'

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

/** The ids of a function's nodes, and of all that it calls. */
export function nodesUnder({ id, callFrame, children }: ProfileNode, name: string, isUnder = false): number[] {
  const isIn = isUnder || callFrame.functionName === name
  return [...(isIn ? [id] : []), ...(children as ProfileNode[]).flatMap((child) => nodesUnder(child, name, isIn))]
}
