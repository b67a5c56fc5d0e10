// The programs that have started this process: a file watcher, a package manager or a shell.
import { execFileSync } from 'node:child_process'
import { isatty } from 'node:tty'
import type { Variables } from '../settings/read.js'
import { HAS_PROC, programStartedAt, readStat, readText } from './processes.js'

const WATCHER =
  /\btsx\b\S* watch\b|\b(nodemon|ts-node-dev|tsnd|node-dev)(\.js)?( |$)|\bnest(\.js)? start\b.* (--watch|-w)\b/
/** A watcher may start its program through a shell, or through npm and its shell. */
const MOST_ANCESTORS = 4
const PACKAGE_MANAGER = /^(?:\S*node (?:-\S+ )*)?(?:\S*\/)?(npm|npx|yarn|pnpm|bun)(?:-cli|-[\d.]+)?(?:\.[cm]?js)? /
const NODE_RUN = /^\S*node (?:-\S+ )*--run[ =]/
const SHELL = /^(?:\S*\/)?(?:ba|da|a|z)?sh /
/** What a start script may put between its package manager and the worker. */
const WRAPPER =
  /^(?:\S*node )?(?:\S*\/)?(?:(?:ba|da|a|z)?sh|heroku-jobs|cross-env|dotenv|env-cmd|tsx|ts-node|nest|(?:tsx\/dist\/)cli)(?:\.m?js)? /

export const A_SHELL = 'a shell'

/**
 * A package manager, as with `npm start`, or a shell that is a container's first process, which alone gets the signal.
 * A test runner in between, or any other program, has the signals in its own hands.
 */
export function launcherAbove(variables: Variables, isForked: boolean, look = describe): string | undefined {
  const isScript = variables.npm_lifecycle_event || variables.npm_execpath || variables.NODE_RUN_SCRIPT_NAME
  // With no /proc, each look starts a program.
  if (!isScript && !HAS_PROC) return undefined
  let pid = isForked ? look(process.ppid).ppid : process.ppid
  for (let depth = 0; depth <= MOST_ANCESTORS && pid > 0; depth++) {
    const { command, ppid } = look(pid)
    const name = NODE_RUN.test(command) ? 'node --run' : PACKAGE_MANAGER.exec(`${command} `)?.[1]
    if (name || !WRAPPER.test(command)) return isScript ? name : undefined
    if (pid === 1 && SHELL.test(command)) return A_SHELL
    pid = ppid
  }
  return undefined
}

/** A tool that restarts this process whenever a file is saved. */
export function isUnderFileWatcher(variables: Variables): boolean {
  // Some teams deploy with a watcher in their start script.
  if (variables.DYNO || variables.NODE_ENV === 'production') return false
  // `node --watch` sets this, or with --watch-path is the parent.
  if (variables.WATCH_REPORT_DEPENDENCIES) return true
  let pid = process.ppid
  for (let depth = 0; depth < MOST_ANCESTORS && pid > 1; depth++) {
    const { command, ppid } = describe(pid)
    if (WATCHER.test(command) || (depth === 0 && /^\S*node .*--watch-path\b/.test(command))) return true
    pid = ppid
  }
  return false
}

function describe(pid: number): { command: string; ppid: number } {
  if (HAS_PROC)
    return { command: readText(`/proc/${pid}/cmdline`).replaceAll('\0', ' '), ppid: readStat(pid)?.ppid ?? 0 }
  try {
    const row = execFileSync('ps', ['-ww', '-o', 'ppid=,command=', '-p', String(pid)], { timeout: 1000, stdio: 'pipe' })
    const [, ppid, command = ''] = /(\d+) (.*)/.exec(String(row)) ?? []
    return { command, ppid: Number(ppid) }
  } catch {
    return { command: '', ppid: 0 }
  }
}

/** The oldest ancestor that has the instance's marker, or else this process. */
export function firstProcessOf(marker: string | undefined): string {
  let first = process.pid
  for (let pid = process.ppid; marker && pid > 0; pid = readStat(pid)?.ppid ?? 0)
    if (readText(`/proc/${pid}/environ`).split('\0').includes(marker)) first = pid
  return `${first}.${(marker ? readStat(first)?.startedAt : programStartedAt()) || Date.now()}`
}

export function isOnTerminal(): boolean {
  return [0, 1, 2].some(isatty)
}
