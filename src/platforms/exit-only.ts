// A platform that starts a process again when it exits, made from its row in table.ts.
import { isRenamedOnRestart, typeOf } from '../base/dyno-name.js'
import { MB } from '../base/text.js'
import type { ExitCost, Instance, Platform, Quota, Shutdown } from '../core/platform.js'
import { cgroupQuotaBytes } from '../machine/processes.js'
import { instanceName } from '../settings/environment.js'
import type { Variables } from '../settings/read.js'
import type { Settings } from '../settings/table.js'

/** What the platform tells an instance about itself. */
export interface Placement {
  name?: string
  type?: string
  app?: string
  quotaBytes?: number
  deadlineMs?: number
  /** Its replacement may have another name. */
  isRenamed?: boolean
  isOneOff?: boolean
}

export interface PlatformRow {
  id: NonNullable<Settings['platform']> | 'docker'
  name: string
  noun: string
  isHere(env: Variables, hasFile: (file: string) => boolean): boolean
  place(env: Variables, settings: Settings): Placement
  sharedVariables?: string[]
  hasProcessTypes?: boolean
  /** It has no swap. */
  killsAtQuota?: boolean
  shutdown: Partial<Shutdown>
  exitCost?: ExitCost
  set(assignment: string, place: Placement): string
  setQuota?: string
  logs(name: string, place: Placement): string
}

/** What Heroku's classic buildpack sets on any platform: where it finds no cgroup, and where the cgroup has no limit. */
const BUILDPACK_GUESSES = ['512', '129024']

/** An operator's command has no variables of the instance, and only the part of its place that is recorded. */
export function exitOnly(row: PlatformRow, place: Placement, env: Variables = {}): Platform {
  const { name, noun, exitCost, setQuota = 'Set MEMORY_AVAILABLE, in MB.' } = row
  const ownQuotaBytes = (): number | undefined => place.quotaBytes ?? cgroupQuotaBytes()

  function quota({ quotaMb }: Settings): Quota {
    if (!quotaMb) return { bytes: ownQuotaBytes() }
    const isDefault = BUILDPACK_GUESSES.includes(env.MEMORY_AVAILABLE ?? '') && quotaMb === Number(env.MEMORY_AVAILABLE)
    // The buildpack always sets WEB_MEMORY too.
    if (!isDefault || !(env.WEB_MEMORY || place.quotaBytes)) return { bytes: quotaMb * MB }
    const bytes = ownQuotaBytes()
    if (bytes) return { bytes }
    const doubt = `MEMORY_AVAILABLE=${quotaMb} is the buildpack's guess, since this ${noun} has no memory limit that it can read. Set it to the real size with a unit, as in 1024MB.`
    return { bytes: quotaMb * MB, doubt }
  }

  return {
    id: row.id,
    identify: (settings) => identify(row, place, env, settings),
    hasProcessTypes: row.hasProcessTypes ?? false,
    looksOneOff: () => (place.isOneOff ? 'surely' : undefined),
    isOneOff: async () => place.isOneOff ?? false,

    quota,
    sharedVariables: row.sharedVariables ?? [],
    async killRatio(instance, settings) {
      const isKilledAtQuota = row.killsAtQuota ?? isRenamedOnRestart(instance)
      return isKilledAtQuota && quota(settings).bytes === ownQuotaBytes() ? 1 : undefined
    },

    shutdown: { ...row.shutdown, deadlineMs: place.deadlineMs ?? row.shutdown.deadlineMs },

    api: undefined,
    exitCode: ({ exitCode }) => exitCode,
    exitCost,
    endsAllProcesses: false,
    isRemoved: async () => false,

    isSelfSignedRedis: () => false,
    advice: {
      name,
      noun,
      howItRestarts: `It restarts by draining and exiting, for ${name} to start it again.${exitCost && !exitCost.restarts ? ` ${exitCost.text}` : ''}`,
      set: (assignment) => row.set(assignment, place),
      unset: (variable) => row.set(`${variable}=off`, place),
      setQuota,
      noEviction: "Set its maxmemory-policy to noeviction, in your Redis provider's settings or with CONFIG SET.",
      afterStop: `A stopped ${noun} has exited, and ${name} may start it again. To keep it down, scale it down there.`,
      lateSigterm: 'A platform may first wait for the replacement',
      toReportIn: 'the same REDIS_URL and HEROKU_APP_NAME as this command',
      logs: (instance) => row.logs(instance, place),
    },
  }
}

function identify(
  row: PlatformRow,
  place: Placement,
  env: Variables,
  { dyno, dynoId, processType }: Settings,
): Instance {
  const host = dyno ?? instanceName(env)
  const name = place.name || host
  const type = place.type || typeOf(name)
  const alias = { name: host, type: processType ?? typeOf(host) }
  return {
    name,
    type,
    bootId: dynoId,
    marker: undefined,
    recorded: {
      onHeroku: false,
      platform: row.id,
      app: place.app || undefined,
      alias: alias.name === name && alias.type === (processType ?? type) ? undefined : alias,
      isRenamed: place.isRenamed,
      isOneOff: place.isOneOff || undefined,
    },
  }
}
