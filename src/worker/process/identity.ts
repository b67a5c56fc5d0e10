import { randomBytes } from 'node:crypto'
import { hostname } from 'node:os'
import { typeOf } from '../../base/dyno-name.js'
import { uptimeMs } from '../../base/time.js'
import type { ProcessRecord } from '../../fleet/registry.js'
import { readStat, readText } from '../../memory/processes.js'
import { instanceName } from '../../settings/environment.js'
import type { Settings } from '../../settings/table.js'

export type Identity = Pick<
  ProcessRecord,
  'id' | 'dyno' | 'type' | 'boot' | 'bootIsExact' | 'origin' | 'onHeroku' | 'pid' | 'ppid' | 'release' | 'startedAt'
>

export function identityOf(settings: Settings, managerBoot: string | undefined): Identity {
  const dyno = settings.dyno ?? instanceName()
  const bootId = settings.dynoId ?? managerBoot
  return {
    id: `${dyno}/${process.pid}/${randomBytes(4).toString('hex')}`,
    dyno,
    type: settings.processType ?? typeOf(dyno),
    boot: `${dyno}/${bootId ?? hostname()}`,
    bootIsExact: bootId !== undefined,
    origin: managerBoot ?? firstProcessOf(settings.dyno),
    onHeroku: settings.dyno !== undefined,
    pid: process.pid,
    ppid: process.ppid,
    release: settings.release,
    startedAt: Math.round(Date.now() - uptimeMs()),
  }
}

/** The oldest ancestor that has our DYNO, or else this process. */
function firstProcessOf(dyno: string | undefined): string {
  let first = process.pid
  for (let pid = dyno ? process.ppid : 0; pid > 0; pid = readStat(pid)?.ppid ?? 0)
    if (readText(`/proc/${pid}/environ`).split('\0').includes(`DYNO=${dyno}`)) first = pid
  return `${first}.${readStat(first)?.startedAt ?? Date.now()}`
}
