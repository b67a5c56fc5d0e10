import { compareNames } from '../../base/dyno-name.js'
import { readEvents } from '../../fleet/events.js'
import { readTimeline } from '../../fleet/history.js'
import type { Point, Timeline } from '../../memory/timeline.js'
import { type Trend, trendOf } from '../../memory/trend.js'
import { type Fleet, groupBy } from '../fleet.js'
import { freshHistories, type Histories } from './histories.js'

const LIVES_A_DYNO = 12

export interface DynoMemory {
  dyno: string
  limitBytes?: number
  trend: Trend
  /** What the trend means, and what to try. */
  advice?: string
  /** Oldest first. */
  lives: { pid: number; isRunning: boolean; trend: Trend; points: Point[] }[]
  restarts: number[]
}

const ADVICE = {
  leak: {
    heap: 'JavaScript objects are kept. jobs:leaks names the job and the line.',
    buffers:
      'Buffers are kept. jobs:leaks names the job and the line. Look for streams that are never read or closed, and for slices of large buffers.',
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
  const reports = [...groupBy(all, (owner) => owner.dyno)].map(async ([dyno, ofDyno]): Promise<DynoMemory> => {
    const recent = ofDyno.filter(({ id }, index) => index < LIVES_A_DYNO || liveIds.has(id))
    const timelines = await Promise.all(recent.map(({ id }) => readTimeline<Timeline>(fleet.store, id)))
    const lives = recent.flatMap(({ id, pid }, index) => {
      const timeline = timelines[index]
      return timeline?.points.length
        ? { pid, isRunning: liveIds.has(id), trend: trendOf(timeline), points: timeline.points }
        : []
    })
    lives.sort((a, b) => (a.points[0]?.[0] ?? 0) - (b.points[0]?.[0] ?? 0))
    const trend = headline(lives)
    const since = lives[0]?.points[0]?.[0] ?? 0
    return {
      dyno,
      limitBytes: timelines[0]?.limitBytes,
      trend,
      advice: 'area' in trend ? ADVICE[trend.kind][trend.area] : undefined,
      lives,
      restarts: events
        .filter((event) => event.dyno === dyno && ['restart', 'recycle'].includes(event.kind) && event.at >= since)
        .map(({ at }) => at)
        .reverse(),
    }
  })
  return (await Promise.all(reports)).sort((a, b) => compareNames(a.dyno, b.dyno))
}

/** A process that has only just started shows nothing yet, so the one before it speaks until it is half as old. */
function headline(lives: DynoMemory['lives']): Trend {
  const spanOf = ({ points }: DynoMemory['lives'][number]): number => (points.at(-1)?.[0] ?? 0) - (points[0]?.[0] ?? 0)
  const previous = lives.findLast((life) => !life.isRunning && life.trend.kind !== 'unknown')
  const running = lives.filter((life) => life.isRunning && life.trend.kind !== 'unknown')
  const growing = running.find((life) => life.trend.kind !== 'steady')
  const settled = running.find((life) => !previous || spanOf(life) >= spanOf(previous) / 2)
  const trend = (growing ?? settled ?? previous)?.trend ?? { kind: 'unknown' }
  return trend.kind === 'leak' && !growing ? { ...trend, leftMs: undefined } : trend
}
