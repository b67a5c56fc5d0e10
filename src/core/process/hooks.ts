// The app's hooks and listeners. None of them can crash us or hold us up for long.
import { EventEmitter } from 'node:events'
import { TIMED_OUT, within } from '../../base/time.js'
import type { GuardEvents, Hooks } from '../guard-types.js'

export const HOOK_NAMES = ['shouldRestart', 'beforeRestart', 'onShutdown', 'livenessCheck', 'onProof'] as const

type HookName = (typeof HOOK_NAMES)[number]
type Hook<Name extends HookName> = NonNullable<Hooks[Name]>

type Answer = { result: unknown } | { error: unknown }

export class AppHooks {
  readonly events = new EventEmitter().setMaxListeners(0)
  readonly #hooks = new Map<HookName, Set<(...all: unknown[]) => unknown>>()

  constructor(private readonly onError: (what: string, error: unknown) => void) {}

  /** Hooks from several calls of `guard` add up. */
  addHooks(hooks: Hooks): void {
    for (const name of HOOK_NAMES) {
      const hook = hooks[name] as (...all: unknown[]) => unknown
      if (hook) this.#hooks.set(name, (this.#hooks.get(name) ?? new Set()).add(hook))
    }
  }

  has(name: HookName): boolean {
    return this.#hooks.has(name)
  }

  call<Name extends HookName>(name: Name, timeoutMs: number, ...all: Parameters<Hook<Name>>): Promise<Answer[]> {
    return Promise.all(
      [...(this.#hooks.get(name) ?? [])].map(async (hook): Promise<Answer> => {
        try {
          const result = await within(timeoutMs, hook(...all))
          if (result === TIMED_OUT) throw new Error(`it took more than ${Math.round(timeoutMs)} ms`)
          return { result }
        } catch (error) {
          if (name !== 'livenessCheck') this.onError(`run the ${name} hook`, error)
          return { error }
        }
      }),
    )
  }

  emit<Name extends keyof GuardEvents>(name: Name, event: GuardEvents[Name]): void {
    for (const listener of this.events.rawListeners(name)) {
      ;(async () => listener(event))().catch((error) => this.onError(`run a listener for "${name}"`, error))
    }
  }
}
