// The jobs of one fetch are one run, from the query that fetches them to the one that records their end.

import { setTimeout as pause } from 'node:timers/promises'
import { messageOf } from '../../base/text.js'
import { steadyNow } from '../../base/time.js'
import type { GuardedJob, JobRunner } from '../adapter.js'
import { traceOf } from '../traces.js'
import { type Execute, handBack, hasPlace, type Place, type Row } from './sql.js'

const EXPIRED = /^handler execution exceeded \d+m?s/
const DROPPED_MS = 500

export interface Batch {
  place: Place
  /** Those that have no result yet. */
  ids: Set<string>
  /** Such jobs are waited for, and neither handed back nor failed. */
  mayRunElsewhere?: boolean
  /** Resolves when the guard lets the result be recorded. */
  end(error?: Error): Promise<void>
  /** The app's own `stop` waits for the handler, which may never end for jobs that are no longer ours. */
  endHandler?(): void
}

/** A batch goes by its first job. */
interface Fetched extends Pick<GuardedJob, 'addedAt' | 'hasAttemptsLeft'> {
  wasInterrupted: boolean
  runsOnce: boolean
}

export class Batches {
  readonly running = new Set<Batch>()
  /** These may be running elsewhere by now, so no result of ours may reach them. Each has the time since when. */
  readonly givenUp = new Map<string, number>()
  /** The memory check after the last job may end in quiet, so a fetch waits for this. */
  lastEnd: Promise<void> | undefined
  readonly #guarded = new WeakMap<Batch, GuardedJob>()

  constructor(
    private readonly execute: Execute,
    private readonly jobs: JobRunner,
  ) {}

  follow(place: Place, ids: Set<string>, { wasInterrupted, runsOnce, ...history }: Fetched): void {
    const guarded: GuardedJob = {
      name: place.name,
      id: [...ids][0],
      queue: place.name,
      size: ids.size,
      ...history,
      mustFinish: wasInterrupted,
      runsOnce,
      isFinal: (error) => EXPIRED.test(messageOf(error)),
      handedBackError: () => new Error('handed back'),
      canTimeOut: false,
      isFor: (given) => ids.has((given as Row).id),
      // The rest of a batch would go back too, finished or not.
      get canStop() {
        return ids.size === 1 && batch.endHandler !== undefined
      },
      canGoBack: () => hasPlace(this.execute, place, [...ids][0] ?? ''),
      interrupt: async (why) => {
        if (batch.mayRunElsewhere) return false
        if (why.isLost) for (const id of ids) this.givenUp.set(id, steadyNow())
        else await this.giveBack(place, [...ids], traceOf({ ...why, isForMemory: why.isForMemory || wasInterrupted }))
        for (const id of ids) if (this.givenUp.has(id)) ids.delete(id)
        if (ids.size === 0) batch.endHandler?.()
        return ids.size === 0
      },
    }
    const batch: Batch = { place, ids, end: async () => {} }
    const run = (): Promise<void> =>
      new Promise((resolve, reject) => {
        batch.end = (error) => {
          error ? reject(error) : resolve()
          this.lastEnd = ended
          return ended
        }
      })
    const forget = (): void => void this.running.delete(batch)
    const ended: Promise<void> = this.jobs.run(guarded, run).then(forget, forget)
    this.running.add(batch)
    this.#guarded.set(batch, guarded)
  }

  /** A handler of `work` is running. */
  get hasHandler(): boolean {
    return [...this.running].some((batch) => batch.endHandler)
  }

  of(rows: Row[]): Batch | undefined {
    return [...this.running].find(({ ids }) => rows.some(({ id }) => ids.has(id)))
  }

  async giveBack(place: Place, ids: string[], trace?: string): Promise<void> {
    await Promise.all(
      ids.map(async (id) => (await handBack(this.execute, place, id, trace)) && this.givenUp.set(id, steadyNow())),
    )
  }

  /** Jobs that went back are ours again, once the result of their last run has been dropped. */
  async takeAgain(ids: string[]): Promise<void> {
    const leftMs = Math.max(...ids.map((id) => this.givenUp.get(id) ?? 0)) + DROPPED_MS - steadyNow()
    if (leftMs > 0) await pause(leftMs)
    for (const id of ids) this.givenUp.delete(id)
  }

  /** Before a query records the end of these jobs. `failure` is its output, if it fails them. */
  async end(ids: string[], failure: Error | undefined): Promise<void> {
    for (const batch of this.running) {
      const ending = ids.filter((id) => batch.ids.has(id))
      if (ending.length === 0) continue
      if (failure && ending.length === batch.ids.size) await batch.end(failure)
      else {
        for (const id of ending) batch.ids.delete(id)
        if (batch.ids.size === 0) void batch.end()
      }
    }
  }

  /** A success is taken from the handler, since it may be recorded in a transaction that we do not see. */
  handle(batch: Batch, rows: Row[], handler: () => unknown): Promise<unknown> {
    const guarded = this.#guarded.get(batch)
    if (guarded && rows[0]?.signal) {
      const ours = new AbortController()
      guarded.hasSignal = false
      for (const row of rows) {
        const signal = AbortSignal.any([row.signal ?? ours.signal, ours.signal])
        Object.defineProperty(row, 'signal', { get: () => Object.assign(guarded, { hasSignal: true }) && signal })
      }
      guarded.abort = (reason) => ours.abort(reason)
    }
    return new Promise((resolve, reject) => {
      // A rejection rolls such a transaction back.
      batch.endHandler = () => reject(new Error('heroku-jobs handed this job back'))
      let isTimedOut = false
      Object.assign(guarded ?? {}, {
        canTimeOut: true,
        onTimeOut() {
          isTimedOut = true
        },
        fail: async (error) => {
          this.running.delete(batch)
          reject(error)
        },
      } satisfies Partial<GuardedJob>)
      Promise.resolve(handler())
        .then((result) => batch.end().then(() => resolve(result)))
        .catch((error) => (isTimedOut ? batch.end(error) : reject(error)))
    })
  }
}
