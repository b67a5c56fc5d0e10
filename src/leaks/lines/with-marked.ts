// Joins what the windows between marks show to what those between collections show. Pure.
import type { Findings } from '../findings.js'

/**
 * A heap of many small objects affords too few collections, and then the marks tell. They see only what is new, so a
 * cache that turns over looks like a leak to them: the collections must show that much growth too.
 */
export function withMarked(found: Findings, marked: Findings): Findings {
  const isReal = found.windows >= 2 && found.growthBytesPerHour > marked.growthBytesPerHour / 2
  const addsSomething = marked.suspects.length > 0 || (found.growth.length === 0 && marked.growth.length > 0)
  // Of a typed array they see only the wrapper, and would make a small leak in the heap of a large one in buffers.
  const missesMost =
    found.growth[0]?.area === 'buffers' &&
    ![...marked.suspects, ...marked.growth].some(({ area }) => area === 'buffers')
  if (!isReal || !addsSomething || missesMost) return found
  const growth = [
    ...marked.growth,
    ...found.growth.filter(({ area }) => !marked.growth.some((one) => one.area === area)),
  ]
  return { ...marked, growth: growth.sort((a, b) => b.bytesPerHour - a.bytesPerHour) }
}
