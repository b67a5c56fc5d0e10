// What Redis knows of one process type's leak in one release: from its windows, its last watch, its plots and its summary.
import { type HistoryOwner, readChunks, readTimeline } from '../../fleet/history.js'
import { readTraced } from '../../fleet/leaks.js'
import { type ReleaseSummary, readSummary } from '../../fleet/releases.js'
import type { Store } from '../../fleet/store.js'
import type { Findings, Growth } from '../../leaks/findings.js'
import { withTraced } from '../../leaks/lines/line.js'
import { LEAST_WINDOWS } from '../../leaks/measured.js'
import { findSuspects } from '../../leaks/suspects.js'
import { type Chunk, fromChunk } from '../../leaks/windows.js'
import type { Timeline } from '../../memory/timeline.js'
import { agreedTrendOf, spanMsOf, type Trend, WARM_UP_MS } from '../../memory/trend.js'

export const LIVES_A_TYPE = 40
/** Clean windows overrule a watch only if they have seen this much more. */
const OVERRULES_AFTER_MS = 60_000

interface OfType {
  type: string
  release: string | undefined
  /** The most recent first. None once its histories have expired. */
  owners: HistoryOwner[]
  live: { id: string }[]
}

export interface TypeFindings extends Pick<ReleaseSummary<Findings>, 'at' | 'findings' | 'jobNames' | 'isSteady'> {
  /** A running process grows, and is too young for that to be called a leak. */
  isWarmingUp: boolean
}

export async function findingsOfType(store: Store, { type, release, owners, live }: OfType): Promise<TypeFindings> {
  const read = async ({ id }: HistoryOwner) => {
    const windows = (await readChunks<Chunk>(store, id)).flatMap(fromChunk)
    const timeline = (await readTimeline<Timeline>(store, id)) ?? { points: [], steps: [] }
    return { windows, timeline, trend: agreedTrendOf(timeline, false), isLive: live.some((one) => one.id === id) }
  }
  const lives = await Promise.all(owners.slice(0, LIVES_A_TYPE).map(read))
  const shared = await readTraced<Findings>(store, type, release)
  const summary = release === undefined ? undefined : await readSummary<Findings>(store, type, release)
  // With no release to go by, the findings of a process that is not listed may be of other code.
  const isOfThisCode = release !== undefined || owners.some(({ id }) => id === shared?.by)
  const traced = (isOfThisCode ? shared?.findings : undefined) ?? summary?.findings
  const found = findSuspects(lives.map(({ windows }) => windows))
  const plottedAt = Math.max(0, ...lives.map(({ timeline }) => timeline.points.at(-1)?.[0] ?? 0))
  const tracedAt = (traced === shared?.findings ? shared : summary)?.at ?? 0
  const findings =
    found.suspects.length > 0
      ? withTraced(found, shared?.findings ?? traced)
      : joined(
          found,
          traced,
          lives.flatMap(({ trend }) => plottedGrowth(trend)),
          plottedAt - tracedAt,
        )
  const hasSettled = ({ timeline, trend }: (typeof lives)[number]): boolean =>
    trend.kind === 'steady' && spanMsOf(timeline) > WARM_UP_MS
  return {
    findings,
    at: Math.max(summary?.at ?? 0, plottedAt),
    jobNames: [summary, ...lives.map(({ timeline }) => timeline)].flatMap((one) => one?.jobNames ?? []),
    isSteady: summary?.isSteady || lives.some(hasSettled),
    isWarmingUp:
      findings.growth.length === 0 && lives.some(({ isLive, trend }) => isLive && trend.kind === 'warming up'),
  }
}

/** For windows that name no job. `newerByMs` is how long they go on after the watch. */
export function joined(found: Findings, traced: Findings | undefined, plotted: Growth[], newerByMs: number): Findings {
  // A watch may have had windows between its marks, which are not stored.
  const knowsMore = traced && traced.windows > found.windows && (traced.suspects.length > 0 || found.windows === 0)
  const hasByteSuspect = traced?.suspects.length && traced.windows >= LEAST_WINDOWS
  const isOverruled = found.verdict === 'clean' && newerByMs > OVERRULES_AFTER_MS
  if (traced && !isOverruled && (knowsMore || hasByteSuspect)) return traced
  const growth = found.growth.length > 0 ? found.growth : plotted
  if (growth.length === 0) return withTraced(found, traced)
  const verdict = found.verdict === 'clean' ? 'unattributed' : found.verdict
  const growthBytesPerHour = Math.max(found.growthBytesPerHour, ...growth.map((one) => one.bytesPerHour))
  return withTraced({ ...found, verdict, growth, growthBytesPerHour }, traced)
}

function plottedGrowth(trend: Trend): Growth[] {
  return trend.kind === 'leak' ? [{ area: trend.area, bytesPerHour: Math.round(trend.bytesPerHour) }] : []
}
