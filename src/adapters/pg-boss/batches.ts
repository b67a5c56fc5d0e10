// The jobs of one fetch are one run, from the query that fetches them to the one that records their end.
import { setTimeout as pause } from 'node:timers/promises'
import { textOf } from '../../base/text.js'
import { cancel, every, ignore, steadyNow } from '../../base/time.js'
import { LET_GO } from '../../core/jobs/ending.js'
import type { Job, JobFacts, Jobs, Signal } from '../../core/jobs/job.js'
import { HeldResult } from '../flow.js'
import { traceOf } from '../traces.js'
import {
  type Execute,
  handBack,
  hasPlace,
  type QueuePlace,
  type Row,
  renewHeartbeats,
  statesOf,
  stillStarted,
} from './sql.js'

const EXPIRED = /^handler execution exceeded \d+m?s/
const DROPPED_MS = 500

/** A batch's date is its first job's. */
interface Fetched extends Pick<JobFacts, 'addedAt' | 'hasAttemptsLeft'> {
  wasInterrupted: boolean
  runsOnce: boolean
}

interface Needs {
  execute: Execute
  jobs: Jobs
  /** Through pg-boss, and past our watch on its queries. */
  fail(name: string, ids: string[], error: Error): Promise<unknown>
}

export class Batch {
  /** Such jobs are waited for, and neither handed back nor failed. */
  mayRunElsewhere = false
  /** Set while a handler of `work` has it. The app's own `stop` waits for that, which may never end. */
  endHandler: ((error: unknown) => void) | undefined
  signal: Signal | undefined
  /** Its library records an error of ours, in place of the handler's result. */
  isFailed = false
  readonly held: HeldResult

  constructor(
    readonly place: QueuePlace,
    /** Those that have no result yet. pg-boss names no job's holder, so each has the start time that tells it is ours. */
    readonly ids: Map<string, string>,
    hold: (batch: Batch) => HeldResult,
  ) {
    this.held = hold(this)
  }

  /** Two queues may use the same id. */
  has({ name, id }: Pick<Row, 'name' | 'id'>): boolean {
    return name === this.place.name && this.ids.has(id)
  }
}

export class Batches {
  /** Those whose result pg-boss may still record. */
  readonly running = new Set<Batch>()
  /** These may be running elsewhere by now, so no result of ours may reach them. Each has the time since when. */
  readonly #givenUp = new Map<string, number>()
  /** The memory check after the last job may end in quiet, so a fetch waits for this. */
  lastEnd: Promise<unknown> | undefined

  constructor(private readonly needs: Needs) {}

  follow(place: QueuePlace, ids: Map<string, string>, fetched: Fetched): void {
    const batch = new Batch(place, ids, (one) => new HeldResult(this.needs.jobs, this.#describe(one, fetched)))
    this.running.add(batch)
    void batch.held.stands.then((stands) => {
      this.running.delete(batch)
      if (stands || batch.isFailed) return
      for (const id of ids.keys()) this.#givenUp.set(keyOf(place.name, id), steadyNow())
      // A rejection rolls a transactional worker back.
      batch.endHandler?.(LET_GO)
    })
  }

  #describe(batch: Batch, { wasInterrupted, runsOnce, ...history }: Fetched): Job {
    const { place, ids } = batch
    const { execute, fail } = this.needs
    const [id = ''] = ids.keys()
    const failIfOurs = async (error: Error): Promise<void> => {
      const ours = batch.mayRunElsewhere ? [] : await stillStarted(execute, place, ids)
      if (ours.length > 0) await fail(place.name, ours, error)
    }
    return {
      name: place.name,
      id,
      queue: place.name,
      size: ids.size,
      ...history,
      whereErrorIs: "The error is in the job's output.",
      runsOnce,
      mustFinish: wasInterrupted,
      get canTimeOut() {
        return batch.endHandler !== undefined
      },
      get signal() {
        return batch.signal
      },
      meaningOf: (error) => (EXPIRED.test(textOf(error)) ? 'refused a retry' : undefined),
      checkpoints: {
        isFor: (given) => batch.has(given as Row),
        // The rest of a batch would go back too, finished or not.
        get canStop() {
          return ids.size === 1 && batch.endHandler !== undefined
        },
        canGoBack: () => hasPlace(execute, place, [...ids.keys()][0] ?? ''),
      },
      endings: {
        handBack: async (why) => {
          if (batch.mayRunElsewhere) return false
          const trace = traceOf({ ...why, isForMemory: why.isForMemory || wasInterrupted })
          for (const one of await this.giveBack(place, [...ids], trace)) ids.delete(one)
          return ids.size === 0
        },
        fail: async (error) => {
          // Its query must not pass for the end of the code.
          const isAwaited = this.running.delete(batch)
          if (!isAwaited) return failIfOurs(error)
          batch.isFailed = true
          batch.endHandler?.(error)
        },
        renew: () => renewHeartbeats(execute, place, ids),
        abandon: failIfOurs,
      },
    }
  }

  /** A handler of `work` is running. */
  get hasHandler(): boolean {
    return [...this.running].some((batch) => batch.endHandler)
  }

  of(rows: Pick<Row, 'name' | 'id'>[]): Batch | undefined {
    return [...this.running].find((batch) => rows.some((row) => batch.has(row)))
  }

  stillOurs(name: string, ids: string[]): string[] {
    return this.#givenUp.size === 0 ? ids : ids.filter((id) => !this.#givenUp.has(keyOf(name, id)))
  }

  /** Resolves with those that have gone back. A job from before the guard was there has no start time. */
  async giveBack(place: QueuePlace, jobs: [id: string, startedOn?: string][], trace?: string): Promise<string[]> {
    const back = jobs.map(async ([id, startedOn]) => {
      if (!(await handBack(this.needs.execute, place, { id, startedOn }, trace))) return []
      this.#givenUp.set(keyOf(place.name, id), steadyNow())
      return [id]
    })
    return (await Promise.all(back)).flat()
  }

  /** Jobs that went back are ours again, once the result of their last run has been dropped. */
  async takeAgain(name: string, ids: string[]): Promise<void> {
    if (this.#givenUp.size === 0) return
    const keys = ids.map((id) => keyOf(name, id))
    const leftMs = Math.max(...keys.map((key) => this.#givenUp.get(key) ?? 0)) + DROPPED_MS - steadyNow()
    if (leftMs > 0) await pause(leftMs)
    for (const key of keys) this.#givenUp.delete(key)
  }

  /** Before a query records the end of these jobs. `failure` is its output, if it fails them. */
  async end(name: string, ids: string[], failure: Error | undefined): Promise<void> {
    for (const batch of this.running) {
      const ending = ids.filter((id) => batch.has({ name, id }))
      if (ending.length === 0) continue
      if (failure && ending.length === batch.ids.size) {
        batch.held.threw(failure)
        await this.#noteEnd(batch)
        continue
      }
      for (const id of ending) batch.ids.delete(id)
      if (batch.ids.size > 0) continue
      // The app has recorded this end itself.
      batch.signal = undefined
      batch.held.returned()
      void this.#noteEnd(batch)
    }
  }

  /** The end is taken from the handler, since it may be recorded in a transaction that we do not see, or not at all. */
  handle(batch: Batch, rows: Row[], handler: () => unknown): Promise<unknown> {
    if (rows[0]?.signal) batch.signal = signalFor(rows)
    const { held } = batch
    return new Promise((resolve, reject) => {
      batch.endHandler = reject
      new Promise((end) => end(handler())).then(
        async (result) => {
          held.returned()
          if (await this.#noteEnd(batch)) resolve(result)
        },
        (error) => {
          // The query that records it waits for the guard. A transaction is rolled back meanwhile.
          if (!held.isOverruled('threw', error)) reject(error)
          held.threw(error)
          void this.#noteEnd(batch)
        },
      )
    })
  }

  #noteEnd({ held }: Batch): Promise<boolean> {
    this.lastEnd = held.stands
    return held.stands
  }
}

function keyOf(name: string, id: string): string {
  return `${id} ${name}`
}

/** Every row has a signal, so a job has asked for it only if it reads that property. */
function signalFor(rows: Row[]): Signal {
  const ours = new AbortController()
  let isAskedFor = false
  for (const row of rows) {
    let signal = AbortSignal.any([row.signal ?? ours.signal, ours.signal])
    Object.defineProperty(row, 'signal', {
      get() {
        isAskedFor = true
        return signal
      },
      set(other) {
        signal = other
      },
    })
  }
  return {
    abort: (reason) => ours.abort(reason),
    get wasHeard() {
      return isAskedFor && ours.signal.aborted
    },
  }
}

// Jobs that the app takes with `fetch`. It may run them itself, run them inside another job, or pass them on.

const LOOK_MS = 1000

export interface Fetcher {
  fetch(name: string, options?: { db?: object }): Promise<Row[]>
}

/** `despiteQuiet` runs a fetch that no quiet holds back. Returns the queues that the app has fetched from, so far. */
export function followOwnFetches(
  boss: Fetcher,
  batches: Batches,
  execute: Execute,
  despiteQuiet: Execute,
): Set<string> {
  const names = new Set<string>()
  const fetch = boss.fetch.bind(boss)
  /** A job of these queues was fetched here, and completed where we did not see it. */
  const passedOn = new Set<string>()

  async function look(batch: Batch): Promise<void> {
    const [place, ids] = [batch.place, [...batch.ids.keys()]]
    const states = await statesOf(execute, place, ids)
    const ended = ids.filter((id) => states.get(id) !== 'active')
    if (ended.some((id) => states.get(id) === 'completed')) passedOn.add(place.name)
    await batches.end(place.name, ended, undefined)
  }

  boss.fetch = async (name, options) => {
    names.add(name)
    // It may be a running job that asks, and that must do what it would with no guard.
    const mayBeForJob = !options?.db && batches.hasHandler
    const rows = await fetch(name, mayBeForJob ? { ...options, db: { executeSql: despiteQuiet } } : options)
    const batch = batches.of(rows ?? [])
    if (!batch) return rows
    batch.mayRunElsewhere = passedOn.has(name)
    const timer = every(LOOK_MS, () => (batches.running.has(batch) ? look(batch).catch(ignore) : cancel(timer)))
    return rows
  }
  return names
}
