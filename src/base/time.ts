// Every timer here is unreferenced: our waiting never keeps a finished process alive.
import { performance } from 'node:perf_hooks'
import timers from 'node:timers'

export const TIMED_OUT: unique symbol = Symbol('timed out')

/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1
/** The most that one turn of the event loop counts for in `afterFreeTime`. */
const FREE_STEP_MS = 200

/**
 * Our timers stay real when an app's tests fake theirs: `runAllTimers` would never get to the end of ours. If the fakes
 * of Vitest, Jest or Sinon came before we were loaded, each keeps the real function on its clock.
 */
function real<Found>(name: string, found: Found): Found {
  return (found as { clock?: Record<string, Found> }).clock?.[`_${name}`] ?? found
}

const setTimeout = real('setTimeout', timers.setTimeout)
const setInterval = real('setInterval', timers.setInterval)
const setImmediate = real('setImmediate', timers.setImmediate)
export const nextTick: (act: () => void) => void = real('nextTick', process.nextTick)

const { timeOrigin } = performance

/**
 * For every duration and deadline. It starts at the date, and then ignores the steps of the wall clock. So a time that
 * goes to another process, or comes from one, needs `Date.now()` or `wallClockStepMs()`.
 */
export function steadyNow(): number {
  return Math.floor(timeOrigin + performance.now())
}

/** How far the wall clock has stepped since this process started. Less than a second counts as no step. */
export function wallClockStepMs(): number {
  const stepMs = Date.now() - steadyNow()
  return Math.abs(stepMs) < 1000 ? 0 : stepMs
}

/** Ends a timer of `after` or `every`. */
export const cancel: (timer: NodeJS.Timeout | undefined) => void = real('clearTimeout', timers.clearTimeout)

export function after(ms: number, act: () => void): NodeJS.Timeout {
  return setTimeout(act, Math.max(0, Math.min(ms, LONGEST_TIMER_MS))).unref()
}

export function every(ms: number, act: () => void): NodeJS.Timeout {
  return setInterval(act, Math.min(ms, LONGEST_TIMER_MS)).unref()
}

/** Resolves once the event loop has handled the input that is waiting. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve))
}

/** Keeps the process alive until the returned function is called. */
export function stayAlive(): () => void {
  const timer = setInterval(() => {}, LONGEST_TIMER_MS)
  return () => cancel(timer)
}

/** Time, for code that the tests also run on a virtual clock. */
export interface Clock {
  /** In milliseconds. It never goes back. */
  now(): number
  dateNow(): number
  /** Of this process. */
  uptimeMs(): number
  /** Returns how to cancel it. */
  after(ms: number, act: () => void): () => void
  /** From 0 to 1, to spread retries. */
  jitter(): number
}

export const systemClock: Clock = {
  now: () => performance.now(),
  dateNow: () => Date.now(),
  uptimeMs,
  after(ms, act) {
    const timer = after(ms, act)
    return () => cancel(timer)
  },
  jitter: Math.random,
}

/** Tells those who wait that something has changed, so that they need not poll for it. */
export class Changes {
  count = 0
  readonly #listeners = new Set<() => void>()

  readonly notify = (): void => {
    this.count++
    for (const listener of this.#listeners) listener()
  }

  /** Returns how to stop. */
  listen(listener: () => void): () => void {
    this.#listeners.add(listener)
    return () => this.#listeners.delete(listener)
  }
}

/** Rejects with the signal's reason when it aborts. A change ends it early. */
export function sleep(ms: number, signal?: AbortSignal, clock = systemClock, changes?: Changes): Promise<void> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted()
    const end = (): void => {
      stopTimer()
      stopListening?.()
      signal?.removeEventListener('abort', end)
      if (signal?.aborted) reject(signal.reason)
      else resolve()
    }
    const stopTimer = clock.after(ms, end)
    const stopListening = changes?.listen(end)
    signal?.addEventListener('abort', end)
  })
}

/**
 * A deadline for someone else's answer. Time in which our own event loop is blocked hardly counts, and input that is
 * waiting is handled first. Returns how to cancel it.
 */
export function afterFreeTime(ms: number, act: () => void): () => void {
  let timer: NodeJS.Timeout | undefined
  const wait = (leftMs: number): void => {
    timer = after(Math.min(leftMs, FREE_STEP_MS), async () => {
      await nextTurn()
      if (timer && leftMs > FREE_STEP_MS) wait(leftMs - FREE_STEP_MS)
      else if (timer) act()
    })
  }
  wait(ms)
  return () => {
    cancel(timer)
    timer = undefined
  }
}

/** The result of `work`, or TIMED_OUT. The work goes on, and its late failure is dropped. */
export function within<T>(ms: number, work: T | Promise<T>): Promise<T | typeof TIMED_OUT> {
  return new Promise((resolve, reject) => {
    const timer = after(ms, () => resolve(TIMED_OUT))
    Promise.resolve(work)
      .then(resolve, reject)
      .finally(() => cancel(timer))
  })
}

/** For work that we can do without: its result, or undefined if it throws or is late. */
export async function tryWithin<T>(ms: number, work: () => T | Promise<T>): Promise<T | undefined> {
  try {
    const result = await within(ms, work())
    return result === TIMED_OUT ? undefined : result
  } catch {
    return undefined
  }
}

export interface Wait {
  timeoutMs?: number
  everyMs?: number
  /** The condition is also checked on each of these. */
  changes?: Changes
  signal?: AbortSignal
  clock?: Clock
}

/** True once the condition holds, false at the deadline. */
export async function until(holds: () => boolean | Promise<boolean>, wait: Wait = {}): Promise<boolean> {
  const { timeoutMs = Number.POSITIVE_INFINITY, everyMs = 10, changes, signal, clock = systemClock } = wait
  const deadline = clock.now() + timeoutMs
  for (;;) {
    signal?.throwIfAborted()
    const seen = changes?.count
    if (await holds()) return true
    const leftMs = deadline - clock.now()
    if (leftMs <= 0) return false
    if (seen === changes?.count) await sleep(Math.min(everyMs, leftMs), signal, clock, changes)
  }
}

/** As `until`, for a wait that the app or its job awaits: the process must not end in the middle of it. */
export function untilStayingAlive(holds: () => boolean, wait?: Wait): Promise<boolean> {
  return until(holds, wait).finally(stayAlive())
}

/** Calls that arrive while `work` runs share one more run of it, so no caller sees a result older than its call. */
export function coalesce(work: () => Promise<void>): () => Promise<void> {
  let running: Promise<void> | undefined
  let next: Promise<void> | undefined
  const run = (): Promise<void> => {
    if (!running) {
      running = work().finally(() => {
        running = undefined
      })
      return running
    }
    next ??= running.catch(ignore).then(() => {
      next = undefined
      return run()
    })
    return next
  }
  return run
}

/** Reads again only when the last result is `ms` old. */
export function keptFor<T>(ms: number, read: () => T): () => T {
  let last: { at: number; result: T } | undefined
  return () => {
    if (!last || performance.now() - last.at > ms) last = { at: performance.now(), result: read() }
    return last.result
  }
}

/** Each errs on the long side: the clock also counts waiting for a core, and CPU time also counts other threads. */
export function timed<T>(work: () => T): { result: T; clockMs: number; cpuMs: number } {
  const [startedAt, before] = [performance.now(), process.cpuUsage()]
  const result = work()
  const { user, system } = process.cpuUsage(before)
  return { result, clockMs: performance.now() - startedAt, cpuMs: (user + system) / 1000 }
}

/** Marks a failure that has no consequence, such as a beat that the next beat repeats. */
export function ignore(): undefined {
  return undefined
}

export function uptimeMs(): number {
  return process.uptime() * 1000
}
