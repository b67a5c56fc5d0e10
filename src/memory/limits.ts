import { readFileSync } from 'node:fs'
import { getHeapStatistics } from 'node:v8'
import { formatBytes, GB, MB } from '../base/text.js'
import { nodeFlags } from '../settings/environment.js'
import type { Settings } from '../settings/table.js'

export interface Limits {
  /** Undefined when the limit is off. */
  limitBytes?: number
  /** The limit is for the dyno's guarded processes together. */
  isShared: boolean
  quotaBytes?: number
  problem?: string
}

/** From here on a restart waits for nothing. */
export const CLOSE_TO_QUOTA = 0.95

const CGROUP_FILES = ['/sys/fs/cgroup/memory.max', '/sys/fs/cgroup/memory/memory.limit_in_bytes']

export function cgroupQuotaBytes(files = CGROUP_FILES): number | undefined {
  for (const file of files) {
    try {
      // With no limit the file holds `max` or a huge number.
      const bytes = Number(readFileSync(file, 'latin1'))
      if (bytes > 0 && bytes < 4096 * GB) return bytes
    } catch {
      // The other version of cgroups, or none.
    }
  }
  return undefined
}

export function limitsOf({ maxRss, quotaMb }: Pick<Settings, 'maxRss' | 'quotaMb'>, cgroup = cgroupQuotaBytes): Limits {
  const quotaBytes = quotaMb ? quotaMb * MB : cgroup()
  if (!maxRss) return { isShared: false, quotaBytes }
  if ('percent' in maxRss) {
    if (quotaBytes) return { limitBytes: Math.round((quotaBytes * maxRss.percent) / 100), isShared: true, quotaBytes }
    const problem = `MAX_RSS=${maxRss.percent}% needs a quota, and none was found. Set MEMORY_AVAILABLE (in MB), or use a size. The memory limit is off.`
    return { isShared: false, problem }
  }
  const problem =
    quotaBytes && maxRss.bytes > quotaBytes
      ? `MAX_RSS (${formatBytes(maxRss.bytes)}) is above the quota (${formatBytes(quotaBytes)}), so the dyno swaps or is killed before it applies. Set it to 85%, or to ${formatBytes(quotaBytes * 0.85)}.`
      : undefined
  return { limitBytes: maxRss.bytes, isShared: false, quotaBytes, problem }
}

/** Where V8 crashes. Its own figure includes the young generation, which cannot hold a leak. */
export function heapLimitBytes(): number {
  const flag = nodeFlags().findLast((text) => /^--max[-_]old[-_]space[-_]size=[1-9]/.test(text))
  const total = getHeapStatistics().heap_size_limit
  return flag ? Number(flag.split('=')[1]) * MB : total - Math.min(192 * MB, total / 5)
}
