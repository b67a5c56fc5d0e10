// What the operating system says of a process. A process may end between any two reads.
import { execFile } from 'node:child_process'
import { readdirSync, readFile, readFileSync, readlinkSync } from 'node:fs'
import { GB, MB, orNothing } from '../base/text.js'

export const HAS_PROC = readText('/proc/self/status') !== ''

export interface Stat {
  ppid: number
  group: number
  /** In clock ticks since the machine started. With the id, it names a process for good. */
  startedAt: number
}

export interface Size {
  /** RSS and swap. Past its quota a dyno swaps, and RSS stops growing. */
  bytes: number
  swapBytes: number
  /** Mapped files, such as the program itself, which other processes are likely to map too. */
  fileBytes: number
}

export interface ExactSize {
  bytes: number
  /** Each page divided among the processes that share it (PSS). */
  proportionalBytes: number
  privateBytes: number
}

export function listPids(): number[] {
  try {
    return readdirSync('/proc').map(Number).filter(Boolean)
  } catch {
    return []
  }
}

/** Undefined for a process that has ended, even if nobody has collected it yet. */
export function readStat(pid: number): Stat | undefined {
  const text = readText(`/proc/${pid}/stat`)
  // The program's name comes before these, and may hold anything.
  const fields = text.slice(text.lastIndexOf(')') + 2).split(' ')
  if (!text || fields[0] === 'Z') return undefined
  return { ppid: Number(fields[1]), group: Number(fields[2]), startedAt: Number(fields[19]) }
}

/** When Node started in this process, which after an `exec` is later than the process. Its other threads began with it. */
export function programStartedAt(): number {
  const threads = orNothing(() => readdirSync('/proc/self/task').map(Number)) ?? []
  const starts = threads.flatMap((id) => (id !== process.pid && readStat(id)?.startedAt) || [])
  return starts.length > 0 ? Math.min(...starts) : (readStat(process.pid)?.startedAt ?? 0)
}

export function readSize(pid: number): Size {
  const status = readText(`/proc/${pid}/status`)
  const { rssBytes, swapBytes } = parseStatus(status)
  return { bytes: rssBytes + swapBytes, swapBytes, fileBytes: bytesOf(status, 'RssFile') }
}

export function parseStatus(status: string): { rssBytes: number; swapBytes: number } {
  return { rssBytes: bytesOf(status, 'VmRSS'), swapBytes: bytesOf(status, 'VmSwap') }
}

/** The kernel visits every page for this, which takes milliseconds, so it runs on another thread. */
export function readExactSize(pid: number): Promise<ExactSize | undefined> {
  return new Promise((resolve) =>
    readFile(`/proc/${pid}/smaps_rollup`, 'latin1', (_error, text) => {
      const sum = (...names: string[]): number => names.reduce((total, name) => total + bytesOf(text, name), 0)
      if (!text) return resolve(undefined)
      resolve({
        bytes: sum('Rss', 'Swap'),
        proportionalBytes: sum('Pss', 'SwapPss'),
        privateBytes: sum('Private_Clean', 'Private_Dirty', 'SwapPss'),
      })
    }),
  )
}

/** Where there is no /proc, as on macOS: the RSS of our descendants, but for those in `except` and theirs. */
export function childBytesFromPs(except: number[] = []): Promise<number> {
  const bytes = new Promise<number>((resolve) => {
    const ps = execFile('ps', ['-A', '-o', 'pid=,ppid=,rss='], { timeout: 2000 }, (_error, output) => {
      const rows = output.split('\n').map((line) => line.trim().split(/\s+/).map(Number))
      const sumBelow = (parent: number): number =>
        rows
          .filter(([pid = 0, ppid]) => ppid === parent && pid !== ps.pid && !except.includes(pid))
          .reduce((sum, [pid = 0, , kb = 0]) => sum + kb * 1024 + sumBelow(pid), 0)
      resolve(sumBelow(process.pid))
    })
  })
  // A process that Node forbids to start another has no children.
  return bytes.catch(() => 0)
}

/** What each of our descriptors leads to. None where there is no /proc. */
export function openDescriptors(): string[] {
  const attempt = <T>(read: () => T[]): T[] => {
    try {
      return read()
    } catch {
      return []
    }
  }
  return attempt(() => readdirSync('/proc/self/fd')).flatMap((fd) =>
    attempt(() => [readlinkSync(`/proc/self/fd/${fd}`)]),
  )
}

/** Empty if it cannot be read. */
export function readText(file: string): string {
  try {
    return readFileSync(file, 'latin1')
  } catch {
    return ''
  }
}

function bytesOf(text: string, field: string): number {
  const at = text.indexOf(`\n${field}:`)
  return at < 0 ? 0 : Number.parseInt(text.slice(at + field.length + 2), 10) * 1024
}

export function isRunning(pid: number): boolean {
  try {
    process.kill(pid, 0)
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM'
  }
  try {
    // In a container with no init, a dead process lingers as a zombie.
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'latin1'))
  } catch {
    return true
  }
}

// The container's own account of its memory.

const V2 = { folder: '/sys/fs/cgroup', limit: 'memory.max', line: /^0::(.*)$/m }
const V1 = { folder: '/sys/fs/cgroup/memory', limit: 'memory.limit_in_bytes', line: /^\d+:memory:(.*)$/m }

export function cgroupQuotaBytes(
  files = [V2, V1].map(({ folder, limit }) => `${folder}/${limit}`),
): number | undefined {
  // Fargate limits the task, and so the cgroup above the container's.
  const inherited = /^hierarchical_memory_limit (\d+)/m.exec(readText(`${V1.folder}/memory.stat`))?.[1]
  // With no limit the file holds `max` or a huge number.
  return [...files.map(readText), inherited].map(Number).find((bytes) => bytes > 0 && bytes < 4096 * GB)
}

/** The folder of the cgroup that has this limit. One with any other holds more than this dyno, or less. */
export function cgroupWithLimit(quotaBytes: number): string | undefined {
  const memberships = readText('/proc/self/cgroup')
  return [V2, V1]
    .flatMap(({ folder, limit, line }) =>
      ['', line.exec(memberships)?.[1] ?? ''].map((path) => ({ path: `${folder}${path}`, limit })),
    )
    .find(({ path, limit }) => Math.abs(Number(readText(`${path}/${limit}`)) - quotaBytes) < MB)?.path
}

/** Without the disk cache, which the kernel gives up when it must. Version 1 has the second name of each pair. */
export function readUsedBytes(folder: string): number | undefined {
  const stat = readText(`${folder}/memory.stat`)
  const field = (names: string): number => Number(new RegExp(`^(?:${names}) (\\d+)`, 'm').exec(stat)?.[1] ?? 0)
  const anonymous = field('anon|total_rss')
  const swap = field('total_swap') || Number(readText(`${folder}/memory.swap.current`))
  // Shared memory that is mapped is in both.
  return anonymous
    ? anonymous + swap + Math.max(field('file_mapped|total_mapped_file'), field('shmem|total_shmem'))
    : undefined
}
