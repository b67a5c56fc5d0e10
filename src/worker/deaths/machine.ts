// What can be seen of another process on the same machine.
import { createHash } from 'node:crypto'
import { readlinkSync } from 'node:fs'
import type { Life } from '../../fleet/lives.js'
import { listPids, readStat, readText } from '../../memory/processes.js'
import { isRunning } from '../../platform/machine.js'
import { instanceName, lineageIn } from '../../settings/environment.js'

export type Place = Pick<Life, 'machine' | 'pidStartedAt'>

/** Containers on one host share its kernel, and each numbers its processes apart. */
export function ownPlace(): Place {
  try {
    const parts = [instanceName(), readText('/proc/sys/kernel/random/boot_id'), readlinkSync('/proc/self/ns/pid')]
    const machine = createHash('sha256').update(parts.join()).digest('hex').slice(0, 16)
    return { machine, pidStartedAt: readStat(process.pid)?.startedAt }
  } catch {
    return {}
  }
}

export function isAliveHere({ pid, pidStartedAt }: Life): boolean {
  // With no descriptor left, nothing can be read.
  return isRunning(pid) && (readStat(pid)?.startedAt ?? pidStartedAt) === pidStartedAt
}

/** A sandbox, or a program that a job started, goes on with its work when its parent is killed. */
export function hasLeftProcesses({ pid, pidStartedAt }: Life): boolean {
  const pids = listPids()
  const signature = `${pid}-${pidStartedAt}`
  return pids.length === 0 || pids.some((one) => lineageIn(readText(`/proc/${one}/environ`)).includes(signature))
}
