// What this process is set to do, and who it is.

import { randomBytes } from 'node:crypto'
import { hostname } from 'node:os'
import { uptimeMs } from '../../base/time.js'
import { firstProcessOf, isOnTerminal, isUnderFileWatcher, launcherAbove } from '../../machine/parents.js'
import { platformHere, quotaHere } from '../../platforms/detect.js'
import { isTestRun, variables } from '../../settings/environment.js'
import { type ReadSettings, readSettings } from '../../settings/read.js'
import type { SettingOptions, Settings } from '../../settings/table.js'
import type { ProcessRecord } from '../fleet/registry.js'
import { type Limits, limitsOf } from '../memory/limits.js'
import type { Instance, Platform, Warning } from '../platform.js'
import { canRestartInPlace } from '../shutdown/in-place.js'
import { type ShutdownTime, type StopReason, shutdownTime } from '../shutdown/time.js'
import { timeoutProblem, warningsOf } from './warnings.js'

/** A later call of `guard` may add options, so read from it when needed, and keep no copy. */
export class Config {
  readonly isTestRun = isTestRun()
  #options: SettingOptions = {}
  #current = read({})
  #isUnderFileWatcher: boolean | undefined
  #identity: Identity | undefined
  #launcher: { name: string | undefined } | undefined

  constructor(private readonly managerBoot: string | undefined) {}

  /** A wrong option throws, and changes nothing. */
  add(options: SettingOptions): void {
    const given = Object.entries(options).filter(([, value]) => value !== undefined)
    const merged = { ...this.#options, ...Object.fromEntries(given) }
    this.#current = read(merged)
    this.#options = merged
  }

  get settings(): Settings {
    return this.#current.settings
  }

  get platform(): Platform {
    return this.#current.platform
  }

  get limits(): Limits {
    return this.#current.limits
  }

  /** Wrong settings, each with its fix. */
  get problems(): string[] {
    return this.#current.problems
  }

  /** Those of the problems that may be as the user meant. */
  get doubts(): string[] {
    return this.#current.doubts
  }

  /** As under `tsx watch`. It is read only when a job is interrupted, since it may take a call of `ps`. */
  get isUnderFileWatcher(): boolean {
    this.#isUnderFileWatcher ??= isUnderFileWatcher(variables())
    return this.#isUnderFileWatcher
  }

  /** What is wrong with the way that it is deployed. */
  get warnings(): Warning[] {
    const { platform, settings, me } = this
    if (this.isTestRun) return []
    // A terminal sends Ctrl-C to every process, whatever has started it.
    this.#launcher ??= {
      name: isOnTerminal() ? undefined : launcherAbove(variables(), process.send !== undefined),
    }
    return warningsOf(platform, {
      settings,
      needsNoExit: this.managerBoot !== undefined || this.restartsInPlace,
      isOneOff: platform.looksOneOff(me.dyno) === 'surely',
      launcher: this.#launcher.name,
    })
  }

  /** In place of an exit that the platform would hold against it. With signals off, we could not tell a stop from that. */
  get restartsInPlace(): boolean {
    const { exitCost, api } = this.platform
    return Boolean(exitCost ?? api) && this.settings.signals && !this.isTestRun && canRestartInPlace()
  }

  shutdownTime(reason: StopReason): ShutdownTime {
    return shutdownTime(this.settings.shutdownMs, this.platform.shutdown, reason)
  }

  get me(): Identity {
    this.#identity ??= identityOf(this.settings, this.platform, this.managerBoot)
    return this.#identity
  }
}

function read(options: SettingOptions): ReadSettings & { limits: Limits; platform: Platform } {
  const { settings, problems, doubts } = readSettings(options)
  const platform = platformHere(settings)
  const { bytes, doubt } = quotaHere(platform, settings)
  const limits = limitsOf(settings.maxRss, bytes, platform.advice.setQuota)
  const more = [limits.problem, timeoutProblem(platform, settings.shutdownMs), doubt].flatMap((one) => one ?? [])
  return { settings, platform, limits, doubts: doubt ? [...doubts, doubt] : doubts, problems: [...problems, ...more] }
}

export type Identity = Pick<
  ProcessRecord,
  'id' | 'dyno' | 'type' | 'boot' | 'bootIsExact' | 'origin' | 'pid' | 'ppid' | 'release' | 'startedAt'
> &
  Instance['recorded']

export function identityOf(settings: Settings, platform: Platform, managerBoot: string | undefined): Identity {
  const { name: dyno, type, marker, recorded, bootId = managerBoot } = platform.identify(settings)
  return {
    id: `${dyno}/${process.pid}/${randomBytes(4).toString('hex')}`,
    dyno,
    type: settings.processType ?? type,
    boot: `${dyno}/${bootId ?? hostname()}`,
    bootIsExact: bootId !== undefined,
    origin: managerBoot ?? firstProcessOf(marker),
    ...recorded,
    pid: process.pid,
    ppid: process.ppid,
    release: settings.release,
    startedAt: Math.round(Date.now() - uptimeMs()),
  }
}
