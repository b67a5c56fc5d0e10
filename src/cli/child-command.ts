// The command that `jobs:hold` runs.
import { spawn } from 'node:child_process'
import { constants } from 'node:os'
import { UsageError } from '../base/usage.js'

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
export function runCommand(
  [program, ...rest]: string[],
  asJson: boolean,
  say: (message: string) => void,
): Promise<number> {
  if (!program) return Promise.resolve(0)
  const shell = rest.length === 0 && /\s/.test(program)
  const child = spawn(program, rest, { shell, stdio: ['inherit', asJson ? process.stderr : 'inherit', 'inherit'] })
  // A terminal sends Ctrl-C to the child itself.
  const signals: NodeJS.Signals[] = process.stdin.isTTY ? ['SIGTERM', 'SIGHUP'] : ['SIGTERM', 'SIGHUP', 'SIGINT']
  for (const signal of signals) process.on(signal, () => child.kill(signal))
  return new Promise((resolve) => {
    child.on('error', ({ code }: NodeJS.ErrnoException) => {
      say(`Error: Cannot run ${program} (${code === 'ENOENT' ? 'it was not found' : code}).`)
      resolve(code === 'ENOENT' ? 127 : 126)
    })
    child.on('exit', (code, signal) => resolve(code ?? 128 + constants.signals[signal ?? 'SIGKILL']))
  })
}
