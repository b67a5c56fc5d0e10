// A worker thread gets no signals, and cannot end its process. The main thread does both for it, if it has loaded us.
import { BroadcastChannel, getEnvironmentData, setEnvironmentData, threadId, type Worker } from 'node:worker_threads'
import { until, uptimeMs } from '../../base/time.js'
import type { StopReason } from '../shutdown/time.js'

const NAME = 'heroku-jobs.threads.v1'
/** For a main thread that loaded us only after it had started this thread. */
const WELCOME_MS = 1000

export const NO_MAIN_THREAD =
  "guard() runs in a worker thread, which gets no signals, so SIGTERM ends its jobs at once. Add this line to the main thread's file: import 'heroku-jobs'"

export type SignalAct = 'SIGTERM' | 'SIGINT' | 'hurry' | 'quiet' | 'resume' | 'dump' | 'reopen log'

interface Message {
  // From a thread.
  joins?: number
  shutdownMs?: number
  leaves?: number
  exitCode?: number
  // From the main thread.
  welcomes?: number
  act?: SignalAct
  stopReason?: StopReason
}

function openChannel(hear: (message: Message) => void): BroadcastChannel {
  const channel = new BroadcastChannel(NAME)
  channel.onmessage = (event) => hear((event as { data?: Message }).data ?? {})
  channel.unref()
  return channel
}

/** The main thread's side. It does nothing until a thread joins. */
export class GuardedThreads {
  /** Set by the main thread's guard. */
  onExit: ((code: number) => void) | undefined
  stopReason: (() => StopReason) | undefined
  /** Each thread's JOBS_SHUTDOWN_TIMEOUT, by its id. */
  readonly #joined = new Map<number, number>()
  readonly #channel = openChannel((message) => this.#hear(message))
  #stop: SignalAct | undefined

  /** `onJoin` must have the main thread's guard listen for signals. It returns false if that cannot pass them on. */
  constructor(private readonly onJoin: (threads: GuardedThreads) => boolean) {
    setEnvironmentData(NAME, true)
    process.on('worker', (thread: Worker) => {
      const id = thread.threadId
      thread.once('exit', () => this.#joined.delete(id))
    })
    // Threads that came before us join again.
    this.#post({})
  }

  get size(): number {
    return this.#joined.size
  }

  tell(act: SignalAct): void {
    if (act === 'SIGTERM' || act === 'SIGINT') this.#stop = act
    if (this.size > 0) this.#post({ act })
  }

  /** Resolves once each has left, or has had its own timeout and `afterMs`. */
  shutDown(afterMs: number): Promise<unknown> {
    if (!this.#stop) this.tell('SIGTERM')
    const deadline = performance.now() + Math.max(0, ...this.#joined.values()) + afterMs
    const isLate = (): boolean => performance.now() > deadline && this.stopReason?.() !== 'signal that the app handles'
    return until(() => this.size === 0 || isLate())
  }

  /** The process lives on after a shutdown, and may start new threads. */
  forgetStop(): void {
    this.#stop = undefined
  }

  #hear({ joins, shutdownMs = 0, leaves, exitCode }: Message): void {
    if (leaves !== undefined) this.#joined.delete(leaves)
    if (exitCode !== undefined) this.onExit?.(exitCode)
    if (joins === undefined || !this.onJoin(this)) return
    this.#joined.set(joins, shutdownMs)
    this.#post({ welcomes: joins, act: this.#stop })
  }

  #post(message: Message): void {
    this.#channel.postMessage(message.act && this.#stop ? { ...message, stopReason: this.stopReason?.() } : message)
  }
}

/** A worker thread's side. */
export class MainThread {
  /** Why the process is stopping. Only the main thread can know. */
  stopReason: StopReason | undefined
  #channel: BroadcastChannel | undefined
  #isWelcome = false
  #dueAt = Number.POSITIVE_INFINITY
  #shutdownMs = 0

  /** It has asked for signals, and nobody passes them on. */
  get isMissing(): boolean {
    return this.#channel !== undefined && !this.#isWelcome && uptimeMs() > this.#dueAt
  }

  join(shutdownMs: number, onAct: (act: SignalAct) => void): void {
    this.#shutdownMs = shutdownMs
    if (!this.#channel) {
      if (!getEnvironmentData(NAME)) this.#dueAt = uptimeMs() + WELCOME_MS
      this.#channel = openChannel((message) => {
        if (Object.keys(message).length === 0) this.#ask()
        this.#isWelcome ||= message.welcomes === threadId
        this.stopReason = message.stopReason ?? this.stopReason
        if (message.act) onAct(message.act)
      })
      // A thread that another thread started has no listener for its end.
      process.once('exit', () => this.leave())
    }
    this.#ask()
  }

  leave(): void {
    this.#channel?.postMessage({ leaves: threadId } satisfies Message)
    this.#channel?.close()
    this.#channel = undefined
    this.#isWelcome = false
  }

  /** Has the main thread shut the process down. False if it does not hear us. */
  askToExit(exitCode: number): boolean {
    if (this.#isWelcome) this.#channel?.postMessage({ exitCode } satisfies Message)
    return this.#isWelcome
  }

  #ask(): void {
    this.#channel?.postMessage({ joins: threadId, shutdownMs: this.#shutdownMs } satisfies Message)
  }
}
