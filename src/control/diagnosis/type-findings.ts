// What Redis knows of one process type's leak: from its windows, its last watch and its plots.
import { type HistoryOwner, readChunks, readTimeline } from '../../fleet/history.js'
import { readTraced } from '../../fleet/leaks.js'
import type { Store } from '../../fleet/store.js'
import type { Findings, Growth } from '../../leaks/findings.js'
import { withLinesOf } from '../../leaks/lines/line.js'
import { msOf } from '../../leaks/measured.js'
import { findSuspects } from '../../leaks/suspects.js'
import { type Chunk, fromChunk, type Window } from '../../leaks/windows.js'
import type { Timeline } from '../../memory/timeline.js'
import { trendOf } from '../../memory/trend.js'

export const LIVES_A_TYPE = 40
/** A shorter plot may be all warm-up. That of a process that has ended would be held against its release for good. */
const LEAST_PLOT_MS = { live: 10_000, ended: 120_000 }

interface OfType {
  type: string
  release: string | undefined
  /** The most recent first. */
  owners: HistoryOwner[]
  live: { id: string }[]
}

export async function findingsOfType(store: Store, { type, release, owners, live }: OfType): Promise<Findings> {
  const read = async ({ id }: HistoryOwner) => ({
    windows: (await readChunks<Chunk>(store, id)).flatMap(fromChunk),
    timeline: await readTimeline<Timeline>(store, id),
    leastPlotMs: LEAST_PLOT_MS[live.some((one) => one.id === id) ? 'live' : 'ended'],
  })
  const lives = await Promise.all(owners.slice(0, LIVES_A_TYPE).map(read))
  const shared = await readTraced<Findings>(store, type, release)
  const traced = owners.some(({ id }) => id === shared?.by) ? shared?.findings : undefined
  const found = findSuspects(lives.map(({ windows }) => windows))
  if (found.suspects.length > 0) return withLinesOf(found, shared?.findings)
  // A watch knows more than its stored windows show.
  if (traced?.suspects.length && found.verdict !== 'clean') return traced
  const plotted = lives.flatMap(({ timeline, windows, leastPlotMs }) =>
    timeline ? plottedGrowth(timeline, windows, leastPlotMs) : [],
  )
  const growth = found.growth.length > 0 ? found.growth : plotted
  if (growth.length === 0) return found
  const verdict = found.verdict === 'clean' ? 'unattributed' : found.verdict
  const growthBytesPerHour = Math.max(found.growthBytesPerHour, ...growth.map((one) => one.bytesPerHour))
  return withLinesOf({ ...found, verdict, growth, growthBytesPerHour }, traced)
}

/** None where a watch has seen much of that time, and so knows better. */
function plottedGrowth(timeline: Timeline, windows: Window[], leastMs: number): Growth[] {
  const trend = trendOf(timeline)
  const spanMs = (timeline.points.at(-1)?.[0] ?? 0) - (timeline.points[0]?.[0] ?? 0)
  const watchedMs = msOf(windows.filter(({ watched, inSandbox }) => watched && !inSandbox))
  if (trend.kind !== 'leak' || spanMs < leastMs || watchedMs > spanMs / 2) return []
  return [{ area: trend.area, bytesPerHour: Math.round(trend.bytesPerHour) }]
}
