// The app's own part in a shutdown: does it have one, and has it finished?
import { constants } from 'node:os'
import { nextTick } from '../../base/time.js'
import { patch } from '../../intrusion/patch.js'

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
