// What can be seen of another process on the same machine.
import { createHash } from 'node:crypto'
import { readlinkSync } from 'node:fs'
import type { Life } from '../../fleet/lives.js'
import { listPids, readStat, readText } from '../../memory/processes.js'
import { isRunning } from '../../platform/machine.js'
import { instanceName, lineageIn } from '../../settings/environment.js'

export type Place = Pick<Life, 'machine' | 'pidStartedAt' | 'group'>

const KEPT_CHILDREN = 100

/** Containers on one host share its kernel, and each numbers its processes apart. */
export function ownPlace(): Place {
  try {
    const parts = [instanceName(), readText('/proc/sys/kernel/random/boot_id'), readlinkSync('/proc/self/ns/pid')]
    const machine = createHash('sha256').update(parts.join()).digest('hex').slice(0, 16)
    const stat = readStat(process.pid)
    return { machine, pidStartedAt: stat?.startedAt, group: stat?.group }
  } catch {
    return {}
  }
}

export function isAliveHere({ pid, pidStartedAt }: Life): boolean {
  // With no descriptor left, nothing can be read.
  return isRunning(pid) && (readStat(pid)?.startedAt ?? pidStartedAt) === pidStartedAt
}

export function ownChildren(): Life['children'] {
  const pids = readText(`/proc/self/task/${process.pid}/children`).match(/\d+/g) ?? []
  return pids.slice(0, KEPT_CHILDREN).map((pid) => [Number(pid), readStat(Number(pid))?.startedAt ?? 0])
}

/** A sandbox, or a program that a job started, goes on with its work when its parent is killed. */
export function hasLeftProcesses({ pid, pidStartedAt = 0, group, children = [] }: Life): boolean {
  const signature = `${pid}-${pidStartedAt}`
  const mayBeIts = (other: number): boolean => {
    const stat = readStat(other)
    if (!stat || other === process.pid || stat.startedAt < pidStartedAt) return false
    const lineage = lineageIn(readText(`/proc/${other}/environ`))
    if (lineage.length > 0) return lineage.includes(signature)
    // It was given an environment of its own.
    const isOrphan = stat.ppid === 1 || readStat(stat.ppid)?.group !== group
    return (stat.group === group && isOrphan) || children.some(([id, at]) => id === other && at === stat.startedAt)
  }
  const pids = listPids()
  return pids.length === 0 || pids.some(mayBeIts)
}
