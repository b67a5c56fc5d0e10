// The processes that stem from this one, also those whose parent has ended.
import { lineageIn, signLineage } from '../settings/environment.js'
import { listPids, readStat, readText, type Stat } from './processes.js'

/** The branch of an orphan that was given an environment of its own. */
export const STRAY = -1

export interface Relative {
  pid: number
  startedAt: number
  /** The child of ours that it is or stems from; 0 for one that signed no lineage, or STRAY. */
  branch: number
}

/** Each process of the machine is looked at once, so a scan costs little more than listing them. */
export class Family {
  readonly #relatives = new Map<number, Relative>()
  readonly #strangers = new Set<number>()
  /** An environment reads as empty while its program is starting, so these get a second look. */
  readonly #unread = new Set<number>()
  readonly #startedAt = readStat(process.pid)?.startedAt ?? 0
  readonly #signature = `${process.pid}-${this.#startedAt}`
  /** An orphan is given to one of these. */
  readonly #ancestors = new Set([1])

  constructor() {
    signLineage(this.#signature)
    for (let pid = process.ppid; pid > 1; pid = readStat(pid)?.ppid ?? 0) this.#ancestors.add(pid)
  }

  scan(): Relative[] {
    const pids = new Set(listPids())
    // With no descriptor left, nothing can be listed.
    if (pids.size > 0)
      for (const known of [this.#relatives, this.#strangers, this.#unread])
        for (const pid of known.keys()) if (!pids.has(pid)) known.delete(pid)
    for (const pid of pids) this.#place(pid)
    return [...this.#relatives.values()]
  }

  #place(pid: number): Relative | undefined {
    if (pid === process.pid || this.#strangers.has(pid) || this.#relatives.has(pid)) return this.#relatives.get(pid)
    const stat = readStat(pid)
    if (!stat) return undefined
    const branch = stat.startedAt < this.#startedAt ? undefined : this.#branchOf(pid, stat)
    if (branch !== undefined) this.#relatives.set(pid, { pid, startedAt: stat.startedAt, branch })
    else if (!this.#unread.has(pid)) this.#strangers.add(pid)
    return this.#relatives.get(pid)
  }

  #branchOf(pid: number, { ppid, group }: Stat): number | undefined {
    if (ppid === process.pid) return pid
    const parent = this.#place(ppid)
    const isOrphan = this.#ancestors.has(ppid) || !this.#strangers.has(ppid)
    if (parent || !isOrphan) return parent?.branch

    const environment = readText(`/proc/${pid}/environ`)
    if (!this.#unread.delete(pid) && !environment) {
      this.#unread.add(pid)
      return undefined
    }
    const lineage = lineageIn(environment)
    const ours = lineage.indexOf(this.#signature)
    if (ours >= 0) return Number.parseInt(lineage[ours + 1] ?? '0', 10)
    // It may have been given an environment of its own. A shell also puts the rest of a pipeline in our group.
    return group === process.pid && (ppid === 1 || ppid !== process.ppid) ? STRAY : undefined
  }
}

export function isAlive({ pid, startedAt }: Relative): boolean {
  return readStat(pid)?.startedAt === startedAt
}

// The dyno's processes that do not stem from a guarded one, such as pgbouncer or an APM agent.

interface Seen extends Stat {
  /** It has the values that this process was started with. */
  isMarked: boolean
  /** A guarded process has started it. */
  hasLineage: boolean
}

const environmentOf = (pid: number): string => readText(`/proc/${pid}/environ`)

/** A dyno is its first process with all that stems from it. Other processes may share the machine, and are left out. */
export class Neighbours {
  readonly #seen = new Map<number, Seen>()
  /** An environment reads as empty while its program is starting, so these get a second look. */
  readonly #unread = new Set<number>()
  readonly #marks: string[]
  readonly #first: number
  /** An orphan is given to one of these. */
  readonly #adopters = new Set([1])

  /** `sharedVariables` have the same value in each process of the dyno. The first of them tells it from the machine. */
  constructor(
    sharedVariables: string[],
    private readonly countedPids: () => number[],
  ) {
    const own = environmentOf(process.pid).split('\0')
    this.#marks = sharedVariables.flatMap((name) => own.find((entry) => entry.startsWith(`${name}=`)) ?? [])
    const [mark] = this.#marks
    const ancestors = [process.pid]
    for (let pid = process.ppid; pid > 0; pid = readStat(pid)?.ppid ?? 0) ancestors.push(pid)
    const top = ancestors.findLastIndex((pid) => mark && environmentOf(pid).split('\0').includes(mark))
    this.#first = ancestors[top] ?? process.pid
    for (const pid of ancestors.slice(Math.max(0, top) + 2)) this.#adopters.add(pid)
  }

  scan(): Relative[] {
    const pids = new Set(listPids())
    for (const known of [this.#seen, this.#unread])
      for (const pid of known.keys()) if (!pids.has(pid)) known.delete(pid)
    for (const pid of pids) if (!this.#seen.has(pid) || this.#unread.has(pid)) this.#look(pid)
    const counted = new Set([process.pid, ...this.countedPids()])
    return [...this.#seen].flatMap(([pid, { startedAt }]) =>
      this.#isNeighbour(pid, counted) ? { pid, startedAt, branch: 0 } : [],
    )
  }

  #look(pid: number): void {
    const stat = readStat(pid)
    if (!stat) return
    const environment = environmentOf(pid)
    const entries = environment.split('\0')
    if (!this.#unread.delete(pid) && !environment) this.#unread.add(pid)
    const isMarked = this.#marks.length > 0 && this.#marks.every((mark) => entries.includes(mark))
    this.#seen.set(pid, { ...stat, isMarked, hasLineage: lineageIn(environment).length > 0 })
  }

  /** A process keeps the parent that it had when it was first seen. */
  #isNeighbour(pid: number, counted: Set<number>): boolean {
    const seen = this.#seen.get(pid)
    if (!seen || counted.has(pid)) return false
    if (pid === this.#first) return true
    const first = this.#seen.get(this.#first)
    if (!first || seen.startedAt < first.startedAt) return false
    const isOrphan = this.#adopters.has(seen.ppid) || !this.#seen.has(seen.ppid)
    if (!isOrphan || seen.ppid === this.#first) return this.#isNeighbour(seen.ppid, counted)
    return !seen.hasLineage && (seen.isMarked || seen.group === this.#first)
  }
}
