// Off Heroku, our keys in Redis have no app's name unless HEROKU_APP_NAME is set, since every release must find the
// same ones. So a command tells apps apart by their processes' records.
import { matcher, namesOfProcess } from '../base/dyno-name.js'
import type { ListedProcess } from '../core/fleet/registry.js'
import type { Platform } from '../core/platform.js'
import { mayManageHeroku, platformOf } from '../platforms/detect.js'
import type { HerokuApp } from '../platforms/heroku/app.js'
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

/** The part of a fleet that follows from its processes. `here` is the platform that this process runs on. */
export function scopeOf(
  all: ListedProcess[],
  app: string | undefined,
  { heroku, here, assumed }: { heroku: HerokuApp | undefined; here: Platform; assumed: Platform },
): Pick<Fleet, 'heroku' | 'platform' | 'app'> {
  const processes = all.filter((one) => isOfApp({ app }, one))
  const platform = processes.length > 0 ? platformOf(processes, heroku) : assumed
  // An app that has left Heroku may still have its token.
  const hasLeft = processes.length > 0 && !mayManageHeroku(here) && !mayManageHeroku(platform)
  return { heroku: hasLeft ? undefined : heroku, platform, app }
}
