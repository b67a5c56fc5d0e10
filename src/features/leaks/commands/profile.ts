// `jobs:profile`
import { accessSync, constants, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { UsageError } from '../../../base/text.js'
import { ask } from '../../../core/fleet/questions.js'
import type { Profile } from '../../../intrusion/heap-profiler.js'
import { type Fleet, findDynos } from '../../../operator/fleet.js'
import type { Site } from '../lines/sites.js'
import { LONGEST_PROFILE_MS } from '../watch/profile.js'

export interface SavedProfile {
  dyno: string
  pid: number
  holders: Site[]
  file: string
}

/** Profiles the dyno's largest process, or the one with `pid`. */
export async function profileDyno(
  fleet: Fleet,
  pattern: string,
  { durationMs, pid, file }: { durationMs: number; pid?: number; file?: string },
): Promise<SavedProfile> {
  if (durationMs > LONGEST_PROFILE_MS) throw new UsageError('A profile lasts 30m at most.')
  const dynos = await findDynos(fleet, [pattern])
  if (dynos.length > 1)
    throw new UsageError(`"${pattern}" matches ${dynos.length} dynos. Name one, such as ${dynos[0]?.name}.`)
  const [target] = (dynos[0]?.processes ?? [])
    .filter((one) => pid === undefined || one.pid === pid)
    .sort((a, b) => b.rssBytes - a.rssBytes)
  if (!target)
    throw new Error(`${pattern} has no guarded Node process${pid ? ` with the id ${pid}` : ''}. See jobs:ps.`)
  const path =
    file ?? `${target.dyno.replace(/[^\w.-]/g, '_')}-${new Date().toISOString().replace(/\W|\.\d+Z/g, '')}.heapprofile`
  try {
    accessSync(dirname(path), constants.W_OK)
  } catch {
    throw new UsageError(`Cannot write to ${dirname(path)}. Choose another place with --output.`)
  }

  const replies = await ask(fleet.store, [target], { topic: 'profile', durationMs }, { timeoutMs: durationMs + 15_000 })
  const { answer, error } = replies.get(target.id) ?? {}
  if (!answer)
    throw new Error(
      `${target.dyno} gave no profile: ${error ?? 'it may have restarted meanwhile; try a shorter --duration'}.`,
    )
  const { holders, ...profile } = answer as Profile & { holders: Site[] }
  writeFileSync(path, JSON.stringify(profile))
  return { dyno: target.dyno, pid: target.pid, holders, file: path }
}
