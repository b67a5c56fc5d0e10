// The owner keeps its pidfile open. That, and not the number in it, is what proves whose it is.
import { execFileSync } from 'node:child_process'
import {
  closeSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs'
import { dirname, resolve } from 'node:path'
import type { Core, Feature } from '../../core/feature.js'
import { isRunning } from '../../machine/processes.js'

export function start({ config }: Core): Feature {
  return { stop: writePidfile(config.settings.pidfile as string) }
}

/** Returns how to remove it, which also happens at exit. */
export function writePidfile(name: string): () => void {
  const file = resolve(name)
  mkdirSync(dirname(file), { recursive: true })
  // A new file, so that an earlier owner no longer holds it.
  rmSync(file, { force: true })
  const descriptor = openSync(file, 'wx')
  writeSync(descriptor, `${process.pid}\n`)
  const remove = (): void => {
    process.off('exit', remove)
    try {
      closeSync(descriptor)
      if (Number(readFileSync(file, 'latin1')) === process.pid) rmSync(file)
    } catch {
      // Someone has removed it already.
    }
  }
  process.on('exit', remove)
  return remove
}

/** The id of the process that wrote the file and still runs. Anything else throws. */
export function readPidfile(file: string): number {
  let text: string
  try {
    text = readFileSync(file, 'latin1').trim()
  } catch (error) {
    throw new Error(
      `Cannot read the pidfile ${file} (${(error as NodeJS.ErrnoException).code}). Is the worker running, with JOBS_PIDFILE set?`,
    )
  }
  const refuse = (why: string): Error =>
    new Error(`The pidfile ${file} ${why}. No signal was sent. Delete the file, and start the worker again.`)
  if (!/^[1-9]\d{0,8}$/.test(text)) throw refuse('is garbled: it holds no process id')
  const pid = Number(text)
  if (!isRunning(pid)) throw refuse(`is stale: process ${pid} is not running`)
  if (!holdsOpen(pid, file))
    throw refuse(`is stale: process ${pid} is not the one that wrote it, or belongs to another user`)
  return pid
}

function holdsOpen(pid: number, file: string): boolean {
  const { ino, dev } = statSync(file)
  const isSame = (link: string): boolean => {
    const stats = statSync(link, { throwIfNoEntry: false })
    return stats?.ino === ino && stats.dev === dev
  }
  try {
    if (existsSync('/proc/self/fd')) return readdirSync(`/proc/${pid}/fd`).some((fd) => isSame(`/proc/${pid}/fd/${fd}`))
    return execFileSync('lsof', ['-t', '--', realpathSync(file)], { encoding: 'utf8' })
      .split('\n')
      .includes(String(pid))
  } catch {
    return false
  }
}
