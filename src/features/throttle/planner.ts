// Follows the running jobs and the memory, and puts each job's case to `decide`. Pure: the times and readings are passed in.
import { MB } from '../../base/text.js'
import type { Candidate } from '../../core/jobs/admission.js'
import { blameRise, takeFall } from './blame.js'
import { decide, LIGHT_BYTES, type Sizes, sizesOf, type Verdict } from './decide.js'
import { Followed, type Kind, SLOW_START_MS } from './kind.js'
import { Kinds } from './kinds.js'
import { AREAS, type Areas, afterKill, hasSmallRuns, totalOf } from './peaks.js'

/** A place is kept this long for a job that was let in. */
const KEPT_MS = 1000
/** Light jobs are followed once memory has risen by this much, in this time, with no other job to explain it. */
const UNEXPLAINED = { bytes: 32 * MB, ms: 1000 }

const NOTHING: Readonly<Areas> = { heap: 0, children: 0, other: 0 }

export interface Run {
  readonly job: Candidate
  readonly startedAt: number
}

export interface Memory {
  bytes: number
  /** Of V8's old generation. */
  heapBytes: number
  childBytes: number
}

export interface Traffic {
  /** Those that are followed, and the others. */
  allRuns(): readonly Run[]
  /** How many jobs have ended since the last reading, for each that runs. A rise may be any of theirs. */
  turnover: number
}

/** What a process adds to its dyno, for its siblings. */
export interface Load {
  /** Its memory, once its running jobs have all reached their peaks. */
  expectedBytes: number
  /** What those hold or will, and the part that they are known to give back. */
  runningBytes: number
  passingBytes: number
  /** A new name's first run has yet to show what it needs. */
  isWatching: boolean
  /** When a job last started or ended, or memory grew. */
  changedAt: number
  /** Until when a running job may be expected to grow, and to end. */
  growsUntil: number
  endsBy: number
}

export interface Surroundings {
  /** The rest of the dyno, with what its jobs will add. */
  others: Load
  /** The most that a job needs which waits for memory ahead of this one, or 0. */
  aheadBytes: number
  heapLimitBytes: number
  /** What the heap would hold with no job and no garbage, at most. */
  restingHeapBytes: number
  /** `isUrgent`: the job starts in any case, and the garbage may get the dyno killed. */
  mayCollect(isUrgent: boolean): boolean
}

/** The jobs that a process runs, for the next one to learn from if it is killed. */
export interface Running {
  name: string
  queue?: string
  runs: number
  ageMs: number
}

export class Planner {
  readonly sizes: Sizes
  readonly kinds: Kinds
  /** Oldest first. */
  readonly #runs = new Map<Run, Followed>()
  /** Those that have a run or a place. */
  readonly #busy = new Set<Kind>()
  #latestEnded: Kind[] = []
  #still = { since: 0, bytes: 0, starts: 0 }
  #unexplained = { since: 0, ...NOTHING }
  /** Pages that V8's heap has given up, and the process has not. */
  readonly #unreturned = { ...NOTHING }
  /** New names in a row that were light. An app may give each job a name of its own. */
  #lightNames = { count: 0, at: 0 }
  readonly #firstRuns = new Set<Followed>()

  constructor(
    private readonly quotaBytes: number,
    private memory: Memory,
  ) {
    this.sizes = sizesOf(quotaBytes)
    this.kinds = new Kinds(this.sizes)
  }

  /** Some run is followed, so memory should be read closely. */
  get isFollowing(): boolean {
    return this.#busy.size > 0
  }

  /** Jobs that were let in, and are about to start. */
  get places(): number {
    return [...this.#busy].reduce((sum, kind) => sum + kind.followed.size, 0) - this.#runs.size
  }

  /** Of the names that run, and are not small. */
  get needs(): (Candidate & { bytes: number })[] {
    const all = [...this.#busy].map(({ name, queue, needBytes }) => ({ name, queue, bytes: needBytes }))
    return all.filter(({ bytes }) => bytes >= this.sizes.smallBytes)
  }

  follows(run: Run): boolean {
    return this.#runs.size > 0 && this.#runs.has(run)
  }

  /** What the process holds that no running job owns, and that the next one cannot use. */
  get keptBytes(): number {
    return this.#beside((run) => run.bytes) - this.#latestEnded.reduce((sum, kind) => sum + kind.reusedBy(1), 0)
  }

  /** What it holds with no job, at least. A leak can look like memory that is used again, so that counts too. */
  get leastKeptBytes(): number {
    return this.#beside((run) => Math.max(run.topBytes, run.kind.knownBytes))
  }

  #beside(bytesOf: (run: Followed) => number): number {
    return [...this.#runs.values()].reduce(
      (left, run) => left - bytesOf(run),
      this.memory.bytes - this.#unreturned.other,
    )
  }

  /** What ended runs have left in the heap. Until a garbage collection, it may all be garbage. */
  get leftInHeapBytes(): number {
    return this.#latestEnded.reduce((sum, { left }) => sum + left.heap, 0)
  }

  needOf(kind: Kind): number {
    return Math.max(kind.needBytes, this.#priorOf(kind))
  }

  /** A name that is new is taken to be like the heaviest of its queue. After a kill, it first runs alone. */
  #priorOf(kind: Kind): number {
    if (!kind.isUnseen) return 0
    if (kind.peaks.killed) return this.sizes.lineBytes
    return Math.max(kind.siblingBytes, ...this.kinds.in(kind.queue).map(({ knownBytes }) => knownBytes))
  }

  /** With one more run of `next`, if that is given. */
  load(next?: Kind): Load & { heapBytes: number; smallBytes: number } {
    const load = { expectedBytes: this.memory.bytes, runningBytes: 0, passingBytes: 0, heapBytes: 0, smallBytes: 0 }
    for (const kind of new Set(next ? [...this.#busy, next] : this.#busy)) {
      const [needBytes, { knownBytes, heapBytes }] = [this.needOf(kind), kind]
      const areSomeSmall = hasSmallRuns(kind.peaks)
      let [remainingBytes, heldBytes, passingBytes] = [0, 0, 0]
      for (const run of kind.followed) {
        const bytes = kind.remainingOf(run, needBytes, areSomeSmall)
        remainingBytes += bytes
        heldBytes += run.bytes
        passingBytes += Math.min(run.bytes, knownBytes)
        load.heapBytes += bytes > 0 ? heapBytes : run.held.heap
      }
      const more = Number(kind === next)
      load.expectedBytes += Math.max(0, remainingBytes + more * needBytes - kind.reusedBy(kind.followed.size + more))
      load.heapBytes += more * heapBytes
      load.runningBytes += heldBytes + remainingBytes
      if (kind.peaks.givesBack)
        load.passingBytes += passingBytes + Math.min(remainingBytes, kind.reusedBy(kind.followed.size))
      if (needBytes < this.sizes.smallBytes) load.smallBytes += heldBytes + remainingBytes
    }
    const runs = [...this.#runs.values()].filter((run) => this.#matters(run))
    return {
      ...load,
      isWatching: this.#firstRuns.size > 0,
      changedAt: this.#still.since,
      growsUntil: Math.max(0, ...runs.map((run) => run.kind.growsUntil(run))),
      endsBy: Math.max(0, ...runs.map((run) => run.kind.endsBy(run))),
    }
  }

  ask(job: Candidate, { others, ...around }: Surroundings, now: number): Verdict {
    const kind = this.kinds.of(job)
    const load = this.load(kind)
    const needBytes = this.needOf(kind)
    const isAlone = load.runningBytes + others.runningBytes <= this.sizes.allowedBytes
    const mayWatch = !job.isHasty || !kind.isNew || kind.peaks.killed !== undefined
    const heldHeapBytes = [...this.#runs.values()].reduce((sum, run) => sum + run.held.heap, 0)
    return decide({
      ...around,
      quotaBytes: this.quotaBytes,
      needBytes,
      leastBytes: this.memory.bytes + others.expectedBytes + kind.seenBytes,
      expectedBytes: load.expectedBytes + others.expectedBytes,
      expectedHeapBytes: Math.min(around.restingHeapBytes, this.memory.heapBytes - heldHeapBytes) + load.heapBytes,
      runningBytes: load.runningBytes + others.runningBytes,
      runningSmallBytes: load.smallBytes,
      isWatched: mayWatch && (kind.isWatchedAt(now) || this.#waitsForOtherName(kind, others.isWatching, now)),
      stillMs: now - Math.max(load.changedAt, others.changedAt),
      stillStarts: this.#still.starts,
      mayCollect: around.mayCollect(isAlone),
      mayGrowSoon: now < Math.max(load.growsUntil, others.growsUntil),
      mayEndSoon: now < Math.max(load.endsBy, others.endsBy),
    })
  }

  #matters(run: Followed): boolean {
    return Math.max(run.topBytes, run.expectedBytes) >= this.sizes.smallBytes
  }

  /** Two new names at once could not be told apart. */
  #waitsForOtherName(kind: Kind, isSiblingWatching: boolean, now: number): boolean {
    if (!kind.isNew || kind.followed.size > 0) return false
    if (now - this.#lightNames.at > SLOW_START_MS) this.#lightNames.count = 0
    return this.#firstRuns.size + Number(isSiblingWatching) > 3 * this.#lightNames.count
  }

  /** Counts a job as running from now on. */
  keepPlace(kind: Kind, now: number): Followed {
    const run = new Followed(kind, now, kind.knownBytes)
    if (kind.isNew && !kind.hasStarted && kind.followed.size === 0) this.#firstRuns.add(run)
    kind.followed.add(run)
    this.#busy.add(kind)
    if (this.needOf(kind) >= this.sizes.smallBytes) this.#still.since = now
    return run
  }

  /** A job is let in that does not fit. */
  noteStuck(now: number): void {
    for (const run of this.#runs.values()) run.wasStuck = true
    this.#still = { ...this.#still, since: now, starts: this.#still.starts + 1 }
  }

  /** Call `look` first. */
  start(run: Run, now: number): void {
    const kind = this.kinds.of(run.job)
    const followed = [...kind.followed].find(({ hasStarted }) => !hasStarted) ?? this.keepPlace(kind, now)
    kind.start(followed, run.startedAt)
    this.#runs.set(run, followed)
  }

  /** Call `look` first. Returns its kind, if that has learned something. */
  end(run: Run, now: number): Kind | undefined {
    const followed = this.#runs.get(run)
    if (!followed) return undefined
    const { kind } = followed
    this.#runs.delete(run)
    kind.end(followed, now)
    this.#forget(followed, now)
    this.#latestEnded = [kind, ...this.#latestEnded.filter((other) => other !== kind && other.leftBytes > 0)]
    if (this.#matters(followed) || this.#runs.size === 0)
      this.#still = { since: now, bytes: this.memory.bytes, starts: 0 }
    return kind
  }

  #forget(run: Followed, now: number): void {
    if (run.kind.followed.size === 0) this.#busy.delete(run.kind)
    if (!this.#firstRuns.delete(run) || !run.hasStarted) return
    this.#lightNames = { count: run.topBytes < LIGHT_BYTES ? this.#lightNames.count + 1 : 0, at: now }
  }

  /** A new reading. */
  look(memory: Memory, traffic: Traffic, now: number): void {
    const { rise, fall } = this.#changeTo(memory)
    // What ended runs have left goes first. Then it is the oldest run that is finishing.
    const holders = [this.#unreturned, ...this.#latestEnded.map(({ left }) => left)]
    if (totalOf(fall) > 0) takeFall(fall, [...holders, ...[...this.#runs.values()].map(({ held }) => held)])
    const blamed = this.isFollowing ? rise : this.#unexplainedWith(rise, traffic, now)
    if (this.#runs.size > 0 && totalOf(blamed) > 0)
      blameRise(blamed, [...this.#busy], (kind) => this.#priorOf(kind), now)
    if (memory.bytes > this.#still.bytes + this.sizes.smallBytes)
      this.#still = { since: now, bytes: memory.bytes, starts: 0 }
    for (const kind of this.#busy) {
      for (const run of kind.followed) {
        const isGone = !run.hasStarted && now - run.since > KEPT_MS
        if (isGone) kind.followed.delete(run)
        if (isGone || run.isSettled || now - run.since > SLOW_START_MS) this.#forget(run, now)
      }
      kind.settle(now)
    }
    for (const kind of new Set([...this.#busy, ...(totalOf(fall) > 0 ? this.#latestEnded : [])])) kind.review()
  }

  #changeTo(memory: Memory): { rise: Areas; fall: Areas } {
    const heap = memory.heapBytes - this.memory.heapBytes
    const children = memory.childBytes - this.memory.childBytes
    const other = memory.bytes - this.memory.bytes - heap - children
    this.memory = memory
    const unreturned = Math.max(0, Math.min(other, -heap))
    this.#unreturned.other += unreturned
    return {
      rise: { heap: Math.max(0, heap), children: Math.max(0, children), other: Math.max(0, other - unreturned) },
      fall: { heap: Math.max(0, -heap), children: Math.max(0, -children), other: Math.max(0, -other) },
    }
  }

  /** A light name may have large jobs too. */
  #unexplainedWith(rise: Areas, { allRuns, turnover }: Traffic, now: number): Areas {
    if (now - this.#unexplained.since > UNEXPLAINED.ms) this.#unexplained = { since: now, ...NOTHING }
    const sum = this.#unexplained
    for (const area of AREAS) sum[area] += rise[area] / (1 + turnover)
    if (totalOf(sum) < UNEXPLAINED.bytes) return NOTHING
    this.#unexplained = { since: now, ...NOTHING }
    for (const run of allRuns()) this.start(run, now)
    return sum
  }

  /** A process was killed while it ran these. If some are not known to be light, those are the suspects. */
  learnFromKill(running: Running[], roomBytes: number): Kind[] {
    const all = running.map((one) => ({ ...one, kind: this.kinds.of(one) }))
    const suspects = all.some(({ kind }) => !kind.isLight) ? all.filter(({ kind }) => !kind.isLight) : all
    const isHeavy = ({ knownBytes }: Kind): boolean => knownBytes >= this.sizes.loadingBytes
    const heavyRuns = suspects.reduce((sum, { kind, runs }) => sum + (isHeavy(kind) ? runs : 0), 0)
    for (const { kind, ageMs } of suspects)
      kind.know(afterKill(kind.peaks, ageMs, isHeavy(kind) && heavyRuns > 1 ? (roomBytes * 1.2) / heavyRuns : 0))
    return suspects.map(({ kind }) => kind)
  }
}
