// What is wrong with the way that a worker is deployed. Each is logged at boot, and shown by the doctor.
import { formatDuration } from '../../base/text.js'
import { A_SHELL } from '../../machine/parents.js'
import type { Settings } from '../../settings/table.js'
import type { Platform, Warning } from '../platform.js'
import { DEFAULT_TIMEOUT_MS, LONGEST_CAPPED_MS } from '../shutdown/time.js'

interface Deployment {
  settings: Pick<Settings, 'shutdownMs' | 'maxRss' | 'maxUptimeMs'>
  /** It is recycled by a manager, or restarts in place. */
  needsNoExit: boolean
  isOneOff: boolean
  /** Such as `npm`, if a program that may keep signals to itself has started the process. */
  launcher: string | undefined
}

export function warningsOf(platform: Platform, deployment: Deployment): Warning[] {
  const { settings, launcher, isOneOff } = deployment
  const ofWorker = [
    shutdownWarning(platform, settings.shutdownMs),
    exitWarning(platform, deployment),
    launcher ? commandWarning(launcher) : undefined,
  ]
  return [...(isOneOff ? [] : ofWorker), ...(platform.warnings?.() ?? [])].flatMap((warning) => warning ?? [])
}

/** A timeout that the platform would not wait for, where it is capped. */
export function timeoutProblem({ shutdown, advice }: Platform, timeoutMs: number | 'auto'): string | undefined {
  if (!shutdown.capsTimeout || timeoutMs === 'auto' || timeoutMs <= LONGEST_CAPPED_MS) return undefined
  return `JOBS_SHUTDOWN_TIMEOUT (${timeoutMs / 1000} s) leaves no time to hand jobs back before ${advice.name} kills the dyno at ${formatDuration(shutdown.deadlineMs ?? 0)}. Using ${LONGEST_CAPPED_MS / 1000}.`
}

function shutdownWarning({ shutdown, advice }: Platform, timeoutMs: number | 'auto'): Warning | undefined {
  const { deadlineMs, defaultMs = Number.POSITIVE_INFINITY, setting, capsTimeout, isReadByGuard } = shutdown
  const kills = (ms: number): string =>
    `${advice.name} kills this ${advice.noun} ${ms / 1000} s after it asks it to stop`
  const result = 'A job that is killed runs again only when its lock has expired.'
  if (timeoutMs === 'auto' && deadlineMs === undefined && defaultMs < DEFAULT_TIMEOUT_MS) {
    return {
      check: 'shutdown',
      detail: `By default, ${kills(defaultMs)}. That is before the guard hands running jobs back, at ${DEFAULT_TIMEOUT_MS / 1000} s. ${result}`,
      fix: isReadByGuard
        ? `Set ${setting} to a plain number of seconds, 30 or more. JOBS_SHUTDOWN_TIMEOUT follows it unless it is set.`
        : `Set ${setting} to 30 s or more, and JOBS_SHUTDOWN_TIMEOUT to 5 s less than that.`,
    }
  }
  if (timeoutMs === 'auto' || capsTimeout || deadlineMs === undefined || timeoutMs < deadlineMs) return undefined
  return {
    check: 'shutdown',
    detail: `${kills(deadlineMs)}. That is before JOBS_SHUTDOWN_TIMEOUT (${timeoutMs / 1000} s) is over. ${result}`,
    fix: `Remove JOBS_SHUTDOWN_TIMEOUT${setting ? `, or raise ${setting}` : ''}.`,
  }
}

function exitWarning({ exitCost }: Platform, { settings, needsNoExit }: Deployment): Warning | undefined {
  if (!exitCost?.restarts || needsNoExit || !(settings.maxRss || settings.maxUptimeMs)) return undefined
  return {
    check: 'restarts',
    detail: `${exitCost.text} So the guard stops restarting it before that.`,
    fix: 'Use Node 22.15 or later, which restarts it in place. Or start the worker with heroku-jobs run: node_modules/.bin/heroku-jobs run worker.js',
  }
}

function commandWarning(launcher: string): Warning {
  return {
    check: 'command',
    detail: `This process was started by ${launcher}, which can keep SIGTERM from it or exit before it. Its running jobs are then killed, and stall.`,
    fix:
      launcher === A_SHELL
        ? 'Start Node directly, as in CMD ["node", "worker.js"], or with "exec node worker.js" in a script.'
        : `Start Node directly, as in "node worker.js" in place of "${launcher} start".`,
  }
}
