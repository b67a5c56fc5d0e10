// A job whose code has not stopped must not run elsewhere while this process lives. So it goes back last of all.
import { syncBuiltinESMExports } from 'node:module'
import { constants } from 'node:os'
import { after, cancel, ignore, nextTick, stayAlive, tryWithin } from '../../base/time.js'
import { patch } from '../../intrusion/patch.js'

export class LastAct {
  #act: (() => Promise<void>) | undefined
  #done: Promise<void> | undefined
  #timer: NodeJS.Timeout | undefined
  #forcedAt = Number.POSITIVE_INFINITY
  #undo: (() => unknown)[] = []
  readonly #afterwards: (() => unknown)[] = []
  #onForced: () => void = ignore
  /** Jobs are going back while their code runs, so the exit must wait for nothing more of the app's. */
  readonly forced = new Promise<void>((resolve) => {
    this.#onForced = resolve
  })

  /** It is planned, and has not ended. */
  get isDue(): boolean {
    return this.#act !== undefined
  }

  /** Until it is forced. */
  get leftMs(): number {
    return this.isDue ? this.#forcedAt - performance.now() : Number.POSITIVE_INFINITY
  }

  /** From now on, whatever would end the process waits for `act`. Those calls return meanwhile. It replaces an earlier one. */
  plan(withinMs: number, act: () => Promise<void>): void {
    if (this.#done) return
    if (!this.isDue) this.#intercept()
    cancel(this.#timer)
    this.#timer = Number.isFinite(withinMs) ? after(withinMs, this.force) : undefined
    this.#forcedAt = performance.now() + withinMs
    this.#act = act
  }

  callOff(act: () => Promise<void>): void {
    if (this.#act === act && !this.#done) this.#end()
  }

  #intercept(): void {
    const onCrash = (error: unknown): void => {
      if (process.listenerCount('uncaughtException') > 1) return
      console.error(error)
      process.exit(1)
    }
    process.on('uncaughtException', onCrash).once('beforeExit', this.run)
    this.#undo = [
      () => process.off('uncaughtException', onCrash).off('beforeExit', this.run),
      patch(
        process,
        'exit',
        (exit) =>
          (...all) =>
            void this.run().then(() => exit.apply(process, all)),
      ),
      patch(process, 'kill', (kill) => (pid, signal) => {
        const name = signalToSelf(pid, signal)
        if (!name || process.listenerCount(name) > 0) return kill.call(process, pid, signal)
        void this.run().then(() => kill.call(process, pid, signal))
        return true
      }),
    ]
    // For `import { exit } from 'node:process'`.
    syncBuiltinESMExports()
  }

  /** For what the act needs, and is otherwise closed now. */
  afterwards(cleanUp: () => unknown): unknown {
    return this.isDue ? void this.#afterwards.push(cleanUp) : cleanUp()
  }

  /** The process is about to be killed. */
  readonly force = (): void => {
    void this.run()
    this.#onForced()
  }

  /** It never rejects. */
  readonly run = async (): Promise<void> => {
    this.#done ??= this.#act?.()
      .catch(ignore)
      .finally(stayAlive())
      .then(() => this.#end())
    await this.#done
  }

  #end(): void {
    cancel(this.#timer)
    this.#act = undefined
    for (const undo of this.#undo) undo()
    syncBuiltinESMExports()
    for (const cleanUp of this.#afterwards.splice(0)) void tryWithin(0, cleanUp)
  }
}

// The app's own part in a shutdown: does it have one, and has it finished?

type Counted = Record<string | symbol, { count?: number } | undefined>

/** signal-exit, which many packages load, listens only to end the process when nobody else does. */
export function passiveListeners(): number {
  const version4 = (globalThis as unknown as Counted)[Symbol.for('signal-exit emitter')]
  const version3 = (process as unknown as Counted).__signal_exit_emitter__
  return (version4?.count ?? 0) + (version3?.count ?? 0)
}

/**
 * Hears the first SIGTERM that the app handles, and changes nothing. Our listener is there only beside one of the
 * app's, and is gone before that one runs.
 */
export function overhearSigterm(act: () => void): { isListening(): boolean; stop(): void } {
  const isListening = (): boolean => process.listeners('SIGTERM').includes(heard)
  let isOver = false
  function update(): void {
    const others = process.listenerCount('SIGTERM') - Number(isListening())
    if (isOver || others === 0) process.off('SIGTERM', heard)
    else if (!isListening()) process.prependListener('SIGTERM', heard)
  }
  const onAdding = (name: unknown): void => void (name === 'SIGTERM' && nextTick(update))
  const onRemoved = (name: unknown): void => void (name === 'SIGTERM' && update())
  function stop(): void {
    isOver = true
    process.off('newListener', onAdding).off('removeListener', onRemoved)
    update()
  }
  function heard(): void {
    stop()
    act()
  }
  process.on('newListener', onAdding).on('removeListener', onRemoved)
  update()
  return { isListening, stop }
}

/** The name of the signal, if this call of `process.kill` tells this process to stop. */
export function signalToSelf(pid: number, signal: string | number = 'SIGTERM'): NodeJS.Signals | undefined {
  if (![process.pid, -process.pid, 0].includes(Number(pid))) return undefined
  return (['SIGTERM', 'SIGINT'] as const).find((one) => signal === one || signal === constants.signals[one])
}

/**
 * Many apps, and NestJS, end by sending themselves the signal again, which our listener would swallow. Only the call
 * tells that from Heroku's second SIGTERM. Returns a way to signal this process unnoticed.
 */
export function onSignalToSelf(act: (signal: NodeJS.Signals) => void): (signal: NodeJS.Signals) => void {
  const kill = process.kill.bind(process)
  patch(process, 'kill', () => (pid: number, signal?: string | number) => {
    const name = signalToSelf(pid, signal)
    if (name) act(name)
    return kill(pid, signal)
  })
  return (signal) => kill(process.pid, signal)
}

/** A listener of ours could not be sure to come before or after all of the app's. */
export function aroundExitEvent(before: () => unknown, after: () => void): void {
  patch(process, 'emit', (emit) => (name, ...all) => {
    if (name === 'exit') before()
    try {
      return emit.call(process, name, ...all)
    } finally {
      if (name === 'exit') after()
    }
  })
}

/**
 * Node ends a cluster's worker the moment that its primary is gone, as when throng's grace runs out. `act` takes the
 * place of that exit. A primary that only disconnects lets the worker go on. Returns how to stop listening.
 */
export function onPrimaryGone(act: () => void): () => void {
  const { worker } = require('node:cluster') as { worker?: { exitedAfterDisconnect?: boolean } }
  const listener = (): void => {
    if (!worker || worker.exitedAfterDisconnect) return
    worker.exitedAfterDisconnect = true
    act()
  }
  if (worker) process.prependOnceListener('disconnect', listener)
  return () => process.off('disconnect', listener)
}
