// Off Heroku, our keys in Redis have no app's name unless HEROKU_APP_NAME is set, since every release must find the
// same ones. So a command tells apps apart by their processes' records.
import { matcher, namesOfProcess } from '../base/dyno-name.js'
import type { ListedProcess } from '../fleet/registry.js'
import { isUnplaced, mayManageHeroku, platformOf } from '../platform/detect.js'
import type { HerokuApp } from '../platform/heroku/app.js'
import type { Platform } from '../platform/platform.js'
import { type Fleet, isOfApp } from './fleet.js'

/**
 * The app that a command keeps to, if any. It is the one that the command runs in, unless that has no guarded process,
 * or one of the command's words matches only another app's.
 */
export function appToKeepTo(own: string | undefined, processes: ListedProcess[], words: string[]): string | undefined {
  if (own === undefined || !processes.some(({ app }) => app === own)) return undefined
  const isForAnother = (word: string): boolean => {
    const matched = processes.filter((one) => matcher(word)(namesOfProcess(one)))
    return matched.length > 0 && !matched.some((one) => isOfApp({ app: own }, one))
  }
  return words.some(isForAnother) ? undefined : own
}

/** In the middle of an upgrade: the instances that have only their host's name for a type, beside others that have more. */
export function untypedAmong(processes: ListedProcess[]): string[] {
  if (!processes.some(({ alias }) => alias)) return []
  const types = new Set(processes.flatMap((one) => (isUnplaced(one) ? [] : one.type)))
  return [...new Set(processes.filter((one) => isUnplaced(one) && !types.has(one.type)).map(({ dyno }) => dyno))]
}

/** The part of a fleet that follows from its processes. `here` is the platform that this process runs on. */
export function scopeOf(
  all: ListedProcess[],
  app: string | undefined,
  { heroku, here, assumed }: { heroku: HerokuApp | undefined; here: Platform; assumed: Platform },
): Pick<Fleet, 'heroku' | 'platform' | 'app' | 'untyped'> {
  const processes = all.filter((one) => isOfApp({ app }, one))
  const platform = processes.length > 0 ? platformOf(processes, heroku) : assumed
  // An app that has left Heroku may still have its token.
  const hasLeft = processes.length > 0 && !mayManageHeroku(here) && !mayManageHeroku(platform)
  return { heroku: hasLeft ? undefined : heroku, platform, app, untyped: untypedAmong(processes) }
}
