import { mayBeRenamed, typeOf } from '../../base/dyno-name.js'
import { until } from '../../base/time.js'
import { type Dyno, isOfBoot } from '../fleet.js'
import type { Waiting } from './drain.js'
import type { Roster } from './roster.js'

/**
 * Waits for the dyno's replacement to report in. `taken` holds the names that are not replacements, or are another
 * dyno's: on Fir a replacement has a new name, and counts for one dyno only.
 */
export function awaitReplacement(
  roster: Roster,
  old: Dyno,
  taken: Set<string>,
  { timeoutMs, signal, progress }: Waiting,
): Promise<boolean> {
  const isRenamed = mayBeRenamed(old.processes[0] ?? { dyno: old.name })
  const isOfItsType = (name: string): boolean => old.processes.length > 0 || typeOf(name) === typeOf(old.name)
  const isNew = async (): Promise<string[]> => {
    if (old.processes.length > 0) {
      const candidates = isRenamed ? [...roster.processes].filter(({ type }) => type === old.type) : roster.on(old.name)
      return candidates
        .filter((one) => one.ready && one.state !== 'stopping' && one.health === 'ok' && one.startedAt > old.startedAt)
        .filter((one) => (one.bootIsExact ? !isOfBoot(one, old) : !old.processes.some(({ id }) => id === one.id)))
        .map((one) => one.dyno)
    }
    if (old.sidekiqs.length > 0) {
      const isOld = (identity: string): boolean => old.sidekiqs.some((one) => one.identity === identity)
      return roster.sidekiqs
        .filter((one) => !one.quiet && !isOld(one.identity) && one.startedAt > old.startedAt)
        .map((one) => one.dyno)
    }
    const isChanged = (id: string, updatedAt: string): boolean =>
      id !== old.heroku?.id || updatedAt !== old.heroku.updated_at
    return (await roster.listed())
      .filter((one) => one.state === 'up' && isChanged(one.id, one.updated_at))
      .map((one) => one.name)
  }
  const hasArrived = async (): Promise<boolean> => {
    signal?.throwIfAborted()
    const name = (await isNew()).find((one) => one === old.name || (isRenamed && isOfItsType(one) && !taken.has(one)))
    if (name) taken.add(name)
    return name !== undefined
  }
  progress?.(old.name, 'its replacement')
  return until(hasArrived, {
    timeoutMs,
    everyMs: isRenamed ? 50 : 250,
    changes: roster.changesOn(old.name),
    clock: roster.clock,
  }).finally(() => progress?.(old.name, undefined))
}
