// The command that `jobs:hold` runs.
import { spawn } from 'node:child_process'
import { constants } from 'node:os'
import { UsageError } from '../base/text.js'
import { until } from '../base/time.js'
import { isRunning, listPids, readStat } from '../machine/processes.js'

/** After a signal, the dynos stay held this long at most for the command's other processes to end. */
const END_MS = 20_000
const PROGRAM = /^(npm|npx|node|yarn|pnpm|bun|bundle|rake|rails|sh|bash|python3?|git|heroku|make)$|[/ ]/

/** oclif would read the command's flags as ours. */
export function splitAtDashes(argv: string[]): { own: string[]; words: string[] } {
  const at = argv.includes('--') ? argv.indexOf('--') : argv.length
  return { own: argv.slice(0, at), words: argv.slice(at + 1) }
}

/** In a release dyno such a "pattern" would only get a warning, and the migration would never run. */
export function refuseCommandAsPattern(patterns: string[]): void {
  const word = patterns.find((pattern, index) => (index > 0 || /[/ ]/.test(pattern)) && PROGRAM.test(pattern))
  if (word)
    throw new UsageError(`"${word}" looks like a command. Put -- before it, as in: hold worker -- npm run migrate`)
}

/** Resolves with the exit code that a shell would give. One word with spaces in it is a shell's line. */
export async function runCommand(
  [program, ...rest]: string[],
  asJson: boolean,
  say: (message: string) => void,
): Promise<number> {
  if (!program) return 0
  const shell = rest.length === 0 && /\s/.test(program)
  const child = spawn(program, rest, { shell, stdio: ['inherit', asJson ? process.stderr : 'inherit', 'inherit'] })
  // A terminal sends Ctrl-C to the child itself.
  const signals: NodeJS.Signals[] = process.stdin.isTTY ? ['SIGTERM', 'SIGHUP'] : ['SIGTERM', 'SIGHUP', 'SIGINT']
  let signalled: number[] = []
  const passOn = (signal: NodeJS.Signals): void => {
    signalled = child.pid ? withDescendants(child.pid) : []
    for (const pid of signalled) {
      try {
        process.kill(pid, signal)
      } catch {
        // It has just ended.
      }
    }
  }
  for (const signal of signals) process.on(signal, passOn)
  const code = await new Promise<number>((resolve) => {
    child.on('error', ({ code }: NodeJS.ErrnoException) => {
      say(`Error: Cannot run ${program} (${code === 'ENOENT' ? 'it was not found' : code}).`)
      resolve(code === 'ENOENT' ? 127 : 126)
    })
    child.on('exit', (code, signal) => resolve(code ?? 128 + constants.signals[signal ?? 'SIGKILL']))
  })
  if (!(await until(() => !signalled.some(isRunning), { timeoutMs: END_MS })))
    say(`Warning: The command has left a process running (${signalled.filter(isRunning).join(', ')}).`)
  return code
}

/** npm and a shell end on a signal, and leave their own child running. Only Linux shows it. */
function withDescendants(root: number): number[] {
  const parents = listPids().map((pid) => [pid, readStat(pid)?.ppid] as const)
  const found = [root]
  for (const parent of found) found.push(...parents.flatMap(([pid, ppid]) => (ppid === parent ? pid : [])))
  return found
}
