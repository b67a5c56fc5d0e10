// Calls between `heroku-jobs run` and its children, over Node's IPC channel.
import type { EventEmitter } from 'node:events'
import { ignore, tryWithin } from '../../base/time.js'
import type { Others, Share } from '../memory/others.js'
import type { Quieter } from '../process/state.js'

/** What a child is told at its start. */
export interface Briefing {
  /** Stands for the boot where the platform gives no id. */
  boot: string
  /** When the manager did. */
  startedAt: number
  index: number
  processes: number
  title: string
  /** Why the dyno is quiet now. */
  quiet: Quieter[]
  isDraining: boolean
  quickInARow: number
  replacesRecycled: boolean
}

export interface ChildStatus {
  ready: boolean
  servesRequests: boolean
  quiet: Quieter[]
  isDraining: boolean
}

export interface ManagerCalls {
  status(status: ChildStatus): void
  /** Gives the child's memory, and gets that of the rest of the dyno. */
  share(own: Share & { limitBytes?: number }): Others
  recycle(request: {
    isUrgent: boolean
    isShared: boolean
    wasQuick: boolean
  }): 'go' | 'wait' | 'starting' | 'restart the dyno'
  /** The child cannot go yet after all. */
  stay(nothing: undefined): 'replaced' | 'work on'
  /** The last moment at which its children can be told by their parent. */
  leaving(nothing: undefined): void
  exit(code: number): void
  /** Of a child that has just ended. */
  signalThatEnded(pid: number): string | undefined
}

export interface ChildCalls {
  health(): Health | undefined
  metrics(): Metric[] | undefined
  /** The SIGTERM that comes with this is the manager's own. */
  ending(nothing: undefined): void
  ping(nothing: undefined): void
}

type Calls<Side> = { [Name in keyof Side]: (input: never) => unknown }
type Handlers<Side extends Calls<Side>> = {
  [Name in keyof Side]: (input: Parameters<Side[Name]>[0]) => ReturnType<Side[Name]> | Promise<ReturnType<Side[Name]>>
}

interface Message {
  id: number
  call?: string
  value: unknown
}

export interface Port extends EventEmitter {
  send?(message: object, onSent: (error: Error | null) => void): unknown
}

export class Channel<Theirs extends Calls<Theirs>, Ours extends Calls<Ours>> {
  #handlers: Partial<Handlers<Ours>> = {}
  readonly #waiting = new Map<number, (value: never) => void>()
  #calls = 0

  constructor(private readonly port: Port) {
    // The app may use the channel too, so our messages are wrapped.
    port.on('message', (wrapped?: { herokuJobs?: Message }) => {
      const message = wrapped?.herokuJobs
      if (message?.call) this.#answer(message).catch(ignore)
      else if (message) this.#waiting.get(message.id)?.(message.value as never)
    })
  }

  answerWith(handlers: Handlers<Ours>): void {
    this.#handlers = handlers
  }

  /** Undefined if the other side does not answer in time. */
  async call<Name extends keyof Theirs & string>(
    call: Name,
    value: Parameters<Theirs[Name]>[0],
    timeoutMs = 2000,
  ): Promise<ReturnType<Theirs[Name]> | undefined> {
    const id = this.#calls++
    const answer = await tryWithin(timeoutMs, () => {
      this.#send({ id, call, value })
      return new Promise<ReturnType<Theirs[Name]>>((resolve) => this.#waiting.set(id, resolve))
    })
    this.#waiting.delete(id)
    return answer
  }

  async #answer({ id, call, value }: Message): Promise<void> {
    const handler = this.#handlers[call as keyof Ours] as ((input: unknown) => unknown) | undefined
    this.#send({ id, value: await handler?.(value) })
  }

  #send(message: Message): void {
    this.port.send?.({ herokuJobs: message }, ignore)
  }
}

export interface Health {
  /** Why it is not alive. */
  fault?: string
  notReady?: string
}

export interface Metric {
  name: string
  /** The histogram that this is a part of. */
  histogram?: string
  help: string
  labels: Record<string, string | number>
  value: number
}
