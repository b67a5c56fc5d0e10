// What processes on one machine can know of each other with no Redis.
import { createHash } from 'node:crypto'
import { readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { isRunning } from './processes.js'

export interface Machine {
  isRunning(pid: number): boolean
  fileLock(name: string, lastsMs: number): FileLock
}

export const thisMachine: Machine = { isRunning, fileLock }

export interface FileLock {
  take(): boolean
  /** By any process, this one too. */
  isTaken(): boolean
  free(): void
}

/** The same for each process of this machine, whatever characters the name has. */
export function sharedPathOf(name: string, extension: string): string {
  return join(tmpdir(), `heroku-jobs-${createHash('sha256').update(name).digest('hex').slice(0, 16)}.${extension}`)
}

/** A lock among the processes of this machine. It falls free when its owner dies, or after `lastsMs`. */
function fileLock(name: string, lastsMs: number): FileLock {
  const file = sharedPathOf(name, 'lock')
  let isOwn = false
  const create = (): boolean => {
    try {
      writeFileSync(file, String(process.pid), { flag: 'wx' })
      process.once('exit', free)
      isOwn = true
      return true
    } catch (error) {
      // A read-only disk must not stop a restart.
      isOwn = (error as NodeJS.ErrnoException).code !== 'EEXIST'
      return isOwn
    }
  }
  const free = (): void => {
    process.off('exit', free)
    try {
      if (isOwn) rmSync(file)
    } catch {
      // It is gone already.
    }
    isOwn = false
  }
  const isTaken = (): boolean => {
    try {
      const owner = Number(readFileSync(file, 'latin1'))
      return Math.abs(Date.now() - statSync(file).mtimeMs) < lastsMs && (!owner || isRunning(owner))
    } catch {
      return false
    }
  }
  return {
    isTaken: () => isOwn || isTaken(),
    free,
    take() {
      if (isOwn || create()) return true
      if (isTaken()) return false
      try {
        rmSync(file)
      } catch {
        // Its owner has just freed it.
      }
      return create()
    },
  }
}
