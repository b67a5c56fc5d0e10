// When each dyno last restarted, and why. Pure.
import type { FleetEvent } from '../core/fleet/events.js'
import type { ProcessRow } from './dynos/ps.js'
import { groupBy } from './fleet.js'

/** A restart is announced before its drain. A process that started much later than that has another reason. */
const LONGEST_DRAIN_MS = 900_000

export interface LastRestart {
  at: number
  why: string
}

export function isRestart({ kind }: FleetEvent): boolean {
  return ['restart', 'recycle', 'restarted', 'death'].includes(kind)
}

/** `events` are newest first. A dyno with no restart on record is left out. */
export function lastRestarts(rows: ProcessRow[], events: FleetEvent[], now: number): Record<string, LastRestart> {
  const byDyno = groupBy(events.filter(isRestart), ({ dyno = '' }) => dyno)
  const found = [...groupBy(rows, ({ dyno }) => dyno)].flatMap(([dyno, own]): [string, LastRestart][] => {
    const [newest] = own.filter(({ pid }) => pid !== null).sort((a, b) => a.uptimeMs - b.uptimeMs)
    const startedAt = now - (newest?.uptimeMs ?? 0)
    // A process may announce a restart and not get it. These two kinds are recorded afterwards.
    const event = byDyno.get(dyno)?.find(({ at, kind }) => at <= startedAt || ['death', 'restarted'].includes(kind))
    if (!event) return []
    const isLater = startedAt - event.at > LONGEST_DRAIN_MS
    const isDeploy = event.release && newest?.release && event.release !== newest.release && event.at < startedAt
    if (isDeploy)
      return [[dyno, { at: startedAt, why: `A deploy: it now runs ${newest.release}. Before that: ${event.message}` }]]
    if (isLater) return [[dyno, { at: startedAt, why: `A deploy, or the platform. Before that: ${event.message}` }]]
    return [[dyno, { at: Math.min(event.at, startedAt), why: event.message }]]
  })
  return Object.fromEntries(found)
}
