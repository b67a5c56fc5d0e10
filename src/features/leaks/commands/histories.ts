// What Redis knows of a leak: the processes' histories, and for each type and release its windows, last watch and summary.

import { ask } from '../../../core/fleet/questions.js'
import { type ListedProcess, listProcesses } from '../../../core/fleet/registry.js'
import { type Fleet, matching } from '../../../operator/fleet.js'
import type { Store } from '../../../redis/store.js'
import type { Findings, Growth } from '../analysis/findings.js'
import { merged } from '../analysis/merge.js'
import { findSuspects } from '../analysis/suspects.js'
import { agreedTrendOf, spanMsOf, type Trend, WARM_UP_MS } from '../analysis/trend.js'
import {
  type HistoryOwner,
  listHistories,
  type ReleaseSummary,
  readChunks,
  readSummary,
  readTimeline,
  readTraced,
} from '../redis.js'
import type { Timeline } from '../timeline.js'
import { type Chunk, fromChunk } from '../windows.js'

const ANSWER_MS = 2000

/** The processes whose memory history is in Redis. */
export interface Histories {
  /** The most recent first. */
  all: HistoryOwner[]
  live: ListedProcess[]
}

/** Has the running processes write their history, and lists all that match. */
export async function freshHistories({ store }: Fleet, patterns: string[], timeoutMs = ANSWER_MS): Promise<Histories> {
  const live = (await listProcesses(store)).filter(({ health }) => health !== 'disconnected')
  await ask(store, live, { topic: 'flush' }, { timeoutMs })
  const named = (await listHistories(store)).map((owner) => ({ ...owner, name: owner.dyno }))
  const all = matching(named, patterns)
  const ids = new Set(all.map(({ id }) => id))
  return { all, live: live.filter(({ id }) => ids.has(id)) }
}

export const LIVES_A_TYPE = 40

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
  const plotted = lives.flatMap(({ trend }) => plottedGrowth(trend))
  const findings = merged(
    found,
    found.suspects.length > 0 ? (shared?.findings ?? traced) : traced,
    plotted,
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

function plottedGrowth(trend: Trend): Growth[] {
  return trend.kind === 'leak' ? [{ area: trend.area, bytesPerHour: Math.round(trend.bytesPerHour) }] : []
}
