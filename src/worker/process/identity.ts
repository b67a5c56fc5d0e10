import { randomBytes } from 'node:crypto'
import { hostname } from 'node:os'
import { uptimeMs } from '../../base/time.js'
import type { ProcessRecord } from '../../fleet/registry.js'
import { programStartedAt, readStat, readText } from '../../memory/processes.js'
import type { Instance, Platform } from '../../platform/platform.js'
import type { Settings } from '../../settings/table.js'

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

/** The oldest ancestor that has the instance's marker, or else this process. */
function firstProcessOf(marker: string | undefined): string {
  let first = process.pid
  for (let pid = process.ppid; marker && pid > 0; pid = readStat(pid)?.ppid ?? 0)
    if (readText(`/proc/${pid}/environ`).split('\0').includes(marker)) first = pid
  return `${first}.${(marker ? readStat(first)?.startedAt : programStartedAt()) || Date.now()}`
}
