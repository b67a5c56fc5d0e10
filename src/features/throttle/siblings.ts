// What the jobs of the dyno's other processes will add. A heartbeat is too slow for that, so each keeps it in a file.
import { mkdirSync, readdirSync, rmdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { orNothing, parseObject } from '../../base/text.js'
import { type FileLock, sharedPathOf, thisMachine } from '../../machine/file-lock.js'
import { isRunning, readText } from '../../machine/processes.js'
import type { Load, Planner } from './planner.js'

const LOCK_MS = 200

/** Its `expectedBytes` are beyond what it used at boot. */
export interface SiblingLoad extends Load {
  writtenAt: number
  needs: Planner['needs']
  /** Its first job that waits for memory. */
  waiting?: { since: number; bytes: number }
}

/** With a disk that cannot be written, each process goes by the heartbeats alone. */
export class SiblingFiles {
  /** Held while a process reads the files, decides, and writes its own. */
  readonly lock: FileLock
  readonly #folder: string
  #loads = new Map<number, SiblingLoad>()

  /** `dyno` is the same for all processes of one boot. */
  constructor(dyno: string) {
    this.#folder = sharedPathOf(dyno, 'loads')
    this.lock = thisMachine.fileLock(this.#folder, LOCK_MS)
  }

  read(): SiblingLoad[] {
    const pids = (orNothing(() => readdirSync(this.#folder)) ?? []).map(Number)
    const loads = pids.flatMap((pid): [number, SiblingLoad][] => {
      if (!pid || pid === process.pid) return []
      if (!isRunning(pid)) return this.#remove(pid) ?? []
      // A file is empty for a moment while it is written.
      const load = parseObject<SiblingLoad>(readText(join(this.#folder, String(pid)))) ?? this.#loads.get(pid)
      return load ? [[pid, load]] : []
    })
    this.#loads = new Map(loads)
    return [...this.#loads.values()]
  }

  write(load: SiblingLoad): void {
    orNothing(() => {
      mkdirSync(this.#folder, { recursive: true, mode: 0o700 })
      writeFileSync(join(this.#folder, String(process.pid)), JSON.stringify(load))
    })
  }

  leave(): void {
    this.#remove(process.pid)
    orNothing(() => rmdirSync(this.#folder))
  }

  #remove(pid: number): undefined {
    orNothing(() => rmSync(join(this.#folder, String(pid))))
  }
}
