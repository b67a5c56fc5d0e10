// From Node 22.15 a process can start its program again and keep its id, so that its platform sees no exit.
import { readFileSync } from 'node:fs'
import { isMainThread } from 'node:worker_threads'
import { orNothing } from '../base/or-nothing.js'
import { until } from '../base/time.js'
import { Family } from '../memory/family.js'
import { listPids, programStartedAt, readStat } from '../memory/processes.js'

const REAPED_MS = 1000

const node = process as { execve?(file: string, words: string[], variables: Record<string, string>): never }

const listIn = (file: string): string[] => readFileSync(`/proc/self/${file}`, 'utf8').split('\0').slice(0, -1)

/** Read now, since the app may change its title, its arguments and its directory. */
const start = orNothing(() => {
  if (!node.execve || !isMainThread || process.permission?.has('child') === false) return undefined
  const given = listIn('cmdline')
  // A title takes the place of all the words.
  const words = given[1] ? given : [process.execPath, ...process.execArgv, ...process.argv.slice(1)]
  const readsStdin = words.length < 2 || process.argv[1] === '-'
  return readsStdin ? undefined : { words, folder: process.cwd() }
})

/** A parent with a channel to this process replaces it itself. */
export function canRestartInPlace(): boolean {
  return start !== undefined && node.execve !== undefined && process.send === undefined
}

/** Returns only if it has failed. The variables are those that the process began with. */
export function restartInPlace(): void {
  if (!start) return
  killChildren()
  const variables = listIn('environ').map((line) => /^([^=]*)=?(.*)$/s.exec(line)?.slice(1) ?? [])
  process.chdir(start.folder)
  node.execve?.(process.execPath, start.words, Object.fromEntries(variables))
}

/** Node collects a child that ends only while its event loop runs, and the next program would not know of it. */
export async function endChildren(): Promise<void> {
  const own = killChildren()
  await until(() => !listPids().some((pid) => own.includes(pid)), { timeoutMs: REAPED_MS })
}

/** As the end of a container would. Returns those that are our own children. */
function killChildren(): number[] {
  // A start script may have begun a program before Node, and will not begin it again.
  const all = new Family().scan()
  const since = programStartedAt()
  const earlier = new Set(all.filter(({ startedAt }) => startedAt <= since).map(({ pid }) => pid))
  const ours = all.filter(({ pid, branch }) => !earlier.has(pid) && !earlier.has(branch)).map(({ pid }) => pid)
  const own = ours.filter((pid) => readStat(pid)?.ppid === process.pid)
  for (const pid of ours) orNothing(() => process.kill(pid, 'SIGKILL'))
  return own
}
