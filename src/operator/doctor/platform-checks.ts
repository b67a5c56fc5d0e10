// What `jobs:doctor` says of the platform, and of the way that the workers are deployed on it.
import { clip } from '../../base/text.js'
import { type ListedProcess, listProcesses } from '../../core/fleet/registry.js'
import { type Platform, restartsThroughApi, type Warning } from '../../core/platform.js'
import { warningsOf } from '../../core/process/warnings.js'
import { canRestartInPlace } from '../../core/shutdown/in-place.js'
import { mayManageHeroku } from '../../platforms/detect.js'
import type { Settings } from '../../settings/table.js'
import { type Fleet, groupBy, isOfApp } from '../fleet.js'
import { type Check, ok, warning } from './check.js'

interface Subject {
  platform: Platform
  settings: Settings
  /** Undefined where Redis cannot be reached. */
  fleet: Fleet | undefined
  hasLogin: boolean
}

const namesOf = (processes: ListedProcess[]): string =>
  clip([...new Set(processes.map(({ dyno }) => dyno))].join(', '), 200)

export async function platformChecks({ platform, settings, fleet, hasLogin }: Subject): Promise<Check[]> {
  const all = fleet ? await listProcesses(fleet.store).catch(() => []) : []
  const own = all.filter((one) => one.health !== 'disconnected' && isOfApp(fleet ?? {}, one))
  const { name, howItRestarts } = platform.advice
  const checks: Check[] = []
  if (mayManageHeroku(platform) && (own.length === 0 || platform.api)) {
    if (!hasLogin)
      checks.push(
        warning(
          'token',
          'Not checked: no app is named, or you are not logged in.',
          'On Heroku, pass --app. Elsewhere, ignore this.',
        ),
      )
  } else {
    const how = otherWayToRestart(own) ?? howItRestarts
    const where = name.replace(/^the platform$/, 'A plain server or container')
    checks.push(ok('platform', `${where}. ${how.replace(/^It /, 'A worker ')}`))
    if (own.length === 0) checks.push(...(await ownWarnings(platform, settings)).map((one) => checkOf(one)))
  }
  const warned = own.flatMap((process) => (process.warnings ?? []).map((one) => ({ ...one, process })))
  for (const [first, ...alike] of groupBy(warned, ({ check, fix }) => `${check} ${fix}`).values())
    if (first) checks.push(checkOf(first, namesOf([first, ...alike].map(({ process }) => process))))
  return [...checks, ...sharingChecks(all, platform)]
}

function otherWayToRestart(workers: ListedProcess[]): string | undefined {
  if (workers.length === 0) return undefined
  if (workers.every(({ processes }) => processes)) return 'It is replaced by the process manager.'
  if (workers.every(restartsThroughApi)) return 'It is set to restart through its API.'
  return workers.every(({ restartsInPlace }) => restartsInPlace) ? 'It restarts in place, with no exit.' : undefined
}

/** With no worker to ask, the command's own variables stand for theirs. */
async function ownWarnings(platform: Platform, settings: Settings): Promise<Warning[]> {
  await platform.inspect?.()
  return warningsOf(platform, { settings, needsNoExit: canRestartInPlace(), isOneOff: false, launcher: undefined })
}

function checkOf({ check, detail, fix }: Warning, names?: string): Check {
  return warning(check, names ? `On ${names}: ${detail}` : detail, fix)
}

function sharingChecks(all: ListedProcess[], { advice }: Platform): Check[] {
  const apps = [...new Set(all.flatMap(({ app }) => app ?? []))]
  if (apps.length < 2) return []
  const detail = `Several apps share this Redis (${clip(apps.join(', '), 200)}). They share turns, events, leak evidence and the interrupted set too.`
  return [warning('apps', detail, `Give each a name of its own. ${advice.set('HEROKU_APP_NAME=NAME')}`)]
}
