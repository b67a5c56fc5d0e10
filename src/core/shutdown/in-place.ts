// From Node 22.15 a process can start its program again and keep its id, so that its platform sees no exit.
import { existsSync, readFileSync, rmSync } from 'node:fs'
import { Server } from 'node:net'
import { basename, dirname, resolve } from 'node:path'
import { isMainThread } from 'node:worker_threads'
import { isAppWriting } from '../../base/log.js'
import { orNothing } from '../../base/text.js'
import { nextTurn, until } from '../../base/time.js'
import { Family } from '../../machine/family.js'
import { listPids, programStartedAt, readStat } from '../../machine/processes.js'

const REAPED_MS = 1000
const WRITTEN_MS = 3000

const node = process as {
  execve?(file: string, words: string[], variables: Record<string, string>): never
  _getActiveHandles?(): unknown[]
}

const listIn = (file: string): string[] => readFileSync(`/proc/self/${file}`, 'utf8').split('\0').slice(0, -1)

const firstVariables = (): Record<string, string> =>
  Object.fromEntries(listIn('environ').map((line) => /^([^=]*)=?(.*)$/s.exec(line)?.slice(1) ?? []))

/** Read now, since the app may change its title, its arguments and its directory. */
const start = orNothing(() => {
  if (!node.execve || !isMainThread || process.permission?.has('child') === false) return undefined
  const given = listIn('cmdline')
  // A title takes the place of all the words.
  const words = given[1] ? given : [process.execPath, ...process.execArgv, ...process.argv.slice(1)]
  const readsStdin = words.length < 2 || process.argv[1] === '-'
  const folder = readsStdin ? undefined : firstFolder(words)
  return folder ? { words, folder } : undefined
})

/** The app may have left it before it loaded us. It is where the paths on the command line lead somewhere. */
function firstFolder(words: string[]): string | undefined {
  const [, script = '', ...rest] = process.argv
  const given = script && (words.at(-1 - rest.length) ?? '')
  const paths = process.execArgv.flatMap((word) => /^(?:--[\w-]+=)?(\.\.?\/.+)/.exec(word)?.[1] ?? [])
  const above = (path: string): string[] => (basename(path) ? [dirname(path), ...above(dirname(path))] : [])
  const exists = (path: string): boolean => existsSync(path) || existsSync(`${path}.js`)
  // Node puts the resolved script in `argv`, and a loader may put another there.
  const folders = [process.cwd(), firstVariables().PWD ?? '/', ...above(script)]
  const fitting = folders.filter((folder) => paths.every((path) => exists(resolve(folder, path))))
  return fitting.find((folder) => resolve(folder, given) === script) ?? fitting[0]
}

/** A parent with a channel to this process replaces it itself. */
export function canRestartInPlace(): boolean {
  return start !== undefined && node.execve !== undefined && process.send === undefined
}

/** Returns only if it has failed. The variables are those that the process began with. */
export function restartInPlace(): void {
  if (!start) return
  killChildren()
  // A new container would not have the file of a Unix socket.
  for (const handle of node._getActiveHandles?.() ?? []) {
    const address = handle instanceof Server && handle.address()
    if (typeof address === 'string') orNothing(() => rmSync(address))
  }
  process.chdir(start.folder)
  node.execve?.(process.execPath, start.words, firstVariables())
}

/** What needs the event loop: Node collects a child that ends, writes the app's last lines and hears a signal only there. */
export async function getReadyToRestart(): Promise<void> {
  const own = killChildren()
  await until(() => !listPids().some((pid) => own.includes(pid)), { timeoutMs: REAPED_MS })
  await until(() => !isAppWriting(), { timeoutMs: WRITTEN_MS })
  await nextTurn().then(nextTurn)
}

/** Once the event loop has stopped, a listener would only swallow the signal. With none, it ends the process. */
export function letSignalsEndIt(): void {
  for (const signal of ['SIGTERM', 'SIGINT']) process.removeAllListeners(signal)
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
