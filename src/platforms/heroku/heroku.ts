// Heroku takes an exit for a crash, so a dyno is restarted through its API. The API's client is loaded on first use.
import { isRenamedOnRestart, isSurelyOneOff, looksOneOff, typeOf } from '../../base/dyno-name.js'
import { MB } from '../../base/text.js'
import { ignore, tryWithin } from '../../base/time.js'
import { ApiError, type Boot, type Platform, type PlatformApi } from '../../core/platform.js'
import { cgroupQuotaBytes } from '../../machine/processes.js'
import { instanceName } from '../../settings/environment.js'
import type { HerokuApp, HerokuDyno } from './app.js'

const PATIENCE_MS = 3000
const CLOCK_SLACK_MS = 5000

/** The way to the app, or why there is none. */
type Access = (() => Promise<HerokuApp>) | string

export function heroku(access: Access): Platform {
  const problem = typeof access === 'string' ? access : undefined
  const appIfAny = async (): Promise<HerokuApp | undefined> => (typeof access === 'string' ? undefined : access())
  return {
    id: 'heroku',
    identify: ({ dyno = instanceName(), dynoId }) => ({
      name: dyno,
      type: typeOf(dyno),
      bootId: dynoId,
      marker: `DYNO=${dyno}`,
      recorded: { onHeroku: true },
    }),
    hasProcessTypes: true,
    looksOneOff: (name) => (isSurelyOneOff(name) ? 'surely' : looksOneOff(name) ? 'perhaps' : undefined),
    async isOneOff(name) {
      const ask = async (): Promise<boolean> => (await import('./formation.js')).isOneOff(await appIfAny(), name)
      return ask().catch(() => looksOneOff(name))
    },

    quota: ({ quotaMb }) => ({ bytes: quotaMb ? quotaMb * MB : cgroupQuotaBytes() }),
    sharedVariables: ['DYNO', 'HEROKU_DYNO_ID', 'HEROKU_APP_NAME', 'PORT'],
    async killRatio(name) {
      // Fir kills at the quota.
      if (isRenamedOnRestart(name)) return 1
      const app = await appIfAny()
      return killRatioOf(app && (await (await import('./formation.js')).dynoSizeOf(app, name)))
    },

    shutdown: { deadlineMs: 30_000, capsTimeout: true },

    api: apiOf(appIfAny, problem),
    // Heroku starts a dyno again whatever its exit code.
    exitCode: () => 0,
    // JOBS_MIN_UPTIME paces the exits here.
    exitCost: undefined,
    endsAllProcesses: true,
    async isRemoved(dyno) {
      const listed = await tryWithin(PATIENCE_MS, async () => (await appIfAny())?.dynos(PATIENCE_MS))
      return listed?.every(({ name, state }) => name !== dyno || state === 'crashed') ?? false
    },

    isSelfSignedRedis: mayBeHerokuRedis,
    advice: {
      name: 'Heroku',
      howItRestarts: problem ? `It can restart only by exiting: ${problem}.` : "It restarts through Heroku's API.",
      noun: 'dyno',
      set: (assignment) => `Run heroku config:set ${assignment}.`,
      unset: (name) => `Run heroku config:unset ${name}.`,
      setQuota: 'Set MEMORY_AVAILABLE, in MB.',
      noEviction: 'Run heroku redis:maxmemory --policy noeviction.',
      afterStop: 'Heroku starts scaled dynos again.',
      lateSigterm: "With Heroku's preboot that takes about 3 minutes",
      toReportIn: 'REDIS_URL and dyno metadata',
      logs: (name) => `heroku logs --dyno-name ${name}`,
    },
  }
}

function apiOf(appIfAny: () => Promise<HerokuApp | undefined>, problem: string | undefined): PlatformApi {
  return {
    problem,
    warmUp: () => import('./app.js').then(({ warmUp }) => warmUp()),
    async call(action, name, timeoutMs) {
      const app = await appIfAny()
      if (!app) throw new Error(problem)
      await (action === 'stop' ? app.stopDyno(name, timeoutMs) : app.restartDyno(name, timeoutMs))
    },
    async isReplaced(boot, timeoutMs, calledAt) {
      try {
        const listed = await (await appIfAny())?.dyno(boot.dyno, timeoutMs)
        return listed && isLaterBoot(listed, boot, calledAt)
      } catch (error) {
        return error instanceof ApiError && error.status === 404 ? isRenamedOnRestart(boot.dyno) : undefined
      }
    },
    // It does with preboot, and how late it comes in a Private Space is not confirmed.
    async mayLinger(type) {
      const app = await appIfAny()
      const answers = app && [
        app.kind().then(({ isInSpace }) => isInSpace),
        type === 'web' && app.hasFeature('preboot'),
      ]
      return (answers && (await Promise.all(answers).catch(ignore)))?.includes(true) ?? true
    },
  }
}

/** A dyno is created before its processes start, so one that is newer than they are is their replacement. */
function isLaterBoot(listed: HerokuDyno, { dyno, apiId, startedAt }: Boot, calledAt: number | undefined): boolean {
  if (apiId && listed.id !== apiId) return true
  const newerByMs = Date.parse(listed.created_at) - startedAt
  const isStarting = listed.state === 'starting'
  if (calledAt !== undefined) return isStarting || newerByMs > 0 || Date.parse(listed.updated_at) > calledAt
  // A web dyno is listed as starting until it has bound its port, while its processes already run.
  return newerByMs > CLOCK_SLACK_MS || (isStarting && typeOf(dyno) !== 'web')
}

/** Where Heroku kills a dyno (R15), in times its quota. Undefined for a size that we do not know. */
function killRatioOf(size: string | undefined = ''): number | undefined {
  if (/^(private|shield|dyno)-/i.test(size)) return 1
  if (/^performance-(l-ram|2?xl)$/i.test(size)) return 1.2
  return /^(eco|basic|standard-[12]x|performance-[ml])$/i.test(size) ? 2 : undefined
}

// Heroku Key-Value Store signs its own certificate. It lives on EC2 host names.

const EC2_HOST = /^ec2-[\d-]+\.[a-z0-9.-]+\.amazonaws\.com$/

/** For a Heroku app, loopback counts too: that is a tunnel to it, or a simulator. */
export function mayBeHerokuRedis({ hostname }: URL): boolean {
  return EC2_HOST.test(hostname) || ['127.0.0.1', 'localhost', '[::1]'].includes(hostname)
}
