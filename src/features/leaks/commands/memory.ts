import { compareNames } from '../../../base/dyno-name.js'
import { formatDuration } from '../../../base/text.js'
import { readEvents } from '../../../core/fleet/events.js'
import { type Fleet, groupBy } from '../../../operator/fleet.js'
import { isRestart } from '../../../operator/restarts.js'
import { sensitivityInWords } from '../analysis/findings.js'
import { agreedTrendOf, spanMsOf, type Trend, WARM_UP_MS } from '../analysis/trend.js'
import { type HistoryOwner, readTimeline } from '../redis.js'
import type { Point, Timeline } from '../timeline.js'
import { findingsOfType, freshHistories, type Histories } from './histories.js'

const LIVES_A_DYNO = 12
const RECENT_DEATH_MS = 3_600_000

export interface DynoMemory {
  dyno: string
  limitBytes?: number
  trend: Trend
  /** What the trend means, and what to try. */
  advice?: string
  /** Oldest first. */
  lives: { pid: number; isRunning: boolean; release?: string; trend: Trend; points: Point[] }[]
  restarts: number[]
  /** Where each begins. */
  releases: { at: number; release: string }[]
}

const ADVICE = {
  leak: {
    heap: 'JavaScript objects are kept. jobs:leaks names the job and what holds them.',
    buffers:
      'Buffers are kept. jobs:leaks names the job and what holds them. Look for streams that are never read or closed, and for slices of large buffers.',
    native:
      'It is outside JavaScript: an add-on, or fragmentation. jobs:leaks --watch 5m may name the job. If not, try MALLOC_ARENA_MAX=2, then jobs:quarantine:bisect.',
    sandbox: 'A sandboxed processor keeps memory. jobs:leaks --watch 1m looks inside it, for the job and the line.',
    children: 'Child processes pile up, or one grows. jobs:leaks --watch 1m names the program and the job.',
  },
  bloat: {
    heap: 'A job loaded much at once. Have it stream, or work in batches.',
    buffers: 'A job held large buffers. Have it stream.',
    native:
      'Memory was freed but not given back. Have the job work in smaller pieces, or try MALLOC_ARENA_MAX=2 or jemalloc.',
    sandbox: 'Each sandbox is a Node of its own, and stays once it has started. A lower concurrency starts fewer.',
    children: 'A job started a program that still runs.',
  },
}

export async function memoryReport(fleet: Fleet, patterns: string[]): Promise<DynoMemory[]> {
  return memoryReportOf(fleet, await freshHistories(fleet, patterns))
}

export async function memoryReportOf(fleet: Fleet, { all, live }: Histories): Promise<DynoMemory[]> {
  const events = await readEvents(fleet.store)
  const liveIds = new Set(live.map(({ id }) => id))
  const confirmed = new Map<string, Promise<boolean>>()
  /** True where `jobs:leaks` says that this release grows. */
  const isConfirmed = ({ type, release }: HistoryOwner): Promise<boolean> => {
    const key = JSON.stringify([type, release])
    const ask = async (): Promise<boolean> => {
      const owners = all.filter((one) => one.type === type && one.release === release)
      return (await findingsOfType(fleet.store, { type, release, owners, live })).findings.growth.length > 0
    }
    return confirmed.set(key, confirmed.get(key) ?? ask()).get(key) as Promise<boolean>
  }
  const reports = [...groupBy(all, (owner) => owner.dyno)].map(async ([dyno, ofDyno]): Promise<DynoMemory> => {
    const recent = ofDyno.filter(({ id }, index) => index < LIVES_A_DYNO || liveIds.has(id))
    const timelines = await Promise.all(recent.map(({ id }) => readTimeline<Timeline>(fleet.store, id)))
    const lives: DynoMemory['lives'] = []
    for (const [index, owner] of recent.entries()) {
      const [{ id, pid, release }, timeline] = [owner, timelines[index]]
      if (!timeline?.points.length) continue
      const [alone, ifConfirmed] = [agreedTrendOf(timeline, false), agreedTrendOf(timeline, true)]
      const trend = alone.kind !== ifConfirmed.kind && (await isConfirmed(owner)) ? ifConfirmed : alone
      lives.push({ pid, isRunning: liveIds.has(id), release, trend, points: timeline.points })
    }
    lives.sort((a, b) => (a.points[0]?.[0] ?? 0) - (b.points[0]?.[0] ?? 0))
    const deaths = events.filter(
      (one) =>
        one.kind === 'death' &&
        one.dyno === dyno &&
        one.release === lives.at(-1)?.release &&
        Date.now() - one.at < RECENT_DEATH_MS,
    ).length
    const plotted = headline(lives)
    // A kill can come faster than memory is read.
    const trend: Trend = deaths > 0 && !('area' in plotted) ? { kind: 'killed', deaths } : plotted
    const since = lives[0]?.points[0]?.[0] ?? 0
    return {
      dyno,
      limitBytes: timelines[0]?.limitBytes,
      trend,
      advice: adviceOn(trend, lives),
      lives,
      restarts: events
        .filter((event) => event.dyno === dyno && isRestart(event) && event.at >= since)
        .map(({ at }) => at)
        .reverse(),
      releases: lives.flatMap(({ release, points }, index) =>
        release && release !== lives[index - 1]?.release ? { at: points[0]?.[0] ?? 0, release } : [],
      ),
    }
  })
  return (await Promise.all(reports)).sort((a, b) => compareNames(a.dyno, b.dyno))
}

function adviceOn(trend: Trend, lives: DynoMemory['lives']): string | undefined {
  if ('area' in trend) return ADVICE[trend.kind][trend.area]
  if (trend.kind === 'unknown') return undefined
  if (trend.kind === 'killed')
    return 'The readings show no lasting growth, but can miss the peak of heavy jobs. See jobs:events for each death, and jobs:size for what each job needs.'
  if (trend.kind === 'steady')
    return sensitivityInWords({ ms: spanMsOf(lives.findLast((life) => life.trend === trend) ?? { points: [] }) })
  return `A new process grows for a while. It is called a leak if it lasts ${formatDuration(WARM_UP_MS)}, or if jobs:leaks --watch 1m finds one.`
}

/** A process that has only just started shows nothing yet, so the one before it in its release speaks until it is half as old. */
function headline(lives: DynoMemory['lives']): Trend {
  const { release } = lives.at(-1) ?? {}
  const previous = lives.findLast(
    (life) => !life.isRunning && life.release === release && life.trend.kind !== 'unknown',
  )
  const running = lives.filter((life) => life.isRunning && life.trend.kind !== 'unknown')
  const growing = running.find((life) => 'area' in life.trend)
  const settled = running.find((life) => !previous || spanMsOf(life) >= spanMsOf(previous) / 2)
  const trend = (growing ?? settled ?? previous)?.trend ?? { kind: 'unknown' }
  return trend.kind === 'leak' && !growing ? { ...trend, leftMs: undefined } : trend
}
