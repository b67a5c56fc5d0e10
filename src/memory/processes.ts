// Memory as the operating system counts it.
import { execFile } from 'node:child_process'
import { existsSync, readdirSync, readFileSync } from 'node:fs'

export interface Beyond {
  /** Past its quota a dyno swaps, and RSS stops growing. */
  swapBytes: number
  /** RSS and swap of all descendants. */
  childBytes: number
}

const HAS_PROC = existsSync('/proc/self/status')
const HAS_CHILDREN_FILE = existsSync(`/proc/self/task/${process.pid}/children`)

/** What `process.memoryUsage.rss()` leaves out. The processes in `except` and their descendants are not counted. */
export async function readBeyondRss(except: number[] = []): Promise<Beyond> {
  if (!HAS_PROC) return { swapBytes: 0, childBytes: await childBytesFromPs(except) }
  const childrenOf = HAS_CHILDREN_FILE ? childrenFromTasks : childrenFromStats()
  const bytesOf = (pid: number): number => {
    const { rssBytes, swapBytes } = parseStatus(read(`/proc/${pid}/status`))
    return rssBytes + swapBytes
  }
  return {
    swapBytes: parseStatus(read('/proc/self/status')).swapBytes,
    childBytes: sumBelow(process.pid, childrenOf, bytesOf, except),
  }
}

export function parseStatus(status: string): { rssBytes: number; swapBytes: number } {
  const field = (pattern: RegExp): number => Number(pattern.exec(status)?.[1] ?? 0) * 1024
  return { rssBytes: field(/^VmRSS:\s+(\d+)/m), swapBytes: field(/^VmSwap:\s+(\d+)/m) }
}

/** Where there is no /proc, as on macOS. */
export function childBytesFromPs(except: number[] = []): Promise<number> {
  return new Promise((resolve) => {
    const ps = execFile('ps', ['-A', '-o', 'pid=,ppid=,rss='], { timeout: 2000 }, (_error, output) => {
      const rows = output.split('\n').map((line) => line.trim().split(/\s+/).map(Number))
      const childrenOf = (pid: number): number[] => rows.filter((row) => row[1] === pid).map((row) => row[0] ?? 0)
      const bytesOf = (pid: number): number => (rows.find((row) => row[0] === pid)?.[2] ?? 0) * 1024
      resolve(sumBelow(process.pid, childrenOf, bytesOf, [...except, ps.pid ?? 0]))
    })
  })
}

type ChildrenOf = (pid: number) => number[]

function sumBelow(pid: number, childrenOf: ChildrenOf, bytesOf: (pid: number) => number, except: number[]): number {
  return childrenOf(pid)
    .filter((child) => !except.includes(child))
    .reduce((sum, child) => sum + bytesOf(child) + sumBelow(child, childrenOf, bytesOf, except), 0)
}

function childrenFromTasks(pid: number): number[] {
  return list(`/proc/${pid}/task`).flatMap(
    (task) => read(`/proc/${pid}/task/${task}/children`).match(/\d+/g)?.map(Number) ?? [],
  )
}

function childrenFromStats(): ChildrenOf {
  const pids = list('/proc').map(Number).filter(Boolean)
  const parents = pids.map((pid) => Number(/.*\) \S (\d+)/s.exec(read(`/proc/${pid}/stat`))?.[1]))
  return (parent) => pids.filter((_, index) => parents[index] === parent)
}

// A process may end between any two reads.
function read(file: string): string {
  try {
    return readFileSync(file, 'latin1')
  } catch {
    return ''
  }
}

function list(folder: string): string[] {
  try {
    return readdirSync(folder)
  } catch {
    return []
  }
}
