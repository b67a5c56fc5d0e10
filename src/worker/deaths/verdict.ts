// Is an earlier process dead? Its jobs are taken on this answer, so any other way to explain its silence means "unsure".
import { isRenamedOnRestart } from '../../base/dyno-name.js'
import { uptimeMs } from '../../base/time.js'
import type { Answer } from '../../fleet/answers.js'
import { callAgeMs, LINGERS_MS, originOf } from '../../fleet/calls.js'
import type { PastLife } from '../../fleet/lives.js'
import { areConnected, BEAT_MS } from '../../fleet/registry.js'
import type { Store } from '../../fleet/store.js'
import type { Recovery } from '../../queues/attached.js'
import type { Config } from '../process/config.js'
import { hasLeftProcesses, isAliveHere } from './machine.js'

/** `gone`: it has ended, but its jobs are left to their locks. `unheard`: the same, and we never found out how. */
export type Verdict = 'alive' | 'unsure' | 'dead' | 'gone' | 'unheard'

/** A connection that was only dropped has been made again by then. */
const ABSENT_MS = 1000
/** A manager has ended what its child left by then. */
const LEFTOVERS_MS = 5000
const API_MS = 3000

export interface Inquiry {
  config: Config
  store: Store
  machine: string | undefined
  server: string | undefined
  locks: Recovery[]
  /** This process's uptime just before the record was read. A younger record was written after we started. */
  askedAtMs: number
  /** Since the first of the looks in a row that have not found it alive. */
  absentMs: number
}

export async function verdictOn(life: PastLife, inquiry: Inquiry): Promise<Verdict> {
  const { config, store, machine, locks, askedAtMs, absentMs } = inquiry
  if (machine && life.machine === machine) {
    if (isAliveHere(life)) return 'alive'
    return !hasLeftProcesses(life) ? 'dead' : absentMs > LEFTOVERS_MS ? 'gone' : 'unsure'
  }
  const [isConnected] = await areConnected(store, [life])
  const stillBeats = life.ageMs < Math.min(askedAtMs, 2 * BEAT_MS)
  if (isConnected === 'yes' || (isConnected === 'unknown' && stillBeats)) return 'alive'
  if (absentMs < ABSENT_MS) return 'unsure'
  const inDoubt = life.ageMs > LINGERS_MS ? 'unheard' : 'unsure'
  if (await mayBeCutOff(life, inquiry)) return inDoubt
  const signsOfLife: (Answer | undefined)[] = [isConnected]
  for (const holder of life.holders)
    signsOfLife.push(await locks.find(({ queue }) => queue === holder.queue)?.showLife(holder, life.ageMs))
  // Hosted servers refuse one question or the other, so one plain no is enough. Two refusals are not.
  if (signsOfLife.includes('yes') || !signsOfLife.includes('no')) return inDoubt
  return life.dyno === config.me.dyno || (await isRemoved(life, inquiry)) ? 'dead' : inDoubt
}

async function mayBeCutOff(life: PastLife, { config, store, server }: Inquiry): Promise<boolean> {
  const { me, platform } = config
  // After a restart or a deploy, as against a crash, the old boot runs on beside the new.
  const mayOverlap =
    life.state === 'stopping' ||
    life.release !== me.release ||
    life.ageMs < uptimeMs() ||
    (life.servesRequests && life.type === 'web') ||
    Number.isFinite(await callAgeMs(store, life.boot, originOf(life)))
  const mayHaveSandbox = !platform.endsAllProcesses && life.holders.some(({ hasSandbox }) => hasSandbox)
  return mayOverlap || mayHaveSandbox || !server || life.server !== server
}

/** Where a replacement has a new name, only the platform can tell it from one more dyno. It is asked for a few looks. */
async function isRemoved({ dyno }: PastLife, { config, absentMs }: Inquiry): Promise<boolean> {
  return isRenamedOnRestart(dyno) && absentMs <= ABSENT_MS + API_MS && config.platform.isRemoved(dyno)
}
